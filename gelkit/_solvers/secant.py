"""Curvature learnt from gradients (BFGS), for a criterion whose second derivatives are too dear to compile."""

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array
from gelkit._solvers.linalg import apply
from gelkit._solvers.newton import Evaluate, Local


def no_memory(p: int) -> np.ndarray:
    return np.zeros((p + 2) * p)


def with_secant_hessian(evaluate: Evaluate) -> Evaluate:
    """The first Hessian is the criterion's own guess. The last point, gradient and Hessian travel as the dual."""

    def wrapped(x: Array, memory: Array) -> Local:
        local = evaluate(x, np.zeros(0))
        rows = memory.reshape(len(x) + 2, len(x))
        step, change, old = x - rows[0], local.gradient - rows[1], rows[2:]
        expected = apply(old, step)
        # Powell's blend keeps the matrix positive definite where the criterion is concave.
        seen, assumed = step @ change, step @ expected
        share = jnp.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1.0)
        change = share * change + (1 - share) * expected
        updated = old + jnp.outer(change, change) / (step @ change) - jnp.outer(expected, expected) / assumed
        hessian = jnp.where(assumed > 0, updated, local.hessian)
        memory = jnp.concatenate([x, local.gradient, hessian.ravel()])
        return local._replace(hessian=hessian, dual=memory, dual_slope=np.zeros((len(memory), len(x))))

    return wrapped
