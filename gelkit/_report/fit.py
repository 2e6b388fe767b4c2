"""The result of a fit."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from gelkit._arrays import Array, is_traced, namespace, nan_unless, take
from gelkit._errors import ConvergenceError, InputError, choose, probability, warn, whole_number
from gelkit._estimation import derivatives, diagnostics
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.identification import Rank, assess
from gelkit._estimation.options import Method
from gelkit._estimation.restrictions import Profile, criterion_without
from gelkit._estimation.smoothing import Smooth
from gelkit._estimation.starts import Minima
from gelkit._estimators.estimator import whiten_moments
from gelkit._model.labels import Labels
from gelkit._model.moments import with_slopes
from gelkit._model.parameters import Parameters
from gelkit._nulls import chisquare, quadratic
from gelkit._precision import float64, in_float64
from gelkit._report import fit_summary, maketables, restrictions, wording
from gelkit._report.estimates import Delta, Estimates, MeanMoments, flat_function
from gelkit._report.identification import Identification
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import TestResult
from gelkit._report.result import pytree, static, transient
from gelkit._solvers import qr
from gelkit._solvers.linalg import whiten
from gelkit._solvers.status import Status, usable
from gelkit._sums.covariance import noiseless
from gelkit._types import Pytree, Real, Selection

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Minimum(NamedTuple):
    """One of a criterion's local minima, as listed in `Fit.minima`.

    Attributes:
        theta: The parameters there, shaped like `start`.
        criterion: J or the GEL ratio; for a likelihood, minus twice its logarithm.
        starts: How many starts led there, the model's own among them.

    Examples:
        >>> model = gk.Model(lambda theta, y: y - theta[0] ** 2, np.arange(9.0), [1.0], bounds=([-3], [3]))
        >>> print(np.sort([minimum.theta[0] for minimum in gk.fit(model, "twostep", starts=4).minima]).round(3))
        [-2.  2.]
    """

    theta: Pytree  # shaped like `start`
    criterion: float  # J or the GEL ratio; for a likelihood, minus twice its logarithm
    starts: int  # how many led there, the model's own among them


@pytree
class Fit(Estimates):
    """Estimates from one sample. Under a JAX transformation a failed fit holds NaN, and `status` says why.

    Attributes:
        cov: (p, p) covariance of the estimates, in flat order.
        lam: (q,) multipliers. For GMM, minus the weight times the mean of the moments.
        probabilities: (T,) implied probabilities, which set the moments to zero; for a panel, one for each unit.
        criterion: J, or the GEL ratio.
        bandwidth: Of the HAC covariance, or None.
        moments: (T, q) at the estimate, not smoothed.
        iterations: Evaluations of the criterion, over all steps.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> fit = gk.fit(nile, "twostep")
        >>> print(fit.theta, fit.conf_int().round(), fit.test({"Intercept": 900}).pvalue.round(2))
        [919.35] [[886. 952.]] 0.25
    """

    _theta: Array
    cov: np.ndarray
    lam: np.ndarray
    probabilities: np.ndarray
    criterion: float
    bandwidth: float | None
    moments: np.ndarray
    iterations: int
    _half_width: Array
    _on_bound: Array
    _status: Array
    _jacobian: Array
    _weight_root: Array  # L, where L'L is the weight that the estimate gives the moments
    _omega: Array
    _minima: Minima | None
    _labels: Labels = static()
    _noise: float = static()  # the factor by which a simulation raises variances
    _errors: str = static()  # a sentence on the standard errors, unless they are the usual ones
    _method: Method = static()
    _fixed: int = static()  # parameters, less the moments that have no weight, or no variance in so few clusters
    _loglike: Array | None = None
    _source: FullSample | None = transient()

    @property
    @float64
    def theta(self) -> Pytree:
        """The estimates, shaped like `start`."""
        return self._labels.parameters.unflatten(self._theta)

    @property
    def _form(self) -> Parameters:
        return self._labels.parameters

    @property
    def nobs(self) -> int:
        """The rows used; zero for minimum distance."""
        return len(self._labels.index) * self._labels.has_rows

    @property
    def df(self) -> int:
        """The degrees of freedom of the over-identification test: usually the moments less the parameters."""
        return max(len(self._labels.moments) - len(self.names) + self._fixed, 0)

    @property
    @float64
    def pvalue(self) -> Real:
        """The p-value of the over-identification test; NaN if `df` is zero.

        One-step GMM's J is a weighted sum of chi-squares (Jagannathan and Wang, 1996).
        """
        if self.df == 0:
            return np.full(np.shape(self.criterion), np.nan)[()]
        if self._method.name != "onestep":
            return chisquare.sf(self.criterion, self.df)[()]
        if self._is_batch():
            return _of_each(self, lambda one: one.pvalue)
        xp, root = namespace(self.cov), self._weight_root
        left = root - root @ self._jacobian.T @ -self._sensitivity()
        weights = xp.linalg.eigvalsh(xp.nan_to_num(left @ self._omega @ left.T))[::-1][: self.df]
        return quadratic.sf(self.criterion, weights)[()]

    @property
    def loglike(self) -> float | None:
        """The log-likelihood at the estimate; None for other models."""
        return self._loglike

    @property
    def aic(self) -> float | None:
        """Akaike's criterion: minus twice `loglike`, plus two for each parameter that is not fixed."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion: minus twice `loglike`, plus the logarithm of `nobs` for each parameter not fixed."""
        return self._penalised(np.log(max(self.nobs, 1)))

    def _penalised(self, cost: float) -> Array | None:
        return None if self._loglike is None else -2 * self._loglike + cost * (self._se != 0).sum(axis=-1)

    @property
    def residuals(self) -> pandas.Series | pandas.DataFrame | None:
        """(T,) the residuals, by date or by the frame's own index; None if the model has none.

        A system has a column for each equation. They are not weighted, and any absorbed effects are taken out.
        """
        import pandas

        if self._residuals is None:
            return None
        values, index, names = self._residuals
        frame = pandas.DataFrame(values, index, list(names), copy=True)
        return frame if len(names) > 1 else frame[names[0]]

    @functools.cached_property
    @in_float64
    def _residuals(self) -> tuple[np.ndarray, Any, tuple[str, ...]] | None:
        if self._source is None or not (self._source.problem.model.residuals and self._is_single() and self.ok):
            return None
        return diagnostics.residuals(self._source)

    @float64
    def mean_moments(self) -> Delta:
        """Each moment's mean at the estimate, such as a pricing error, with an error that allows for the fit."""
        self._require_single()
        count = self.nobs or 1
        left = np.eye(len(self._omega)) + self._jacobian.T @ self._sensitivity()
        cov = self._noise * left @ self._omega @ left.T / count
        varies = cov.diagonal() > 1e-12 * self._omega.diagonal() / count
        names = [name or f"moment {j}" for j, name in enumerate(self._labels.instruments)]
        form = Parameters.of(np.zeros(len(names)), names if len(set(names)) == len(names) else self._labels.moments)
        return MeanMoments(self.moments.mean(axis=0) * varies, cov * np.outer(varies, varies), form)

    @property
    def minima(self) -> list[Minimum] | None:
        """The distinct minima that `starts` found, lowest first; None without `starts`."""
        found = zip(*self._minima, strict=True) if self._minima else None
        return found and [Minimum(self._form.unflatten(x), value, int(count)) for x, value, count in found]  # type: ignore[return-value]

    @property
    def smooth(self) -> int | Smooth:
        """K, or the `Smooth` that was given."""
        if isinstance(self._method.smooth, Smooth):
            return self._method.smooth
        return int(self._half_width) if np.isscalar(self._half_width) and self.ok else self._half_width  # type: ignore[arg-type]

    @property
    @float64
    def ok(self) -> bool:
        """Whether the estimate can be used: it converged, perhaps on a bound."""
        return usable(self._status) if self._is_batch() or is_traced(self._status) else bool(usable(self._status))

    @property
    def status(self) -> Status:
        """A `Status`, or its integer codes when traced or batched."""
        return self._status if self._is_batch() or is_traced(self._status) else Status(int(self._status))

    @float64
    def conf_int(self, level: float = 0.95, kind: Literal["wald", "lr"] = "wald") -> np.ndarray:
        """Confidence intervals for the parameters.

        Args:
            level: The confidence level.
            kind: "wald" for the estimate plus or minus so many standard errors; "lr" to invert the criterion, which is
                minimised over the other parameters.

        Returns:
            (p, 2) lower and upper limits, in flat order.
        """
        if choose("kind of interval", kind, ["wald", "lr"]) == "wald":
            return super().conf_int(level)
        profile, critical = (
            Profile(self._efficient("An LR interval")),
            chisquare.isf(1 - probability("level", level), 1) * self._noise,
        )
        limits = np.array([[profile.limit(k, side, critical) for side in (-1, 1)] for k in range(len(self.names))])
        if endless := [name for name, pair in zip(self.names, limits, strict=True) if np.isinf(pair).any()]:
            warn(f"The interval of {wording.listing(endless)} is endless. For weak identification see confidence_set.")
        return limits

    @float64
    def test(
        self,
        restriction: Mapping[Any, ArrayLike] | tuple[ArrayLike, ArrayLike] | Callable[[Pytree], Pytree],
        kind: Literal["wald", "lm", "lr", "loglike"] = "wald",
    ) -> TestResult:
        """Test restrictions on the parameters.

        Args:
            restriction: A dict of parameters and values; a pair (R, r) for R theta = r; or a function of theta that
                is zero under the null.
            kind: "wald", "lm", or "lr" for the rise in the criterion; all are as robust as the fit. For a likelihood
                also "loglike", the classical ratio test, which needs the likelihood to be right.

        Returns:
            A `TestResult`, with a chi-squared p-value.
        """
        parsed = restrictions.parse_restriction(restriction, self._form)
        if choose("kind of test", kind, ["wald", "lm", "lr", "loglike"]) == "wald" and self._is_batch():
            return jax.vmap(lambda one: one.test(restriction))(self)
        statistic, df = restrictions.wald(parsed, self._theta, self.cov)
        if kind != "wald":
            found = self._profile(kind).test(parsed)
            statistic = found.lm if kind == "lm" else found.lr
            if not found.converged or found.lr < -1e-6 or np.isnan(statistic):
                raise ConvergenceError(
                    "No minimum above the fit's own was found under the restrictions. They may be far from the data, "
                    "outside the bounds, or outside the hull. Try kind='wald', or 'twostep'."
                )
            statistic = max(statistic, 0.0) / self._noise
        return restrictions.chi_squared(kind, statistic, df, self._labels)

    def _profile(self, kind: str) -> Profile:
        if kind != "loglike":
            return Profile(self._efficient(f"The {kind.upper()} test"))
        self._require_single()
        full = self._kept(self._source, "The likelihood ratio test")
        if full.sample.moments.kind != "loglike":
            raise InputError("kind='loglike' is for Model.from_loglike. For other models use 'lr'.")
        return Profile(full, of_likelihood=True)

    @float64
    def test_moments(self, moments: Selection) -> TestResult:
        """Test some moments, by position or instrument's name, given that the others hold: the criteria's gap.

        For a dynamic panel this is the difference-in-Hansen test, and also takes a key of `gmm`, or "levels".

        Args:
            moments: One moment or a list.

        Returns:
            A `TestResult`, with a degree of freedom for each moment tested.
        """
        full = self._efficient("A test of some moments")
        groups = full.problem.model.dynamics.groups if full.problem.model.dynamics else {}
        dropped = restrictions.moment_positions(
            self._labels, groups.get(moments, moments) if isinstance(moments, str) else moments, self.df
        )
        statistic = self.criterion - criterion_without(full, dropped) / self._noise
        return restrictions.chi_squared("c", max(statistic, 0.0), len(dropped), self._labels)

    @in_float64
    def identification(self) -> Identification:
        """A test of the Jacobian's rank, and for linear IV the first stage and its F statistics."""
        self._require_single()
        return Identification(self._rank, self._setting(), self._labels)

    @functools.cached_property
    @in_float64
    def _rank(self) -> Rank:
        full = self._kept(self._source, "identification")
        if not self.ok:
            raise ConvergenceError(f"The fit failed: {self.status}. confidence_set needs no estimate.")
        return assess(full)

    @functools.cached_property
    def _checks_rank(self) -> bool:
        """Whether a summary does: if the model has instruments, and the test is quick."""
        if self._source is None or not self._is_single() or not self.ok:
            return False
        model = self._source.problem.model
        size = model.moments.q * (1 if model.regression else model.moments.p)
        return model.has_instruments and model.moments.rows * size**2 < 1e9 and bool(self._se.any())

    @float64
    def serial_correlation(self, order: int) -> TestResult:
        """Arellano and Bond's z in a dynamic panel's differenced errors. Order 1 should reject, and 2 should not."""
        self._require_single()
        order = whole_number("order", order, 1)
        z = self._arellano_bond[order - 1] if order <= len(self._arellano_bond) else self._z(order)
        if np.isnan(z):
            raise InputError(
                f"No unit has differenced errors {wording.count(order, 'period')} apart. Try a lower order."
            )
        test = restrictions.chi_squared(f"ar({order})", z**2, 1, self._labels)
        return dataclasses.replace(test, statistic=np.float64(z), _critical=test._critical**0.5, df=None)

    def _z(self, order: int) -> float:
        full = self._kept(self._source, "serial_correlation")
        if full.problem.model.dynamics is None:
            raise InputError("serial_correlation is for a model from Model.dynamic_panel.")
        return diagnostics.arellano_bond(full, self._sensitivity() / self.nobs, self.cov, order)

    @functools.cached_property
    @in_float64
    def _arellano_bond(self) -> tuple[float, ...]:
        is_dynamic = self._source is not None and self._source.problem.model.dynamics is not None
        return (self._z(1), self._z(2)) if is_dynamic and self._is_single() and self.ok else ()

    def __getstate__(self) -> dict[str, Any]:
        lazy = ("_checks_rank", "_arellano_bond", "_residuals", *["_rank"] * self._checks_rank)
        return super().__getstate__() | {name: getattr(self, name) for name in lazy}

    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw the implied probabilities. Rows far from equal weight are those that strain the moments."""
        from gelkit._report.drawing import draw

        self._require_single()
        if not self._labels.has_rows:
            raise InputError("Minimum distance has no rows to weigh, so there is nothing to plot. Read `moments`.")
        count, labels = len(self.probabilities), self._labels
        labels = labels if count == self.nobs else dataclasses.replace(labels, index=range(count))  # a panel's units
        curves, levels = (
            [Curve(f"{count:,} times the probability", count * self.probabilities)],
            [Level("equal weight", 1.0)],
        )
        return draw([Panel("Implied probabilities", labels, np.arange(count), curves, levels)], ax)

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
            noiseless(parts.n * parts.omega.diagonal(), parts.n * parts.jacobian, parts.theta).any()
            or not whiten(parts.omega).regular
        ):
            raise InputError(f"{what} needs the inverse of the moments' covariance, and one has no variance. Use Wald.")
        return full

    @float64
    def influence(self) -> np.ndarray:
        """(T, p) derivatives of the estimates in each row's weight. Without a row they would be lower by about this."""
        full = self._kept(self._source, "influence")
        full.problem.model.check_has_rows("influence")
        return nan_unless(full.ok, derivatives.influence(None, full.estimation, full.grouped))

    @float64
    def sensitivity(self) -> np.ndarray:
        """(p, q) each estimate's change for a unit shift in a moment's mean (Andrews, Gentzkow and Shapiro, 2017)."""
        return self._sensitivity() / (1 if self._labels.has_rows else len(self._labels.index) ** 0.5)

    def _sensitivity(self) -> Array:
        (p, q), xp = self._jacobian.shape[-2:], namespace(self.cov)
        free, root = (self._se > 0) | xp.isnan(self._se), self._weight_root
        factored = qr.factor((self._jacobian @ root.mT).reshape(-1, p, q), free.reshape(-1, p))
        return nan_unless(self._usable, -factored.pseudo_inverse.reshape(self._jacobian.shape) @ root)

    @float64
    def delta(self, function: Callable[[Pytree], Pytree]) -> Delta:
        """Estimates and standard errors of `function(theta)`, which returns a number, an array or a dict of them.

        Args:
            function: Of `theta`, written with `jax.numpy`.

        Returns:
            A `Delta`.
        """
        flat, form = flat_function(function, self._form)
        if self._is_batch():
            return jax.vmap(lambda one: one.delta(function))(self)
        value, slopes = (x if is_traced(x) else np.asarray(x) for x in with_slopes(flat, self._theta))
        return Delta(value, slopes.T @ self.cov @ slopes, form)

    @property
    def _usable(self) -> Array:
        return namespace(self._status).asarray(usable(self._status))

    __maketables_stat__ = maketables.statistic
    __maketables_depvar__ = property(maketables.response)
    __maketables_fixef_string__ = property(maketables.effects)
    __maketables_stat_labels__ = maketables.LABELS
    _setting = fit_summary.setting
    _summary = fit_summary.summary
    _overidentification = fit_summary.overidentification
    _bound_note = fit_summary.bound_note
    _notes = fit_summary.notes


