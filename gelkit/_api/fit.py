"""gelkit.fit."""

from __future__ import annotations

import dataclasses
from typing import Literal

from numpy.typing import ArrayLike

from gelkit._arrays import Array, is_traced, take
from gelkit._errors import ConvergenceError, InputError, choose, repetitions, warn, whole_number
from gelkit._estimation import standard_errors
from gelkit._estimation.full_sample import FullSample, checked, pose, single, try_all_rows
from gelkit._estimation.options import Options, parse, with_fixed
from gelkit._estimation.starts import search
from gelkit._estimation.thin_clusters import despite_thin_clusters
from gelkit._estimators.divergences import EmpiricalLikelihood
from gelkit._estimators.gel import GEL
from gelkit._model.contract import Contract
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report import fit_summary
from gelkit._report.fit import Fit, report_fit
from gelkit._solvers.status import Status
from gelkit._stability.bootstrap import block_length
from gelkit._sums.omega import TwoWay
from gelkit.typing import Covariance, Fixed, Method, Optimizer, Smoothing

_ERRORS = {
    "asymptotic": "",
    "windmeijer": "The standard errors have Windmeijer's correction.",
    "misspecified": "The standard errors allow the moments to be false.",
    "hessian": "The standard errors are the classical ones, from the Hessian alone.",
    "bootstrap": "The standard errors are from {} bootstrap draws of {}.",
}
_INDEFINITE = (
    "The covariance of the estimates was not positive definite, as can happen with two-way clusters or a kernel of "
    "your own. Its negative eigenvalues were set to zero (Cameron, Gelbach and Miller, 2011), so these errors are "
    "approximate. Compare them with those of another covariance."
)


@float64
def fit(
    model: Model,
    method: Method = "et",
    *,
    smooth: Smoothing = 0,
    cov: Covariance = "robust",
    center: bool = False,
    weight: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
    fixed: Fixed | None = None,
    se: Literal["asymptotic", "windmeijer", "misspecified", "bootstrap", "hessian"] = "asymptotic",
    reps: int = 999,
    seed: int = 0,
    starts: int | None = None,
) -> Fit:
    """Estimate a model on all its rows.

    Args:
        model: The moment conditions and their data.
        method: For GMM, "onestep", "twostep", "iterated", or "cue" for continuous updating. For GEL, "el" (empirical
            likelihood), "et" (exponential tilting), "etel" (exponentially tilted EL), "hd" (Hellinger distance),
            `CressieRead(gamma)` or `Divergence(rho)`.
        smooth: For GEL and CUE, K: each row of moments becomes the mean of the 2K + 1 around it.
            Or "auto", or `Smooth(kernel, bandwidth)`.
        cov: For GMM and CUE: "robust", "homoskedastic", `HAC(...)` or `Cluster(ids)`.
        center: Take the moments' mean out of their covariance.
        weight: For GMM, the first step's (q, q) weight matrix. If it is only semidefinite, "onestep" fits some moments
            and leaves the others to be judged by `mean_moments`.
        optimizer: An optax optimizer, in place of Newton's method.
        fixed: A dict from parameters, by name or position, to the values at which they are held.
        se: "asymptotic"; "windmeijer", for the noise in the weight; "misspecified", which holds even if the moments do
            not; or "bootstrap", which draws rows, or blocks with `smooth` or HAC, or clusters; or for a likelihood
            "hessian", the classical ones.
        reps, seed: For the bootstrap's draws.
        starts: Also descend from this many points, spread over the bounds or else around `start`, and keep the lowest
            minimum. `minima` lists them all.

    Returns:
        A `Fit`, with the estimates `theta`, their standard errors `se` and the over-identification test's `pvalue`.

    Raises:
        ConvergenceError: If no estimate is found. Under a JAX transformation the result holds NaN and a status instead.

    Examples:
        >>> macro = gk.datasets.load("us_macro")
        >>> model = gk.Model.from_formula("infl ~ lag(infl, 1) + [unemp ~ lags(unemp, 1, 2)]", macro)
        >>> fit = gk.fit(model, "twostep", cov=gk.HAC())
        >>> print(fit.theta.round(2), fit.se.round(2))
        [1.13 0.65 0.05] [0.57 0.1  0.08]
    """
    contract = contract_of(model)
    options = parse(contract, method, "fit", smooth=smooth, cov=cov, center=center, weight=weight, optimizer=optimizer)
    choose("kind of standard error", se, _ERRORS)
    reps, seed = repetitions("reps", reps, 2), whole_number("seed", seed)
    if se != "bootstrap" and reps != 999:
        raise InputError("reps applies to se='bootstrap'.")
    _check_errors(contract, options, se)
    starts = None if starts is None else repetitions("starts", starts, 1)
    options = with_fixed(contract, options, fixed)
    if (rank := contract.moments.q - options.unweighted) < (free := contract.moments.p - len(options.fixed)):
        raise InputError(f"weight has rank {rank}, which is too low for {free} parameters. Weigh more moments.")
    problem = pose(contract, options).allowing_noiseless()
    full, minima = despite_thin_clusters(try_all_rows(problem)), None
    if is_traced(full.estimate) and (starts or se == "bootstrap"):
        raise InputError("starts and se='bootstrap' need known data, so they do not work under jit, vmap or grad.")
    if starts:
        best, minima = search(full.estimation, take(full.grouped, None), starts)
        full = dataclasses.replace(full, estimate=single(best, 0))
    full = checked(full)
    covariance, errors = _covariance(full, se, reps, seed)
    if (mended := standard_errors.made_semidefinite(covariance)) is not None:
        covariance, full = mended, dataclasses.replace(full, notes=(*full.notes, _INDEFINITE))
        warn(_INDEFINITE)
    result = report_fit(full, covariance, errors, minima)
    if not is_traced(full.estimate) and (note := fit_summary.many_moments(result, rows_for_each=5)):
        warn(note)
    if result.status is Status.AT_BOUND:
        warn(result._bound_note())
    return result


