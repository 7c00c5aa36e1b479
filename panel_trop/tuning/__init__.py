"""Cross-validation criteria, grids from the data, and the search."""
