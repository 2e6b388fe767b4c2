"""What the minimiser is told about a batch of S criteria, each of P unknowns, and what it finds."""

from collections.abc import Callable
from typing import NamedTuple

from gelkit._arrays import Array, Members

# Squared standard errors. The last step is still taken, which leaves an error far smaller than that step.
TOLERANCE = 1e-9


class Squares(NamedTuple):
    """A criterion |r|^2 in factored form, for where its Gauss-Newton matrix would lose digits."""

    jacobian: Array  # (S, P, m) of r
    residual: Array  # (S, m)
    second: Array  # (S, P, P) the rest of the Hessian
    needed: Array  # (S,)


class Criterion(NamedTuple):
    """Near one point. Every norm that the minimiser uses comes from here, so no decision depends on units."""

    value: Array  # (S,)
    gradient: Array  # (S, P)
    hessian: Array  # (S, P, P)
    gauss_newton: Array  # (S, P, P) positive semi-definite, in the Hessian's units: the shape of the trust region
    information: Array  # (S, P, P) turns a step into squared standard errors
    longest_step: Array  # (S,) in the norm of `gauss_newton`
    status: Array  # (S,)
    # For a criterion with an inner problem:
    multiplier: Array | None = None  # (S, d) its solution
    multiplier_slope: Array | None = None  # (S, d, P)
    inner_gain: Array | None = None  # (S,) what it had left to gain
    squares: Squares | None = None


# From some members of the batch, their unknowns, where their inner problems should start, and perhaps a ceiling: above
# that a point is of no use, and any value that shows it will do.
Evaluate = Callable[[Members, Array, Array | None, Array | None], Criterion]


class Rules(NamedTuple):
    iterations: Array = 200
    sum_of_squares: bool = False  # in any units; other criteria are in those of a chi-square
    tolerance: float = TOLERANCE  # where the criterion is well curved
    may_lengthen: bool = False  # whether steps that go as predicted may grow beyond `longest_step`
    may_diverge: bool = False  # the start is a consistent estimate, so a long way from it means divergence


class Minimum(NamedTuple):
    x: Array
    multiplier: Array  # None if there is no inner problem
    value: Array
    status: Array
    iterations: Array
    travelled: Array  # from the start, in squared standard errors there
    flatness: Array  # about 1 where the curvature matches `gauss_newton`, large where the criterion is flatter
