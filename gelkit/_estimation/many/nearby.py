"""Approximate estimates for sets of rows near an anchor whose own estimate is exact.

Each set's sums at the anchor's estimate are exact, from running sums. Their change with the estimate is a Taylor
series, whose highest terms come from the anchor's rows. The caller must measure the error.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, join
from gelkit._compile import kernel
from gelkit._estimation.inference import Estimate, Totals, weighted
from gelkit._estimation.many import polynomial, saddle
from gelkit._estimation.many.affine import is_polynomial
from gelkit._estimation.many.expansion import Expansion, FirstWeights, Polynomials, numbers_per_row
from gelkit._estimation.many.running import Running, blocks, sizes
from gelkit._estimation.sample import Sample, weights_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import evaluate
from gelkit._solvers import status as code
from gelkit._solvers.linalg import apply, combine_batch, quadratic, whiten
from gelkit._solvers.sums import Term, as_product

Solver = Callable[[np.ndarray], tuple[Estimate, Array]]


def applies(spec: Spec) -> bool:
    return saddle.applies(spec) or is_polynomial(spec)


class Nearby:
    def __init__(self, spec: Spec, inputs: Inputs) -> None:
        self.spec, self.inputs = spec, inputs
        if spec.rho is None:
            self._weights, self._held = FirstWeights(spec, inputs), Expansion(spec, inputs, inputs.reference)
        else:
            self._reference = inputs.smooth(evaluate(spec.moments, inputs.reference, inputs.arrays)[0])

    def __call__(self, anchor: Estimate, own: np.ndarray, rows: np.ndarray, keep: Callable[[Estimate], Any]) -> Any:
        """keep(estimates) for sets (S, R, 6), from the anchor on the rows `own`. Those in doubt are marked stalled."""
        solver = (self._gmm if self.spec.rho is None else self._gel)(anchor, own)
        lower, upper = self.spec.collect(self.inputs.lower), self.spec.collect(self.inputs.upper)
        parts = []
        for block in blocks(rows, numbers_per_row(self.spec)):
            found, trusted = solver(rows[block])
            trusted &= ((found.solution.x > lower) & (found.solution.x < upper)).all(axis=1)
            parts.append(keep(found._replace(status=np.where(trusted, found.status, code.STALLED))))
        return join(parts)

    def _gmm(self, anchor: Estimate, own: np.ndarray) -> Solver:
        spec, inputs, x = self.spec, self.inputs, anchor.solution.x

        def around(x: Array) -> Callable[[np.ndarray], Polynomials]:
            points = zip(spec.thetas(x), own, strict=True)
            groups = [Expansion(spec, inputs, theta, _curvature(spec, inputs, rows, theta)) for theta, rows in points]
            return lambda rows: join([group.over(rows[:, r, None]) for r, group in enumerate(groups)], axis=1)

        first_counts = spec.maximum_only or (spec.is_gmm and spec.steps <= 2)
        seed = anchor.solution.seed if first_counts else x
        final = around(x)
        initial = final if (seed == x).all() else around(seed)

        def solve(rows: np.ndarray) -> tuple[Estimate, Array]:
            sums, zero = final(rows), np.zeros((len(rows), 1))
            early = sums if initial is final else initial(rows)
            first, weight = seed + zero, self._weights.over(rows)
            if first_counts:
                first = polynomial.gmm_step(spec, early, first, None if spec.moments.kind == "loglike" else weight)[0]
            if spec.moments.kind == "loglike":
                weight = whiten(-early.total(spec.thetas(first))[1] / sums.n[..., None, None]).inverse
            found, trusted = polynomial.estimate(spec, inputs, first, weight, sums, early, x + zero)
            return polynomial.restricted(spec, inputs, found, self._held.over(rows)), trusted

        return solve

    def _gel(self, anchor: Estimate, own: np.ndarray) -> Solver:
        spec, inputs, rho, p = self.spec, self.inputs, self.spec.rho, self.spec.moments.p
        assert rho is not None
        start = anchor.solution.x, anchor.solution.lam, anchor.restricted.lam
        points = list(zip(own, spec.thetas(start[0]), *start[1:], strict=True))
        groups = [_terms_and_slopes(spec, inputs, self._reference, *point) for point in points]
        slopes = jax.tree.map(lambda *x: np.stack(x), *(group[1] for group in groups))
        origin = join([spec.thetas(start[0]), start[1]], axis=1)

        def exact_sums(terms: saddle.Terms, lam: Array, held: Array, rows: np.ndarray) -> tuple:
            def add(*terms: Term) -> list[Array]:
                products = map(as_product, terms)
                return [Running(left, right)(rows).reshape(len(rows), 1, *shape) for left, right, shape in products]

            return (
                saddle.joint_sums(rho, terms, lam, add),
                saddle.final_sums(spec, inputs.span, terms, lam, add),
                saddle.held_sums(rho, self._reference, held, add),
                saddle.held_value(rho, self._reference, held, add),
            )

        def solve(rows: np.ndarray) -> tuple[Estimate, Array]:
            each = [exact_sums(groups[r][0], *points[r][2:], rows[:, r]) for r in range(len(groups))]
            (joint, totals, held, held_value), n = join(each, axis=1), sizes(rows)[..., None]

            def linear(value: Array, slope: Array, step: Array) -> Array:
                change = (n * step).swapaxes(0, 1) @ slope.reshape(*slope.shape[:2], -1)
                return value + change.swapaxes(0, 1).reshape(value.shape)

            def cubic(value: Array, at: saddle.Quadric, slope: Array, step: Array) -> tuple[Array, saddle.Quadric]:
                hessian = linear(at.hessian, slope, step)
                value = value + (at.gradient * step).sum(axis=-1) + quadratic(2 * at.hessian + hessian, step) / 6
                return value, saddle.Quadric(at.gradient + apply(at.hessian + hessian, step) / 2, hessian)

            def final(theta: Array, lam: Array) -> Totals:
                step = join([theta, lam], axis=-1) - origin
                moved = jax.tree.map(lambda value, slope: linear(value, slope, step), totals, slopes[1])
                total = totals.total + combine_batch(step[..., :p], totals.jacobian + moved.jacobian) / 2
                if totals.tilting is None:
                    return moved._replace(total=total)
                value = cubic(totals.tilting.value, joint, slopes[0], step)[0]
                return moved._replace(total=total, tilting=moved.tilting._replace(value=value))

            sums = saddle.Sums(
                joint=lambda theta, lam: cubic(0.0, joint, slopes[0], join([theta, lam], axis=-1) - origin)[1],
                final=final,
                held=lambda lam: cubic(0.0, held, slopes[2][:, p:], lam - start[2])[1],
                held_value=lambda lam: cubic(held_value, held, slopes[2][:, p:], lam - start[2])[0],
            )
            x, lam, held_lam = (np.repeat(one[None], len(rows), axis=0) for one in start)
            return saddle.solve(spec, inputs, x, lam, held_lam, sums)

        return solve


@kernel
def _curvature(spec: Spec, inputs: Inputs, rows: Array, theta: Array) -> Array:
    """(p, q, p) second derivatives of the moments' mean."""
    sample = Sample(spec, inputs, weights_of(rows, spec.moments.rows))
    return jax.jacfwd(jax.jacfwd(sample.total))(theta).swapaxes(0, 1) / sample.n


@kernel
def _terms_and_slopes(
    spec: Spec, inputs: Inputs, reference: Array, rows: Array, theta: Array, lam: Array, held: Array
) -> tuple[saddle.Terms, tuple]:
    """All rows' terms, and derivatives in (theta, lam) of the two Hessians and the totals, for each row of the set."""
    weights, p, rho = weights_of(rows, spec.moments.rows), len(theta), spec.rho
    assert rho is not None

    def means(step: Array) -> tuple:
        add, moved = weighted(weights / weights.sum()), lam + step[p:]
        rows = saddle.terms_at(spec, inputs, theta + step[:p], moved), reference
        terms, g = jax.tree.map(lambda x: jnp.where(weights > 0, x, 0.0), rows)
        return (
            saddle.joint_sums(rho, terms, moved, add).hessian,
            saddle.final_sums(spec, inputs.span, terms, moved, add),
            saddle.held_sums(rho, g, held + step[p:], add).hessian,
        )

    zero = np.zeros(p + len(lam))
    slopes = jax.lax.map(lambda direction: jax.jvp(means, (zero,), (direction,))[1], np.eye(len(zero)))
    return saddle.terms_at(spec, inputs, theta, lam), slopes
