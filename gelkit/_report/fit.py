"""The result of a fit."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from gelkit._arrays import Array, blank, is_traced, namespace
from gelkit._errors import ConvergenceError, InputError, choose, probability, warn
from gelkit._estimation import derivatives
from gelkit._estimation.diagnostics import implied_probabilities, serial_correlation
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.options import Method
from gelkit._estimation.restrictions import Profile, criterion_without
from gelkit._estimation.smoothing import Smooth
from gelkit._estimators.estimator import noiseless, whiten_moments
from gelkit._model.labels import Labels
from gelkit._model.moments import with_slopes
from gelkit._model.parameters import Parameters
from gelkit._nulls import chisquare
from gelkit._precision import float64
from gelkit._report import restrictions, wording
from gelkit._report.estimates import Delta, Estimates, flat_function
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import TestResult
from gelkit._report.result import pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary
from gelkit._solvers import qr
from gelkit._solvers.linalg import whiten
from gelkit._solvers.status import Status, usable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@pytree
class Fit(Estimates):
    """Estimates from one sample. Under a JAX transformation a failed fit holds NaN, and `status` says why.

    Attributes:
        cov: (p, p) covariance of the estimates, in flat order.
        lam: (q,) multipliers. For GMM, minus the weight times the mean of the moments.
        probabilities: (T,) implied probabilities, which set the moments to zero.
        criterion: J, or the GEL ratio.
        bandwidth: Of the HAC covariance, or None.
        moments: (T, q) at the estimate, not smoothed.
        iterations: Evaluations of the criterion, over all steps.
    """

    _theta: Array
    cov: Array
    lam: Array
    probabilities: Array
    criterion: Array
    bandwidth: Array | None
    moments: Array
    iterations: Array
    _half_width: Array
    _on_bound: Array
    _status: Array
    _jacobian: Array
    _weight_root: Array  # L, where L'L is the weight that the estimate gives the moments
    _labels: Labels = static()
    _method: Method = static()
    _fixed: int = static()
    _source: FullSample | None = transient()

    @property
    @float64
    def theta(self) -> Any:
        """The estimates, shaped like `start`."""
        return self._labels.parameters.unflatten(self._theta)

    @property
    def _form(self) -> Parameters:
        return self._labels.parameters

    @property
    def nobs(self) -> int:
        return len(self._labels.index)

    @property
    def df(self) -> int:
        """Of the over-identification test."""
        return len(self._labels.moments) - len(self.names) + self._fixed

    @property
    @float64
    def pvalue(self) -> Array:
        """Of the over-identification test. NaN if df is zero, and for one-step GMM, whose J is not chi-squared."""
        if self.df == 0 or self._method.name == "onestep":
            return np.full(np.shape(self.criterion), np.nan)[()]
        return chisquare.sf(self.criterion, self.df)[()]

    @property
    def smooth(self) -> Any:
        """K, or the `Smooth` that was given."""
        if isinstance(self._method.smooth, Smooth):
            return self._method.smooth
        return int(self._half_width) if np.isscalar(self._half_width) and self.ok else self._half_width  # type: ignore[arg-type]

    @property
    @float64
    def ok(self) -> Any:
        """Whether the estimate can be used: it converged, perhaps on a bound."""
        return usable(self._status) if self._is_batch() or is_traced(self._status) else bool(usable(self._status))

    @property
    def status(self) -> Any:
        """A `Status`, or its integer codes when traced or batched."""
        return self._status if self._is_batch() or is_traced(self._status) else Status(int(self._status))

    @float64
    def conf_int(self, level: float = 0.95, kind: str = "wald") -> Array:
        """(p, 2) lower and upper limits, in flat order. "lr" inverts the criterion, minimised over the others."""
        if choose("kind of interval", kind, ["wald", "lr"]) == "wald":
            return super().conf_int(level)
        profile, critical = (
            Profile(self._efficient("An LR interval")),
            chisquare.isf(1 - probability("level", level), 1),
        )
        limits = np.array([[profile.limit(k, side, critical) for side in (-1, 1)] for k in range(len(self.names))])
        if endless := [name for name, pair in zip(self.names, limits, strict=True) if np.isinf(pair).any()]:
            warn(f"The interval of {wording.listing(endless)} is endless. For weak identification see confidence_set.")
        return limits

    @float64
    def test(self, restriction: Any, kind: str = "wald") -> TestResult:
        """Test restrictions on the parameters by "wald", "lm" or "lr".

        Args:
            restriction: A dict of parameters and values; a pair (R, r) for R theta = r; or a function of theta that
                is zero under the null.
        """
        parsed = restrictions.parse_restriction(restriction, self._form)
        if self._is_batch() and choose("kind of test", kind, ["wald", "lm", "lr"]) == "wald":
            return jax.vmap(lambda one: one.test(restriction))(self)
        statistic, df = restrictions.wald(parsed, self._theta, self.cov)
        if choose("kind of test", kind, ["wald", "lm", "lr"]) != "wald":
            found = Profile(self._efficient(f"The {kind.upper()} test")).test(parsed)
            if not found.converged or found.lr < -1e-6 or np.isnan(getattr(found, kind)):
                raise ConvergenceError(
                    "No minimum above the fit's own was found under the restrictions. They may be far from the data, "
                    "outside the bounds, or outside the hull. Try kind='wald', or 'twostep'."
                )
            statistic = max(getattr(found, kind), 0.0)
        return restrictions.chi_squared(kind, statistic, df, self._labels)

    @float64
    def test_moments(self, moments: Any) -> TestResult:
        """Test some moments, by position or instrument's name, given that the others hold: the criteria's gap."""
        dropped = restrictions.moment_positions(self._labels, moments, self.df)
        statistic = self.criterion - criterion_without(self._efficient("A test of some moments"), dropped)
        return restrictions.chi_squared("c", max(statistic, 0.0), len(dropped), self._labels)

    def plot(self, *, ax: Any = None) -> "Figure":
        """Draw the implied probabilities. Rows far from equal weight are those that strain the moments."""
        from gelkit._report.drawing import draw

        self._require_single()
        curves, levels = (
            [Curve("T times the probability", self.nobs * self.probabilities)],
            [Level("equal weight", 1.0)],
        )
        return draw([Panel("Implied probabilities", self._labels, np.arange(self.nobs), curves, levels)], ax)

    def _efficient(self, what: str) -> FullSample:
        if is_traced(self._theta):
            raise InputError(f"{what} needs known data. Under a JAX transformation use Wald, or fit with fixed=.")
        if self._method.name == "onestep":
            raise InputError(f"{what} needs the efficient weight. Use 'twostep', or a GEL method.")
        if not self.ok:
            raise ConvergenceError(f"The fit failed: {self.status}.")
        full = self._kept(self._source, what)
        parts = full.estimate.parts
        if (
            noiseless(self.nobs * parts.omega, self.nobs * parts.jacobian, parts.theta).any()
            or not whiten(parts.omega).regular
        ):
            raise InputError(f"{what} needs the inverse of the moments' covariance, and one has no variance. Use Wald.")
        return full

    @float64
    def influence(self) -> Array:
        """(T, p) derivatives of the estimates in each row's weight. Without a row they would be lower by about this."""
        full = self._kept(self._source, "influence")
        return blank(full.ok, derivatives.influence(None, full.estimation, full.grouped))

    @float64
    def sensitivity(self) -> Array:
        """(p, q) each estimate's change for a unit shift in a moment's mean (Andrews, Gentzkow and Shapiro, 2017)."""
        (p, q), xp = self._jacobian.shape[-2:], namespace(self.cov)
        free, root = (self._se > 0) | xp.isnan(self._se), self._weight_root
        factored = qr.factor((self._jacobian @ root.mT).reshape(-1, p, q), free.reshape(-1, p))
        return blank(self._usable, -factored.pseudo_inverse.reshape(self._jacobian.shape) @ root)

    @float64
    def delta(self, function: Callable[[Any], Any]) -> Delta:
        """Estimates and standard errors of `function(theta)`, which returns a number, an array or a dict of them."""
        flat, form = flat_function(function, self._form)
        if self._is_batch():
            return jax.vmap(lambda one: one.delta(function))(self)
        value, slopes = (x if is_traced(x) else np.asarray(x) for x in with_slopes(flat, self._theta))
        return Delta(value, slopes.T @ self.cov @ slopes, form)

    @property
    def _usable(self) -> Array:
        return namespace(self._status).asarray(usable(self._status))

    def _setting(self) -> str:
        return f"{wording.sample(self._labels)} {wording.covariance(self._method, self._half_width, self.bandwidth)}"

    def _summary(self) -> Summary:
        title = Heading(f"Fit by {self._method.title}")
        if not self.ok:
            return Summary(title, f"The fit failed: {self.status}. Run it outside JAX's transformations for advice.")
        return Summary(
            title,
            f"{self._setting()} Status: {self.status}, after {wording.count(int(self.iterations), 'iteration')}.",
            self._table(),
            self._overidentification(),
            Notes(self._notes()),
        )

    def _overidentification(self) -> str:
        if self.df == 0:
            return "The model is exactly identified, so there is no test of its moments."
        if self._method.name == "onestep":
            return "One-step GMM has no test of the over-identifying restrictions; 'twostep' has."
        name = "J" if self._method.is_gmm or self._method.name == "cue" else "GEL ratio"
        return (
            f"Do the moments hold over the full sample? The over-identification test {wording.verdict(self.pvalue)} "
            f"({name} {wording.statistic(self.criterion)}, df {self.df}, p-value {wording.pvalue(self.pvalue)})."
        )

    def _bound_note(self) -> str:
        names = wording.listing([name for name, on in zip(self.names, self._on_bound, strict=True) if on])
        return f"The estimate of {names} is at a bound, where standard errors and p-values do not hold."

    def _notes(self) -> list[str]:
        notes = list(self._labels.notes)
        if self._on_bound.any():
            notes.append(self._bound_note())
        worst, pvalue = serial_correlation(self.moments.T)
        if pvalue < 0.01 and not self._method.allows_dependence:
            remedy = "cov=gk.HAC()" if self._method.is_gmm or self._method.cov != "robust" else "smooth='auto'"
            notes.append(
                f"The moments are serially correlated ({self._labels.moments[worst]}, p {wording.pvalue(pvalue)}), "
                f"which these standard errors and p-values ignore. Use {remedy}. A break can also look like this."
            )
        return notes


