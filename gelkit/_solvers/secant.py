"""Curvature learnt from gradients (BFGS), for a criterion whose second derivatives are too dear to compile."""

from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array, Members, join, namespace, pick
from gelkit._solvers.criterion import Criterion, Evaluate
from gelkit._solvers.linalg import apply


def no_memory(count: int, p: int) -> np.ndarray:
    return np.zeros((count, p + 2, p))


def with_secant_hessian(evaluate: Callable[[Members, Array, Array], Criterion]) -> Evaluate:
    """The first Hessian is the criterion's own guess. The last point, gradient and Hessian travel as the multiplier.

    `evaluate` is also told the Hessian's quadratic form in the step that led to its point, which is zero at a start.
    """

    def wrapped(members: Members, x: Array, memory: Array, _: Array | None) -> Criterion:
        step, old = x - memory[:, 0], memory[:, 2:]
        expected = apply(old, step)
        assumed = _dot(step, expected)
        criterion = evaluate(members, x, assumed)
        change = criterion.gradient - memory[:, 1]
        seen = _dot(step, change)
        # Powell's blend keeps the matrix positive definite where the criterion is concave.
        share = namespace(seen).where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1.0)
        change = share * change + (1 - share) * expected
        updated = old + _outer(change, change / _dot(step, change)) - _outer(expected, expected / assumed)
        hessian = pick(assumed[:, 0] > 0, updated, criterion.hessian)
        memory = join([x[:, None], criterion.gradient[:, None], hessian], axis=1)
        return criterion._replace(hessian=hessian, multiplier=memory)

    return wrapped


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1, keepdims=True)


def _outer(a: Array, b: Array) -> Array:
    return a[:, :, None] * b[:, None]
