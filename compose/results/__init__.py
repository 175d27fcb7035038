"""What a run or a batch recorded, and its archive."""
