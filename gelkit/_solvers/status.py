"""How a solve ended."""

import enum

from gelkit._arrays import Array

RUNNING = -1


class Status(enum.IntEnum):
    """How a fit ended. The first two are usable estimates; the rest are failures, and give NaN.

    Attributes:
        CONVERGED: The estimate passed every check.
        AT_BOUND: It lies on a bound, where its standard errors and p-values do not hold.
        OUT_OF_ITERATIONS: It was still moving.
        STALLED: No step lowers the criterion, yet its slope is not zero.
        DIVERGED: The criterion keeps falling as the parameters run away.
        OUTSIDE_HULL: No weights on the rows set the moments to zero.
        SINGULAR: The criterion is flat in some direction, or a moment does not vary.
        NON_FINITE: The search left the region where the model is defined.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, "twostep").status is gk.Status.CONVERGED)
        True
    """

    CONVERGED = 0
    AT_BOUND = 1
    OUT_OF_ITERATIONS = 2
    STALLED = 3
    DIVERGED = 4
    OUTSIDE_HULL = 5
    SINGULAR = 6
    NON_FINITE = 7

    def __str__(self) -> str:
        return _LABELS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_LABELS = (
    "converged",
    "at a bound",
    "out of iterations",
    "stalled",
    "diverged",
    "outside the hull",
    "singular",
    "non-finite moments",
)

# Plain integers for traced code.
CONVERGED, AT_BOUND, OUT_OF_ITERATIONS, STALLED, DIVERGED, OUTSIDE_HULL, SINGULAR, NON_FINITE = map(int, Status)


def usable(status: Array) -> Array:
    return (status >= CONVERGED) & (status <= AT_BOUND)
