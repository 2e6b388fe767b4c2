"""The estimation options that every public function shares, checked and turned into a problem."""

import dataclasses
from typing import Any, Literal

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, choose, flag, is_number, unknown, warn, whole_number
from gelkit._estimation.estimation import FirstWeight
from gelkit._estimation.smoothing import Smooth
from gelkit._estimators.cue import CUE
from gelkit._estimators.divergences import CressieRead, EmpiricalLikelihood, ExponentialTilting, Power, Quadratic
from gelkit._estimators.estimator import Estimator
from gelkit._estimators.etel import ETEL
from gelkit._estimators.gel import GEL
from gelkit._estimators.gmm import GMM, ITERATED
from gelkit._estimators.own_divergence import Divergence
from gelkit._model.contract import Contract
from gelkit._model.data import numeric
from gelkit._model.indexes import in_order_of
from gelkit._model.moments import evaluate
from gelkit._solvers.linalg import dependent_rows, semidefinite_root, whiten
from gelkit._sums.covariance import HAC, Cluster
from gelkit._sums.omega import Clustered, Covariance, Homoskedastic, LongRun, Prewhitened, Robust, TwoWay

_STEPS = {"onestep": 1, "twostep": 2, "iterated": ITERATED}
_ESTIMATORS: dict[str, Estimator] = {name: GMM(steps) for name, steps in _STEPS.items()} | {
    "cue": GEL(Quadratic()),
    "el": GEL(EmpiricalLikelihood()),
    "et": GEL(ExponentialTilting()),
    "etel": ETEL(),
    "hd": GEL(Power(-0.5)),
}
_TITLES = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM (CUE)",
    "el": "empirical likelihood (EL)",
    "et": "exponential tilting (ET)",
    "etel": "exponentially tilted empirical likelihood (ETEL)",
    "hd": "minimum Hellinger distance",
}


@dataclasses.dataclass(frozen=True)
class Method:
    """The options that describe an estimator to a reader."""

    name: str | CressieRead | Divergence
    smooth: int | str | Smooth
    cov: str | HAC | Cluster
    center: bool
    by_unit: bool = False  # of a panel, whose units are then the clusters and GEL's observations

    @property
    def title(self) -> str:
        return _TITLES[self.name] if isinstance(self.name, str) else self.name._title

    @property
    def is_gmm(self) -> bool:
        return self.name in _STEPS

    @property
    def estimator(self) -> Estimator:
        if not isinstance(self.name, str):
            return GEL(self.name._rho)
        return CUE() if self.name == "cue" and (self.cov != "robust" or self.center) else _ESTIMATORS[self.name]

    @property
    def covariance(self) -> Covariance:
        if isinstance(self.cov, HAC):
            return Prewhitened() if self.cov.prewhiten else LongRun()
        if isinstance(self.cov, Cluster) and len(self.cov._ways) == 2:
            return TwoWay()
        if isinstance(self.cov, Cluster) or self.by_unit:
            return Clustered()
        return Robust() if self.cov == "robust" else Homoskedastic()

    @property
    def allows_dependence(self) -> bool:
        return self.smooth != 0 or not isinstance(self.cov, str) or self.by_unit

    @property
    def chooses_bandwidth(self) -> bool:
        return self.smooth == "auto" or (isinstance(self.cov, HAC) and self.cov._fixed_bandwidth is None)


@dataclasses.dataclass(frozen=True)
class Options:
    method: Method
    weight: Array | None
    optimizer: Any
    fixed: tuple[tuple[int, Array], ...] = ()  # positions and values

    @property
    def unweighted(self) -> int:
        """How many combinations of the moments a semidefinite weight leaves out."""
        return 0 if self.weight is None or is_traced(self.weight) else int(dependent_rows(self.weight).sum())


