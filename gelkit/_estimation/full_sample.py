"""The fit on all rows, which also settles the bandwidths that subsamples reuse."""

import dataclasses
import functools

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace, shield, take
from gelkit._errors import ConvergenceError, InputError
from gelkit._estimation import filters
from gelkit._estimation.bandwidth import automatic_bandwidth, automatic_half_width
from gelkit._estimation.covariance import HAC, Cluster
from gelkit._estimation.inference import Estimate
from gelkit._estimation.least_squares import check_not_exact
from gelkit._estimation.many.sets import fit_sets
from gelkit._estimation.options import Options, largest_half_width, specify
from gelkit._estimation.rescue import better_start
from gelkit._estimation.sample import interval
from gelkit._estimation.smoothing import Smooth
from gelkit._estimation.spec import Inputs, Spec
from gelkit._model.checks import check_identified
from gelkit._model.contract import Contract
from gelkit._model.moments import evaluate
from gelkit._solvers.status import Status, usable

_WORTH_RESCUING = (Status.OUT_OF_ITERATIONS, Status.STALLED, Status.SINGULAR, Status.NON_FINITE)
_ADVICE = {
    Status.OUT_OF_ITERATIONS: "Try a start nearer the answer, or bounds that keep the search in a sensible region.",
    Status.STALLED: "No step lowers the criterion, yet its slope is not zero. Look for a kink or a jump in the "
    "moments, or try another start.",
    Status.DIVERGED: "The criterion keeps falling as theta runs away, which is a sign of weak identification. "
    "Try 'twostep', set bounds, or use weak_id_scan.",
    Status.OUTSIDE_HULL: "No reweighting of the rows sets the moments to zero, so the data contradict them or the "
    "rows are too few. Try 'twostep' or 'cue', or fewer moments.",
    Status.SINGULAR: "The criterion has no curvature in some direction, or the moments' covariance has no inverse. "
    "Try another start; check that every parameter is identified and that the fit is not perfect; centre and "
    "rescale variables and moments that are very large.",
    Status.NON_FINITE: "The search reached values where the moments are NaN or infinite. Set bounds that keep the "
    "model defined, or try another start.",
}


@dataclasses.dataclass(frozen=True)
class Problem:
    """A model and an estimator, with every automatic choice made."""

    model: Contract
    options: Options
    spec: Spec
    inputs: Inputs
    half_width: Array  # K
    bandwidth: Array | None

    def rows_at(self, theta: Array) -> Array:
        """(q, T) raw moments."""
        return evaluate(self.spec.moments, theta, self.inputs.arrays)[0]


@dataclasses.dataclass(frozen=True)
class Fitted:
    spec: Spec
    own_inputs: Inputs
    estimate: Estimate  # with no axis for the set, and none for the group
    part: range | None = None  # the rows of one regime, if it is not for all rows

    @property
    def theta(self) -> Array:
        return self.estimate.parts.theta

    @property
    def ok(self) -> Array:
        return usable(self.estimate.status)

    @property
    def grouped(self) -> Estimate:
        """The estimate with an axis for its one group, as the solver gave it."""
        parts, restricted = take((self.estimate.parts, self.estimate.restricted), None)
        return self.estimate._replace(parts=parts, restricted=restricted)

    @property
    def inputs(self) -> Inputs:
        """For fits on subsamples, which start from this one and are compared with it."""
        inputs = shield(self.ok, self.own_inputs._replace(reference=self.theta))
        return inputs._replace(base=self.estimate.solution.seed, compare=np.True_)

    @functools.cached_property
    def _everywhere(self) -> Array:
        inputs = self.inputs
        return evaluate(self.spec.moments, inputs.reference, inputs.arrays)[0]

    def _own(self, rows: Array) -> Array:
        return rows if self.part is None else rows[:, self.part.start : self.part.stop]

    @property
    def raw(self) -> Array:
        """(q, T) moments at the estimate."""
        return self._own(self._everywhere)

    @functools.cached_property
    def rows(self) -> Array:
        """The same, smoothed."""
        return self._own(self.own_inputs.smooth(self._everywhere))


@dataclasses.dataclass(frozen=True)
class FullSample(Fitted):
    """With the model and the options behind it."""

    problem: Problem = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, problem: Problem, estimate: Estimate, part: range | None = None) -> "FullSample":
        return cls(problem.spec, problem.inputs, estimate, part, problem=problem)


