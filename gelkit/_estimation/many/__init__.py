"""One estimator on many sets of rows.

`sets` is the entry. `lane` holds the safeguarded solver, which defines every estimate. The rest are shortcuts to the
same numbers, and hand back to a lane whatever they cannot vouch for.
"""