def parse(
    model: Contract,
    method: Any,
    use: Literal["fit", "grid", "time"] = "time",
    /,
    *,
    smooth: Any = 0,
    cov: Any = "robust",
    center: Any = False,
    weight: Any = None,
    optimizer: Any = None,
    **unexpected: Any,
) -> Options:
    """A fit needs less than tests on a grid do, and those less than tests over time."""
    for option in unexpected:
        raise unknown("estimation option", option, ["smooth", "cov", "center", "weight", "optimizer"])
    name: Any = method
    if not isinstance(method, CressieRead | Divergence):
        choose("method", method, _TITLES, "gelkit.CressieRead(gamma) or gelkit.Divergence(rho)")
    smooth = _smoothing(smooth, model)
    if isinstance(cov, Cluster):
        cov = _clusters(cov, model)
        if len(cov._ways) == 2 and use == "time":
            raise InputError(
                "Tests over time and rolling windows do not take two-way clusters. Cluster one way: a panel's verdict "
                "allows for shocks that its units share. For a known date, fit model.with_breaks(...)."
            )
    elif not isinstance(cov, HAC):
        choose("cov", cov, ("robust", "homoskedastic"), "gelkit.HAC(...) or gelkit.Cluster(ids)")
    if smooth != 0 and name in _STEPS:
        raise InputError(f"smooth applies to GEL, not to {name!r}. For serial correlation in GMM use cov=gk.HAC().")
    if cov != "robust" and name not in (*_STEPS, "cue"):
        raise InputError(
            f"cov applies to GMM and CUE, not to {name!r}. Give the method 'twostep', or for OLS and 2SLS 'onestep'; "
            "or for serial correlation in GEL use smooth='auto'."
        )
    if cov != "robust" and smooth != 0:
        raise InputError("Give CUE either smooth or cov, not both: each sets how the covariance is estimated.")
    if cov == "homoskedastic" and not model.moments.has_residual:
        raise InputError(
            "cov='homoskedastic' needs a residual and instruments: build the model with Model.from_residual, "
            "Model.ols or Model.iv, or use cov='robust'."
        )
    if isinstance(cov, HAC):
        check_reach(cov, model.moments.rows if model.panel is None else len(model.panel.period_labels))
    if weight is not None and name not in _STEPS:
        raise InputError(f"weight applies to 'onestep', 'twostep' and 'iterated'; {name!r} has no weight matrix.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be an optax optimizer, such as optax.adam(0.01); got {optimizer!r}.")
    described = Method(name, smooth, cov, flag("center", center), by_unit=model.panel is not None and cov == "robust")
    options = Options(described, None if weight is None else _weight(weight, model), optimizer)
    if use != "fit" and options.unweighted:
        raise InputError("Tests over time need a positive definite weight. Leave out the moments that have none.")
    _check_enough_rows(model, described, for_tests=use != "fit")
    if model.panel is not None:
        return _for_panel(model, options)
    return options if model.labels.has_rows else _for_statistics(model, options)


def _clusters(given: Cluster, model: Contract) -> Cluster:
    """Of the moment rows. Rows that the model leaves out need none."""
    ways = []
    for way, index in zip(given._ways, given._indexes, strict=True):
        codes = model.groups.codes("Cluster", way) if isinstance(way, str) else way
        ways.append(model.for_moment_rows("Cluster", codes, index))
        if (ways[-1] < 0).any():
            row = model.data_rows[ways[-1].argmin()]
            raise InputError(f"The cluster of row {row} is missing. Every row that the model uses needs one.")
    return Cluster(*ways)


def _for_panel(model: Contract, options: Options) -> Options:
    cov = options.method.cov
    if options.method.smooth != 0 or (isinstance(cov, HAC) and cov.prewhiten):
        raise InputError(
            "A panel takes neither smooth nor prewhitening. By default its errors allow any correlation within a "
            "unit; for correlation across units, use GMM with cov=gk.HAC()."
        )
    if model.dynamics is None:
        return options
    if not (options.method.by_unit or isinstance(cov, Cluster)):
        raise InputError("A dynamic panel's errors are correlated within units by construction. Leave cov out.")
    return options if options.weight is not None else dataclasses.replace(options, weight=model.dynamics.weight)


def _for_statistics(model: Contract, options: Options) -> Options:
    """The covariance that was given is the centred one of the rows that stand in for the statistics."""
    method = options.method
    if not (method.is_gmm or method.name == "cue") or method.cov != "robust" or method.smooth != 0:
        raise InputError(
            "A model from Model.from_statistics has no rows, so GEL, smooth and cov do not apply. Fit it by "
            "'twostep', or by 'onestep' with a weight of your own."
        )
    if method.name != "onestep":
        rows = evaluate(model.moments, model.start, model.arrays)[0]
        rows = rows - rows.mean(axis=1, keepdims=True)
        efficient = whiten(rows @ rows.T / model.moments.rows)
        if not (is_traced(efficient) or efficient.regular):
            raise InputError("cov has no inverse, so there is no efficient weight. Use 'onestep', with weight=.")
        options = dataclasses.replace(options, weight=efficient.inverse)
    return dataclasses.replace(options, method=dataclasses.replace(method, center=True))


def first_weight_kind(model: Contract, options: Options, exact: bool) -> FirstWeight:
    """`exact` means as many unknowns as moments. Then, off the bounds, any weight gives the same root."""
    if options.weight is None and model.moments.has_residual:
        return "instruments"
    weight_matters = options.method.name in ("onestep", "twostep") or options.weight is not None
    if exact and not (model.bounded and weight_matters):
        return "whitened"
    return "given" if weight_matters else "scaled"


