"""Regressions from formulas such as "y ~ lag(y, 1) + x + [w ~ z1 + z2]".

The steps are kept apart. `expressions` and `terms` read the text. `columns`, `values`, `functions` and `evaluation`
give each factor a value in every row. `rows` chooses the rows, and `coding` makes the matrices. `logicals` and `hints`
word what to write instead. `design` joins them on a `table`, and `system` and `dynamic_panel` build on designs.
"""

from gelkit._model.formula.design import Design
from gelkit._model.formula.dynamic_panel import DynamicPanel
from gelkit._model.formula.system import System

__all__ = ["Design", "DynamicPanel", "System"]
