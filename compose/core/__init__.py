"""What a block is: its base class, its ports and its parameters."""
