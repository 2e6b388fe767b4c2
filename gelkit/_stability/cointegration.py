"""The P and R tests for a short breakdown of a cointegrating regression (Andrews and Kim, 2006)."""

from typing import Any

import numpy as np

from gelkit._arrays import Array, namespace, nan_unless
from gelkit._estimation.cointegrating import estimate
from gelkit._model.contract import Regression
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply
from gelkit._stability.end_of_sample import Compared
from gelkit._stability.windows import Windows
from gelkit._sums.batching import in_blocks


def compare(regression: Regression, windows: Windows, estimator: Any) -> Compared:
    """Whatever the estimator, the residual tested is y - x' beta."""
    theta, others = estimate(estimator, regression, windows.kept)
    xp = namespace(theta, others)
    residual = regression.y - regression.x @ theta
    changes = xp.pad(others - theta, ((0, 1), (0, 0)))

    def block(items: tuple[Array, Array]) -> dict[str, Array]:
        members = windows.members(items[0])
        errors = residual[members] - apply(regression.x[members], items[1])
        reverse_sums = errors @ np.tri(windows.m)
        return {"p": (errors**2).sum(axis=1), "r": (reverse_sums**2).sum(axis=1)}  # (M24); the paper's (8), (26)

    ok = xp.isfinite(changes).all(axis=1)
    values = in_blocks(block, (windows.all_starts, changes), 8 * windows.m * len(theta))
    status = xp.where(ok[:-1], code.CONVERGED, code.NON_FINITE)
    return Compared(theta, {name: nan_unless(ok, x) for name, x in values.items()}, status)
