"""Models from other tools as blocks: FMUs and python-control's systems."""
