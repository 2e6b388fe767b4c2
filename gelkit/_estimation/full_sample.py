"""The fit on all rows, which also settles the bandwidths that subsamples reuse."""

import dataclasses
import functools

import jax
import numpy as np

from gelkit._arrays import Array, differentiable_where, is_traced, take
from gelkit._errors import ConvergenceError, InputError, warn
from gelkit._estimation.bandwidth import automatic_bandwidth, automatic_half_width
from gelkit._estimation.derivative_check import hidden_slopes
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.inference import Estimate
from gelkit._estimation.least_squares import check_not_exact
from gelkit._estimation.many import fit_sets
from gelkit._estimation.options import Options, first_weight_kind, largest_half_width
from gelkit._estimation.rescue import better_start, out_of_corner
from gelkit._estimation.smoothing import Smooth
from gelkit._estimators.gmm import GMM
from gelkit._estimators.problems import Layout
from gelkit._model.checks import check_identified
from gelkit._model.contract import Contract
from gelkit._model.groups import crossed
from gelkit._solvers.status import Status, usable
from gelkit._sums import filters
from gelkit._sums.covariance import HAC, Cluster, noiseless
from gelkit._sums.omega import Homoskedastic, Robust
from gelkit._sums.sample import Sample
from gelkit._sums.sets import Sets

_WORTH_RESCUING = (Status.OUT_OF_ITERATIONS, Status.STALLED, Status.SINGULAR, Status.NON_FINITE)
_ADVICE = {
    Status.OUT_OF_ITERATIONS: "Try a start nearer the answer, or bounds that keep the search in a sensible region. "
    "Centre any variable whose level dwarfs its spread. A model of choices has no estimate if a regressor predicts "
    "them perfectly.",
    Status.STALLED: "No step lowers the criterion, yet its slope is not zero. Look for a kink or a jump in the "
    "moments, or try another start.",
    Status.DIVERGED: "The criterion keeps falling as theta runs away, which is a sign of weak identification. "
    "Try 'twostep', set bounds, or use weak_id_scan.",
    Status.OUTSIDE_HULL: "No reweighting of the rows sets the moments to zero, so the data contradict them or the "
    "rows are too few. Try 'twostep' or 'cue', or fewer moments.",
    Status.SINGULAR: "The criterion has no curvature in some direction, or the moments' covariance has no inverse. "
    "Try another start; check that every parameter is identified and that the fit is not perfect; centre and "
    "rescale variables and moments that are very large. Tests need that inverse, so leave out any dummy for a single "
    "period; regression_scan can keep one that is not among `changing`.",
    Status.NON_FINITE: "The search reached values where the moments are NaN or infinite. Set bounds that keep the "
    "model defined, or try another start.",
}
_HIDDEN_SLOPE = (
    "The derivative of the moments in {} is not their slope: over one standard error it misses by {:.0%} of their "
    "change, so the estimates, standard errors and tests may be wrong. Autodiff cannot see through a jump, a bisection "
    "or stop_gradient. Smooth a jump, as with jax.nn.sigmoid, and wrap a root finder in jax.lax.custom_root."
)


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and an estimator, with every automatic choice made."""

    model: Contract
    options: Options
    estimation: Estimation
    half_width: Array  # K
    bandwidth: Array | None

    def allowing_noiseless(self) -> "Problem":
        """Tests need the inverse of the moments' covariance. An estimate and its errors may do without."""
        return dataclasses.replace(self, estimation=self.estimation.replace(allows_noiseless=True))


@dataclasses.dataclass(frozen=True)
class Fitted:
    estimation: Estimation
    estimate: Estimate  # with no axis for the set, and none for the group
    part: range | None = None  # the rows of one regime, if it is not for all rows

    @property
    def sample(self) -> Sample:
        return self.estimation.sample

    @property
    def theta(self) -> Array:
        return self.estimate.parts.theta

    @property
    def ok(self) -> Array:
        return usable(self.estimate.status)

    @property
    def grouped(self) -> Estimate:
        """The estimate with an axis for its one group, as the estimator gave it."""
        parts, restricted = take((self.estimate.parts, self.estimate.restricted), None)
        return self.estimate._replace(parts=parts, restricted=restricted)

    @functools.cached_property
    def compared(self) -> Estimation:
        """For fits on subsamples, which start from this one and are compared with it."""
        own = differentiable_where(self.ok, self.estimation.replace(reference=self.theta, allows_noiseless=False))
        return own.replace(start=self.estimate.solution.first)

    @property
    def for_subsamples(self) -> Estimation:
        """The same, without the comparison."""
        return self.compared.replace(reference=None)

    @functools.cached_property
    def _everywhere(self) -> Array:
        return self.compared.sample.raw_at(self.compared.reference)

    @functools.cached_property
    def slopes(self) -> Array:
        """(p, q, T) of the raw moments, at the estimate."""
        return self.own(self.sample.at(self.theta)[1])

    def own(self, rows: Array) -> Array:
        return rows if self.part is None else rows[..., self.part.start : self.part.stop]

    @property
    def raw(self) -> Array:
        """(q, T) moments at the estimate."""
        return self.own(self._everywhere)

    @functools.cached_property
    def rows(self) -> Array:
        """The same, smoothed."""
        return self.own(self.sample.smooth(self._everywhere))


