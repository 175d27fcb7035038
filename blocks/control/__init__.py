"""Controllers, estimators and the parts of a tracking loop."""
