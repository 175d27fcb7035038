"""From a plant's own runs to a small model of it, on which controllers can be trained."""
