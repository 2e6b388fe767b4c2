"""Choose sets of rows and turn their fits into statistics: one module for each family of tests."""