def report_fit(full: FullSample) -> Fit:
    problem, estimate, ok = full.problem, full.estimate, full.ok
    estimation, parts, root = full.estimation, estimate.parts, estimate.solution.weight_root
    lower, upper, n = estimation.lower, estimation.upper, full.raw.shape[1]
    labels = problem.model.labels if full.part is None else problem.model.labels.part(full.part)
    return Fit(
        _theta=blank(ok, parts.theta),
        cov=blank(ok, estimate.cov),
        lam=blank(ok, parts.lam),
        probabilities=blank(ok, implied_probabilities(full)),
        criterion=blank(ok, parts.criterion),
        bandwidth=problem.bandwidth,
        moments=blank(ok, full.raw.T),
        iterations=estimate.solution.iterations,
        _half_width=namespace(problem.half_width).asarray(problem.half_width, dtype=float),
        _on_bound=(lower < upper) & ((parts.theta <= lower) | (parts.theta >= upper)),
        _status=estimate.status,
        _jacobian=parts.jacobian,
        _weight_root=whiten_moments(n * parts.omega, n * parts.jacobian, parts.theta).factor
        if root is None
        else root[0],
        _fixed=len(problem.options.fixed),
        _source=full if full.part is None else None,
        _labels=dataclasses.replace(labels, notes=labels.notes + full.notes),
        _method=problem.options.method,
    )
