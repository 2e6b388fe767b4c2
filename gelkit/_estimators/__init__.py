"""One file for each estimator: from sums over rows to its criterion, its estimate and its conditions."""
