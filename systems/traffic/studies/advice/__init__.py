"""From runs of a plant to a tested recommendation on whether, and how, to gate it."""
