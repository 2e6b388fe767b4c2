"""One estimator on a weighted set of rows."""