def _check_errors(model: Contract, options: Options, se: str) -> None:
    if se in ("misspecified", "bootstrap"):
        model.check_has_rows(f"se={se!r}")
    if se == "bootstrap" and options.method.covariance == TwoWay():
        raise InputError("se='bootstrap' draws whole clusters, so it does not take two-way ones. Cluster one way.")
    if se == "hessian" and model.moments.kind != "loglike":
        raise InputError(
            "se='hessian' is for Model.from_loglike. A regression's classical errors are cov='homoskedastic'."
        )
    if se == "hessian" and (options.method.cov != "robust" or options.method.smooth != 0):
        raise InputError(
            "se='hessian' takes the likelihood to be right, so cov and smooth do not apply. Leave them out."
        )


def _covariance(full: FullSample, se: str, reps: int, seed: int) -> tuple[Array, str]:
    """With a sentence that says how it was found."""
    if se == "misspecified" and full.estimation.estimator == GEL(EmpiricalLikelihood()):
        warn("If the moments are false and unbounded, EL has no normal limit (Schennach, 2007). Prefer 'et' or 'etel'.")
    if se != "bootstrap":
        cov = full.estimate.cov if se == "asymptotic" else getattr(standard_errors, se)(full)
        return cov, _ERRORS[se]
    sample = full.sample
    block = 1 if sample.clusters is not None else int(block_length(full.problem))
    cov, failed = standard_errors.bootstrap(full, reps, seed, block)
    if failed > reps / 2:
        raise ConvergenceError(
            f"{failed} of {reps} bootstrap draws failed, as they do where a parameter or a moment rests on a few rows "
            "or clusters. Try a simpler method, or another kind of standard error."
        )
    if failed:
        warn(f"{failed} of {reps} bootstrap draws failed, and are left out. The errors may be too small.")
    drawn = "clusters" if sample.clusters is not None else "rows" if block == 1 else f"blocks of {block} periods"
    cov = cov * (sample.span if sample.smoother is None else 1)  # for the effects that were absorbed
    return cov, _ERRORS[se].format(f"{reps:,}", drawn + f", of which {failed} failed" * bool(failed))