def largest_half_width(rows: int, q: int) -> int:
    """Smoothing leaves about rows / (2K + 1) independent rows, which must outnumber the moments."""
    return max((rows // (q + 1) - 1) // 2, 0)


def _smoothing(smooth: Any, model: Contract) -> int | str | Smooth:
    if isinstance(smooth, Smooth):
        rows = model.moments.rows
        longest = rows / (model.moments.q + 1) * smooth.bandwidth / smooth._span
        if smooth.bandwidth > longest:
            raise InputError(
                f"{smooth} leaves too few independent rows. The largest bandwidth that works is {int(longest)}."
            )
        if abs(smooth._distortion(rows) - 1) > 0.15:
            warn(
                f"{smooth} spans too few rows for the kernel's constants, and misstates covariances by a factor of "
                f"{smooth._distortion(rows):.2f}. Use a larger bandwidth, or a whole number K."
            )
        return smooth
    if not is_number(smooth):
        return choose("smooth", smooth, ["auto"], "a whole number K or gelkit.Smooth(kernel, bandwidth)")
    half_width, most = whole_number("smooth", smooth), largest_half_width(model.moments.rows, model.moments.q)
    if half_width > most:
        raise InputError(
            f"smooth={half_width} averages {2 * half_width + 1} of the {model.moments.rows} rows at a time, which "
            f"leaves too few for {model.moments.q} moments. The largest value that works is {most}."
        )
    return half_width


def _check_enough_rows(model: Contract, method: Method, for_tests: bool) -> None:
    """For the covariance to have an inverse. One step of GMM does without, and so does the root of p moments."""
    q, p = model.moments.q, model.moments.p
    if model.moments.rows <= q and method.name != "onestep" and method.cov != "homoskedastic":
        raise InputError(f"There are {model.moments.rows} rows for {q} moments. Use cov='homoskedastic', or 'onestep'.")
    if len(set(model.moments.equations)) >= model.moments.rows and method.name != "onestep":
        raise InputError("A system needs more rows than equations, for its errors' covariance. Use 'onestep'.")
    needs_inverse = method.name != "onestep" and (q > p or model.bounded)
    rank = q if needs_inverse else p if for_tests else 1
    remedy = "Use 'onestep', which needs no inverse of their covariance, or fewer moments." * needs_inverse
    if isinstance(method.cov, Cluster) and (count := method.cov._codes.max() + 1) <= rank:
        raise InputError(
            f"There are {count} clusters for {q} moments; at least {rank + 1} are needed. {remedy}".strip()
        )
    if model.panel is None:
        return
    least = max(rank, 3)
    if isinstance(method.cov, HAC) and len(model.panel.period_labels) <= least:
        raise InputError(
            f"There are {len(model.panel.period_labels)} periods; Driscoll and Kraay's covariance needs at least "
            f"{least + 1}, and many more to be trusted. Leave cov out, to cluster by unit."
        )
    if method.by_unit and model.labels.units <= least:
        if model.dynamics:
            remedy = "Use collapse=True, fewer lags, or 'onestep'."
        elif not needs_inverse or model.labels.units <= 3:
            remedy = "With few units, use GMM with cov=gk.HAC()."
        raise InputError(
            f"There are {model.labels.units} units for {q} moments; at least {least + 1} are needed. {remedy}"
        )


def parse_over_time(model: Contract, method: Any, /, **options: Any) -> Options:
    """For tests that take different stretches of rows to be uncorrelated."""
    parsed = parse(model, method, **options)
    if model.panel is None and isinstance(cov := parsed.method.cov, Cluster) and (np.diff(cov._codes) < 0).any():
        raise InputError(
            f"Stability tests need each cluster to be a run of neighbouring rows, but the one of row "
            f"{(np.diff(cov._codes) < 0).argmax() + 1} has appeared before. Cluster by period, or use cov=gk.HAC()."
        )
    return parsed


def with_fixed(model: Contract, options: Options, fixed: Any) -> Options:
    return dataclasses.replace(options, fixed=fixed_values(model, fixed))


def fixed_values(model: Contract, fixed: Any) -> tuple[tuple[int, Array], ...]:
    """Positions and values."""
    if fixed is None:
        return ()
    pairs = model.labels.parameters.assignments(fixed, "fixed")
    for k, value in pairs:
        if not is_traced(value, model.lower, model.upper) and not model.lower[k] <= value <= model.upper[k]:
            raise InputError(f"{model.labels.parameters.names[k]} is fixed at {value:g}, which is outside its bounds.")
    return pairs


def check_reach(hac: HAC, rows: int) -> None:
    if hac.lags is not None and hac.lags >= rows:
        raise InputError(f"lags={hac.lags} is too many for {rows} rows. The largest value that works is {rows - 1}.")
    if not isinstance(hac.bandwidth, str) and hac.bandwidth > rows:
        raise InputError(f"bandwidth={hac.bandwidth:g} exceeds the sample. The largest value that works is {rows}.")


def _weight(weight: Any, model: Contract) -> Array:
    q = model.moments.q
    matrix = numeric(in_order_of(model.labels.instruments, weight, both_axes=True))
    if matrix is None or matrix.shape != (q, q):
        raise InputError(f"weight must be a matrix of shape ({q}, {q}); got shape {np.shape(weight)}.")
    matrix = matrix.astype(float)
    if not is_traced(matrix):
        size = np.sqrt(np.abs(np.diag(matrix)))
        root = semidefinite_root(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
        if not (np.abs(root.T @ root - matrix) <= 1e-6 * np.outer(size, size)).all() or not root.any():
            raise InputError("weight must be symmetric and positive definite, or for a fit semidefinite.")
    return (matrix + matrix.T) / 2
