"""How a solve ended."""

import enum

from gelkit._arrays import Array

RUNNING = -1


class Status(enum.IntEnum):
    """How a fit ended. The first two are usable estimates; the rest are failures, and give NaN."""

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
