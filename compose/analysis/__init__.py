"""Operating points, linear models and python-control systems from whole diagrams."""