@dataclasses.dataclass(frozen=True)
class FullSample(Fitted):
    """With the model and the options behind it."""

    problem: Problem = dataclasses.field(kw_only=True)
    notes: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, part: range | None = None) -> "FullSample":
        return cls(problem.estimation, estimate, part, problem=problem)


def pose(model: Contract, options: Options, breaks: tuple[int, ...] = ()) -> Problem:
    """Settle K and the bandwidth. An automatic one is chosen at a pilot GMM estimate, with neither.

    A break looks like serial correlation, so each regime between the known `breaks` has a pilot of its own.
    """
    method, times, plain = options.method, model.times, _without_dependence(model, options)
    periods = model.moments.rows if times is None else int(times[-1]) + 1
    if isinstance(method.smooth, Smooth):
        smoothed = _smoothed(plain, method.smooth._filter(periods), np.asarray(method.smooth._span), times)
        return Problem(model, options, smoothed, (method.smooth._span - 1) / 2, None)
    if isinstance(method.cov, HAC):
        hac = method.cov

        def with_window(bandwidth: Array) -> Estimation:
            window = hac._window(bandwidth, periods).on(times)
            return plain.with_sample(window=window, covariance=method.covariance)

        pilot = with_window(0.0) if hac.prewhiten else plain
        bandwidth = hac._fixed_bandwidth or automatic_bandwidth(hac, _pilot_rows(pilot, breaks), times)
        return Problem(model, options, with_window(bandwidth), 0, bandwidth)
    if method.smooth == 0:
        return Problem(model, options, plain, 0, None)
    half_width: Array = method.smooth
    if method.smooth == "auto":
        half_width = automatic_half_width(_pilot_rows(plain, breaks), times)
        most = largest_half_width(model.moments.rows, model.moments.q)
        if is_traced(half_width):
            half_width = jax.lax.stop_gradient(half_width)
        elif half_width > most:
            raise InputError(f"smooth='auto' chose K = {half_width:.0f}, but the largest value that works is {most}.")
    smoothed = _smoothed(plain, filters.uniform(half_width, periods), 2 * half_width + np.ones(()), times)
    return Problem(model, options, smoothed, half_width, None)


def _smoothed(plain: Estimation, smoother: filters.Filter, span: Array, times: np.ndarray | None) -> Estimation:
    """Beside a gap a smoothed row averages fewer rows. The span is scaled so that Omega stays right for their sum."""

    def variance_ratio(own: np.ndarray | None, rows: int) -> Array:
        squared = dataclasses.replace(smoother, taps=smoother.taps**2)
        return (smoother.on(own)(np.ones(rows)) ** 2).sum() / squared.on(own)(np.ones(rows)).sum()

    if times is not None:
        span = span * variance_ratio(times, len(times)) / variance_ratio(None, len(smoother.taps))
    return plain.with_sample(smoother=smoother.on(times), span=span)


