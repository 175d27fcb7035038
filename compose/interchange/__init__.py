"""Results and diagrams in the forms that other libraries take."""
