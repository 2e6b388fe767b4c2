"""GMM and CUE with affine moments, on any number of sets, in O(T)."""

import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import polynomial
from gelkit._estimation.many.expansion import Expansion, FirstWeights
from gelkit._estimation.many.running import from_an_end, has_gaps, sizes
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.moments import evaluate
from gelkit._solvers.linalg import whiten


def is_polynomial(spec: Spec) -> bool:
    """Whether the estimator needs only the moments' sum and a covariance that is a sum over rows."""
    simple = spec.covariance in ("robust", "homoskedastic", "hac") and spec.optimizer is None
    return simple and (spec.rho is None or spec.rho.limit is None)


def applies(spec: Spec, inputs: Inputs, rows: np.ndarray) -> bool:
    if not (is_polynomial(spec) and spec.moments.kind != "loglike" and spec.moments.program.is_affine):
        return False
    inner = ~from_an_end(rows, spec.moments.rows)
    if inputs.window is None or spec.pooled or not inner.any():
        return True
    if inputs.window.endless or is_traced(inputs.window) or has_gaps(rows).any():
        return False
    return bool(np.flatnonzero(inputs.window.taps)[-1] <= sizes(rows)[inner].min())


class Affine:
    def __init__(self, spec: Spec, inputs: Inputs, rows: np.ndarray) -> None:
        self.spec, self.inputs = spec, inputs
        self._weights = FirstWeights(spec, inputs)
        self._point = inputs.reference
        if rows.shape[:2] == (1, 1):  # no estimate is known yet, and sums taken far from it would lose digits
            g, slopes = evaluate(spec.moments, self._point, inputs.arrays)
            jacobian = slopes.sum(axis=-1)
            weighted = jacobian @ self._weights.over(rows)[0, 0]
            step = whiten(weighted @ jacobian.T).solve(weighted @ g.sum(axis=-1))
            self._point = self._point - namespace(step).nan_to_num(step)
        self._around = Expansion(spec, inputs, self._point)

    def __call__(self, rows: np.ndarray) -> tuple[Estimate, Array]:
        """Estimates for neighbouring sets (S, R, 6), and whether each can be trusted."""
        spec, inputs = self.spec, self.inputs
        sums, weight = self._around.over(rows), self._weights.over(rows)
        first = polynomial.gmm_step(spec, sums, spec.collect(self._point) + np.zeros((len(rows), 1)), weight)[0]
        found, trusted = polynomial.estimate(spec, inputs, first, weight, sums, sums, first)
        return polynomial.restricted(spec, inputs, found, sums), trusted
