"""Linear systems and filters, and their state-space forms."""
