"""Curvature learnt from gradients (BFGS), for a criterion whose second derivatives are too dear to compile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, Members, join, namespace, pick
from gelkit._solvers.criterion import Criterion, Evaluate
from gelkit._solvers.linalg import apply


class Memory(NamedTuple):
    """It travels as the minimiser's multiplier."""

    last: Array  # (S, P + 2, P) the point, the gradient and the Hessian
    multiplier: Any  # the criterion's own

    @classmethod
    def empty(cls, shape: tuple[int, int], multiplier: Any) -> "Memory":
        count, p = shape
        return cls(np.zeros((count, p + 2, p)), multiplier)


def with_secant_hessian(evaluate: Callable[[Members, Array, Any, Array], Criterion]) -> Evaluate:
    """The first Hessian is the criterion's own guess.

    In place of a ceiling, `evaluate` is told the Hessian's quadratic form (S, 1) in the last step: zero at a start.
    """

    def wrapped(members: Members, x: Array, memory: Any, _: Array | None) -> Criterion:
        step, old = x - memory.last[:, 0], memory.last[:, 2:]
        expected = apply(old, step)
        assumed = _dot(step, expected)
        criterion = evaluate(members, x, memory.multiplier, assumed)
        change = criterion.gradient - memory.last[:, 1]
        seen = _dot(step, change)
        # Powell's blend keeps the matrix positive definite where the criterion is concave.
        share = namespace(seen).where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1.0)
        change = share * change + (1 - share) * expected
        updated = old + _outer(change, change / _dot(step, change)) - _outer(expected, expected / assumed)
        hessian = pick(assumed[:, 0] > 0, updated, criterion.hessian)
        last = join([x[:, None], criterion.gradient[:, None], hessian], axis=1)
        return criterion._replace(hessian=hessian, multiplier=Memory(last, criterion.multiplier))

    return wrapped


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1, keepdims=True)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]
