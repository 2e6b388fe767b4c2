"""Tests from the partial sums of the full-sample scores (Hansen, 1990). They cost O(T) and refit nothing."""

from typing import NamedTuple

import numpy as np

from gelkit._arrays import Array, differentiable_where, namespace, nan_unless, prefix_sums
from gelkit._errors import InputError
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.least_squares import outer_products, suffix_sums
from gelkit._model.moments import factors
from gelkit._solvers.linalg import apply, whiten
from gelkit._stability.regression_scan import bridge_whitener
from gelkit._sums.covariance import prewhitened


class Scores(NamedTuple):
    """Row t adds left_t right_t' and its transpose to the variance of the scores' sum; equations (4) and (5)."""

    values: Array  # (p, T)
    left: Array
    right: Array


class Fluctuation(NamedTuple):
    """For the splits 1 to T."""

    lm: Array  # the paper's (9), which is (M21); NaN where V* has no inverse
    squares: Array  # the terms of L_C, equation (15)
    bridge: Array  # (T, r) the partial sums, scaled to unit variance over the full sample


def score_loading(full: FullSample) -> Array:
    """(p, q) G' W, with the weight of the estimator's last step.

    With as many moments as parameters every weight gives the same estimate. A regression then takes (Z'Z)^-1 and a
    likelihood its own scores, as in the paper's Appendix A.
    """
    sample, theta = full.compared.sample, full.compared.reference
    moments, estimate = sample.moments, differentiable_where(full.ok, full.estimate)
    weight = estimate.solution.weight[0] if full.estimation.steps else whiten(estimate.parts.omega).inverse
    if moments.kind == "residual":
        instruments = factors(moments, theta, sample.arrays)[2]
        weight = whiten(instruments @ instruments.T).inverse if moments.q == moments.p else weight
    return np.eye(moments.p) if moments.kind == "loglike" else estimate.parts.jacobian @ weight


def scores_of(full: FullSample) -> Scores:
    sample, theta, loading = full.compared.sample, full.compared.reference, score_loading(full)
    values = nan_unless(full.ok, loading @ full.rows)
    g = full.rows - full.rows.mean(axis=1, keepdims=True) if sample.center else full.rows
    if sample.is_homoskedastic and sample.moments.kind == "system":
        raise InputError(
            "For a system, tests on the scores need cov='robust' or HAC. break_scan takes 'homoskedastic'."
        )
    if sample.is_homoskedastic:
        residual, _, instruments = factors(sample.moments, theta, sample.arrays)
        rows = loading @ instruments * (residual.var() if sample.center else (residual**2).mean()) ** 0.5
    elif sample.is_prewhitened:
        innovations, recolour = prewhitened(g, np.ones(sample.moments.rows, bool), sample.times)
        rows = loading @ recolour @ innovations
    else:
        rows = nan_unless(full.ok, loading @ g)
    if sample.clusters is not None:
        running = prefix_sums(rows.T).T
        first = namespace(sample.clusters).searchsorted(sample.clusters, sample.clusters)
        return Scores(values, rows, running[:, :-1] - running[:, first] + rows / 2)
    return Scores(values, rows, sample.span / 2 * rows if sample.window is None else sample.window.behind(rows))


class Whitened(NamedTuple):
    """The scores with a total variance of one, from which any of them can be tested."""

    scores: Scores
    variance: Array  # (p, p) of the sum of the scores themselves
    back: Array  # (p, p) to those

    @classmethod
    def of(cls, scores: Scores) -> "Whitened":
        half = scores.left @ scores.right.T
        white = whiten(variance := half + half.T).factor
        return cls(Scores(*(white @ x for x in scores)), variance, variance @ white.T)


def fluctuation(whitened: Whitened, changing: tuple[int, ...]) -> Fluctuation:
    (values, left, right), chosen = whitened.scores, np.array(changing)
    # (r, p) orthonormal, to the scores that are tested. Only these rows of the partial variances are needed.
    tested = whiten(whitened.variance[chosen[:, None], chosen]).factor @ whitened.back[chosen]
    steps = outer_products(tested @ left, right) + outer_products(tested @ right, left)
    before, after = prefix_sums(steps)[1:], suffix_sums(steps)[1:]
    # The scores of GMM sum to zero. Those of GEL, or of an estimate on a bound, are tied down here.
    bridge = namespace(values).cumsum(tested @ values, axis=1).T - apply(before, values.sum(axis=1))
    whitener = bridge_whitener(before, after)
    return Fluctuation(nan_unless(whitener.regular, whitener.norm2(bridge)), (bridge**2).sum(axis=1), bridge)
