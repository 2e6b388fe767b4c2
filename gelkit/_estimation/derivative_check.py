"""Whether autodiff's derivative of the moments is their slope, over one standard error around the estimate.

It is not through a bisection, a jump or `stop_gradient`. The standard errors would then be wrong with no other sign.
"""

import numpy as np

from gelkit._arrays import take
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._solvers.linalg import whiten

_ALLOWED = 0.1  # the mismatch, as a share of the change
_POINTS = (3, 17, 129)  # for Simpson's rule; more rule out curvature as the cause


def hidden_slopes(estimation: Estimation, found: Estimate) -> dict[int, float]:
    """The parameters whose derivative misses part of the moments' change, with the share that it misses."""
    moments, parts = estimation.moments, found.parts
    if moments.is_affine or not moments.program.may_hide_slopes:
        return {}
    white = whiten(parts.omega).factor
    missed = {}
    for k in np.flatnonzero(estimation.lower < estimation.upper).tolist():
        reach = parts.information[k, k] ** -0.5  # its standard error, were the others known
        ends = np.clip(parts.theta[k] + np.array([-reach, reach]), estimation.lower[k], estimation.upper[k])
        for count in _POINTS:
            change, integral = (white @ x for x in _change_and_integral(estimation, parts.theta, k, ends, count))
            share = np.linalg.norm(change - integral) / np.linalg.norm(change)
            if not share > _ALLOWED:
                break
        else:
            missed[k] = float(share)
    return missed


def _change_and_integral(
    estimation: Estimation, theta: np.ndarray, k: int, ends: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The change in the moments' sum as parameter k goes from one end to the other, and that of autodiff's slope."""
    thetas = np.tile(theta, (count, 1, 1))
    thetas[:, 0, k] = np.linspace(ends[0], ends[1], count)
    sums = estimation.problems(take(estimation.all_rows(), [0] * count)).sums.moments(thetas, None, outer=False)
    simpson = np.append(np.resize([2.0, 4.0], count - 1), 1) - (np.arange(count) == 0)
    return sums.total[-1, 0] - sums.total[0, 0], np.ptp(ends) * simpson @ sums.jacobian[:, 0, k] / simpson.sum()
