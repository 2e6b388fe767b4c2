"""Regressions from formulas such as "y ~ lag(y, 1) + x + [w ~ z1 + z2]".

The steps are kept apart. `expressions` and `terms` read the text. `columns`, `values`, `functions` and `evaluation`
give each factor a value in every row. `rows` chooses the rows, and `coding` makes the matrices. `logicals` and `hints`
word what to write instead. `design` joins them.
"""

from gelkit._model.formula.design import Design

__all__ = ["Design"]