def _without_dependence(model: Contract, options: Options) -> Estimation:
    """With neither smoothing nor HAC."""
    method, moments = options.method, model.moments
    units = model.panel.units if model.panel is not None and method.by_unit else None
    ways = method.cov._ways if isinstance(method.cov, Cluster) else [] if units is None else [units]
    inflation = 1.0
    if model.absorption is not None and not isinstance(method.cov, HAC):
        inflation = model.absorption.inflation(method.covariance == Homoskedastic(), ways, model.panel)
    sample = Sample(
        moments=moments,
        arrays=model.arrays,
        covariance=Robust() if isinstance(method.cov, HAC) else method.covariance,
        center=method.center,
        span=np.array(inflation),
        clusters=min(ways, key=np.max, default=None),
        two_way=np.array([*ways, crossed(*ways)]) if len(ways) == 2 else None,
        units=0 if units is None else model.labels.units,
    )
    estimation = Estimation(
        sample=sample.prepared(),
        estimator=method.estimator,
        layout=Layout.single(moments.p),
        lower=model.lower,
        upper=model.upper,
        bounded=model.bounded,
        model_start=model.start,
        start=model.start,
        first_weight=first_weight_kind(model, options, exact=moments.q == moments.p and not options.fixed),
        weight=np.eye(moments.q) if options.weight is None else options.weight,
        optimizer=options.optimizer,
    )
    for k, value in options.fixed:
        estimation = estimation.holding(np.arange(moments.p) == k, value)
    return estimation


def _pilot_rows(estimation: Estimation, breaks: tuple[int, ...]) -> Array:
    """After the GMM steps that need no bandwidth themselves. A pilot that stopped short is still near enough."""
    pilot = estimation.replace(estimator=GMM(1 if estimation.steps in (1, 2) else 2))
    full = Fitted(pilot, _with_rescue(pilot))
    if not breaks:
        return _without_rounding(pilot.sample, full.estimate, slice(None))
    begins, ends = np.array([0, *breaks]), np.array([*breaks, pilot.moments.rows])
    fits = fit_sets(full.for_subsamples, Sets.of(begins[:, None], ends[:, None]))
    spans = map(slice, begins, ends)
    regimes = [_without_rounding(pilot.sample, single(fits, i), rows) for i, rows in enumerate(spans)]
    return np.nan_to_num(np.concatenate(regimes, axis=1), posinf=0, neginf=0)


def _without_rounding(sample: Sample, found: Estimate, rows: slice) -> Array:
    """The moments on the rows of a fit. A bandwidth puts them all on one scale, where rounding would count as noise."""
    parts = found.parts
    g = sample.raw_at(parts.theta)[:, rows]
    return g * ~noiseless((g * g).sum(axis=1), parts.n * parts.jacobian, parts.theta)[:, None]


def _with_rescue(estimation: Estimation) -> Estimate:
    """With known data, a fit that fails or ends on a bound is tried from other starts."""
    found = fit_sets(estimation, estimation.all_rows())
    if is_traced(found) or estimation.optimizer is not None:
        return single(found, 0)
    if found.status[0] in _WORTH_RESCUING:
        rescued = fit_sets(estimation.replace(start=better_start(None, estimation)), estimation.all_rows())
        found = rescued if usable(rescued.status[0]) else found
    # GEL and CUE are the minimum near the two-step estimate by definition, so a lower one elsewhere does not count.
    is_global = estimation.steps in (1, 2) or estimation.moments.kind == "loglike"
    if found.status[0] == Status.AT_BOUND and is_global and not estimation.moments.is_affine:
        found = out_of_corner(estimation, found)
    return single(found, 0)


def try_all_rows(problem: Problem) -> FullSample:
    """A failure is left in the status."""
    return FullSample.of(problem, _with_rescue(problem.estimation))


def fit_all_rows(problem: Problem) -> FullSample:
    """With known data a failure raises. With traced data it is left in the status."""
    return checked(try_all_rows(problem))


def checked(full: FullSample) -> FullSample:
    problem, names = full.problem, full.problem.model.labels.parameters.names
    if is_traced(full.ok):
        return full
    if not full.ok:
        check_identified(problem.model)
        status = Status(int(full.estimate.status))
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, full.theta, strict=True))
        raise ConvergenceError(
            f"The fit by {problem.options.method.title} failed: {status}. It stopped at {where}. {_ADVICE[status]}"
        )
    if (regression := problem.model.regression) is not None:
        check_not_exact(regression.y, regression.y - regression.x @ full.theta)
    if is_traced(full.estimate) or not (missed := hidden_slopes(full.estimation, full.estimate)):
        return full
    note = _HIDDEN_SLOPE.format(", ".join(names[k] for k in missed), max(missed.values()))
    warn(note)
    return dataclasses.replace(full, notes=(*full.notes, note))


def single(estimates: Estimate, i: int) -> Estimate:
    """One of a batch of estimates with one group each."""
    found = take(estimates, i)
    return found._replace(parts=take(found.parts, 0), restricted=take(found.restricted, 0))
