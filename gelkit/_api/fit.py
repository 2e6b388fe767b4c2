"""gelkit.fit."""

from typing import Any

from gelkit._errors import warn
from gelkit._estimation.full_sample import fit_all_rows, pose
from gelkit._estimation.options import parse, with_fixed
from gelkit._model.model import Model, contract_of
from gelkit._precision import float64
from gelkit._report.fit import Fit, report_fit
from gelkit._solvers.status import Status


@float64
def fit(
    model: Model,
    method: Any = "et",
    *,
    smooth: Any = 0,
    cov: Any = "robust",
    center: bool = False,
    weight: Any = None,
    optimizer: Any = None,
    fixed: Any = None,
) -> Fit:
    """Estimate a model on all its rows.

    Args:
        method: "onestep", "twostep", "iterated", "cue", "el", "et", "etel", "hd" or `CressieRead(gamma)`.
        smooth: For GEL and CUE, K: each row of moments becomes the mean of the 2K + 1 around it.
            Or "auto", or `Smooth(kernel, bandwidth)`.
        cov: For GMM and CUE: "robust", "homoskedastic", `HAC(...)` or `Cluster(ids)`.
        center: Take the moments' mean out of their covariance.
        weight: For GMM, the first step's (q, q) weight matrix.
        optimizer: An optax optimizer, in place of Newton's method.
        fixed: A dict from parameters, by name or position, to the values at which they are held.

    Raises:
        ConvergenceError: If no estimate is found. Under a JAX transformation the result holds NaN and a status instead.
    """
    contract = contract_of(model)
    options = parse(contract, method, smooth=smooth, cov=cov, center=center, weight=weight, optimizer=optimizer)
    result = report_fit(fit_all_rows(pose(contract, with_fixed(contract, options, fixed)).allowing_noiseless()))
    if result.status is Status.AT_BOUND:
        warn(result._bound_note())
    return result