def _of_each(fits: Fit, function: Callable[[Fit], Array]) -> Array:
    if is_traced(fits):
        return jax.vmap(function)(fits)
    return np.array([function(take(fits, i)) for i in range(len(fits.cov))])


def report_fit(full: FullSample, cov: Array | None = None, errors: str = "", minima: Minima | None = None) -> Fit:
    """`cov` takes the place of the usual one, and `errors` says how it was found."""
    problem, estimate, ok = full.problem, full.estimate, full.ok
    estimation, parts, root = full.estimation, estimate.parts, estimate.solution.weight_root
    lower, upper, n = estimation.lower, estimation.upper, full.raw.shape[1]
    labels = problem.model.labels if full.part is None else problem.model.labels.part(full.part)
    noise, has_rows = problem.model.noise(n), labels.has_rows
    unweighted = problem.options.unweighted if estimation.steps == 1 else 0
    return Fit(
        _theta=nan_unless(ok, parts.theta),
        cov=nan_unless(ok, noise * (estimate.cov if cov is None else cov)),
        lam=nan_unless(ok, parts.lam if has_rows else parts.lam * n**0.5),
        probabilities=nan_unless(ok, diagnostics.implied_probabilities(full) if has_rows else np.zeros(0)),
        criterion=nan_unless(ok, parts.criterion / noise),
        bandwidth=problem.bandwidth,
        moments=nan_unless(ok, full.raw.T if has_rows else full.raw.sum(axis=1)[None] / n**0.5),
        iterations=estimate.solution.iterations,
        _half_width=namespace(problem.half_width).asarray(problem.half_width, dtype=float),
        _on_bound=(lower < upper) & ((parts.theta <= lower) | (parts.theta >= upper)),
        _status=estimate.status,
        _jacobian=parts.jacobian,
        _weight_root=whiten_moments(n * parts.omega, n * parts.jacobian, parts.theta).factor
        if root is None
        else root[0],
        _omega=parts.omega,
        _minima=minima,
        _noise=noise,
        _errors=errors,
        _fixed=len(problem.options.fixed) - estimation.sample.dependent - unweighted,
        _loglike=nan_unless(ok, diagnostics.loglike(full)) if estimation.moments.kind == "loglike" else None,
        _source=full if full.part is None else None,
        _labels=dataclasses.replace(labels, notes=labels.notes + full.notes),
        _method=problem.options.method,
    )