def pose(model: Contract, options: Options, breaks: tuple[int, ...] = ()) -> Problem:
    """Settle K and the bandwidth. An automatic one is chosen at a pilot GMM estimate, with neither.

    A break looks like serial correlation, so each regime between the known `breaks` has a pilot of its own.
    """
    method, rows = options.method, model.moments.rows
    spec = specify(model, options)
    weight = np.eye(model.moments.q) if options.weight is None else options.weight
    start, no = model.start, np.False_
    plain = Inputs(model.arrays, start, model.lower, model.upper, start, start, no, no, weight, None, np.ones(()), None)
    for k, value in options.fixed:
        plain = hold_fixed(plain, np.arange(len(start)) == k, value)
    if isinstance(method.cov, Cluster):
        plain = plain._replace(clusters=method.cov._codes)
    if isinstance(method.smooth, Smooth):
        plain = plain._replace(smoother=method.smooth._filter(rows), span=np.asarray(method.smooth._span))
        return Problem(model, options, spec, plain, (method.smooth._span - 1) / 2, None)
    hac = method.cov if isinstance(method.cov, HAC) else None

    def problem(half_width: Array, bandwidth: Array | None) -> Problem:
        inputs = plain
        if method.smooth != 0:
            inputs = inputs._replace(smoother=filters.uniform(half_width, rows), span=2 * half_width + np.ones(()))
        if hac is not None:
            inputs = inputs._replace(window=filters.lag_window(filters.KERNELS[hac.kernel], bandwidth, rows))
        return Problem(model, options, spec, inputs, half_width, bandwidth)

    if method.smooth == "auto":
        half_width = automatic_half_width(_pilot_rows(problem(0, None), breaks))
        most = largest_half_width(rows, model.moments.q)
        if not is_traced(half_width) and half_width > most:
            raise InputError(f"smooth='auto' chose K = {half_width:.0f}, but the largest value that works is {most}.")
        return problem(jax.lax.stop_gradient(half_width) if is_traced(half_width) else half_width, None)
    if hac is None:
        return problem(method.smooth, None)
    return problem(0, hac._fixed_bandwidth or automatic_bandwidth(hac, _pilot_rows(problem(0, 0.0), breaks)))


def hold_fixed(inputs: Inputs, which: Array, values: Array) -> Inputs:
    """A parameter whose bounds meet is not estimated."""
    xp = namespace(inputs, values)
    fields = ("start", "lower", "upper", "base", "reference")
    return inputs._replace(**{name: xp.where(which, values, getattr(inputs, name)) for name in fields})


def _pilot_rows(problem: Problem, breaks: tuple[int, ...]) -> Array:
    spec, inputs = problem.spec, problem.inputs
    if is_traced(inputs) or spec.moments.program.is_affine:  # derivatives and running sums follow the description
        pilot = dataclasses.replace(spec, steps=spec.pilot_steps, rho=None, etel=False, updating=False)
        problem = dataclasses.replace(problem, spec=pilot)
    else:  # the main program can stop early, which saves compiling another
        problem = dataclasses.replace(problem, inputs=inputs._replace(pilot=np.True_))
    # The moments need only be near their solution, so a pilot that stopped short still serves.
    full = try_all_rows(problem)
    if not breaks:
        return problem.rows_at(full.theta)
    begins, ends = np.array([0, *breaks]), np.array([*breaks, spec.moments.rows])
    thetas = fit_sets(full.spec, full.inputs._replace(compare=np.False_), interval(begins, ends)[:, None]).solution.x
    regimes = [problem.rows_at(theta)[:, begin:end] for theta, begin, end in zip(thetas, begins, ends, strict=True)]
    return np.nan_to_num(np.concatenate(regimes, axis=1), posinf=0, neginf=0)


def try_all_rows(problem: Problem) -> FullSample:
    """A failure is left in the status. With known data L-BFGS has a try first."""
    spec, inputs = problem.spec, problem.inputs
    estimate = attempt(spec, inputs)
    if not is_traced(estimate) and spec.optimizer is None and estimate.status in _WORTH_RESCUING:
        rescued = attempt(spec, inputs._replace(base=better_start(spec, inputs)))
        estimate = rescued if usable(rescued.status) else estimate
    return FullSample.of(problem, estimate)


def fit_all_rows(problem: Problem) -> FullSample:
    """With known data a failure raises. With traced data it is left in the status."""
    full = try_all_rows(problem)
    if is_traced(full.ok):
        return full
    if full.ok:
        if (regression := problem.model.regression) is not None:
            check_not_exact(regression.y, regression.y - regression.x @ full.theta)
        return full
    check_identified(problem.model)
    estimate, status = full.estimate, Status(int(full.estimate.status))
    names = problem.model.labels.parameters.names
    where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, estimate.parts.theta, strict=True))
    raise ConvergenceError(
        f"The fit by {problem.options.method.title} failed: {status}. It stopped at {where}. {_ADVICE[status]}"
    )


def attempt(spec: Spec, inputs: Inputs) -> Estimate:
    return single(fit_sets(spec, inputs, interval(0, spec.moments.rows)[None, None]), 0)


def single(estimates: Estimate, i: int) -> Estimate:
    """One of a batch of estimates with one group each."""
    found = take(estimates, i)
    return found._replace(parts=take(found.parts, 0), restricted=take(found.restricted, 0))
