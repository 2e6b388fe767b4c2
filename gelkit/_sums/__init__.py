"""Sums over sets of rows, and their derivatives, for a batch of parameters. No estimator is known here."""
