"""The result of a fit."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._arrays import Array, blank, float64, is_traced, namespace
from gelkit._errors import choose, probability
from gelkit._estimation.diagnostics import implied_probabilities, serial_correlation
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.options import Method
from gelkit._model.labels import Labels
from gelkit._nulls import chisquare
from gelkit._report import wording
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._solvers.status import Status, usable

if TYPE_CHECKING:
    import pandas


@pytree
class Fit(Result):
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
    _labels: Labels = static()
    _method: Method = static()

    @property
    @float64
    def theta(self) -> Any:
        """The estimates, shaped like `start`."""
        return self._labels.parameters.unflatten(self._theta)

    @property
    @float64
    def se(self) -> Any:
        """Their standard errors, shaped like `start`."""
        return self._labels.parameters.unflatten(self._se)

    @property
    def _se(self) -> Array:
        return namespace(self.cov).diagonal(self.cov, axis1=-2, axis2=-1) ** 0.5

    @property
    def names(self) -> tuple[str, ...]:
        return self._labels.parameters.names

    @property
    def nobs(self) -> int:
        return len(self._labels.index)

    @property
    def df(self) -> int:
        """Of the over-identification test."""
        return len(self._labels.moments) - len(self.names)

    @property
    @float64
    def pvalue(self) -> Array:
        """Of the over-identification test. NaN if df is zero, and for one-step GMM, whose J is not chi-squared."""
        if self.df == 0 or self._method.name == "onestep":
            return np.full(np.shape(self.criterion), np.nan)[()]
        return chisquare.sf(self.criterion, self.df)[()]

    @property
    def smooth(self) -> Any:
        """K."""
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
        """(p, 2) lower and upper limits, in flat order."""
        choose("kind of interval", kind, ["wald"])
        margin = NormalDist().inv_cdf((1 + probability("level", level)) / 2) * self._se
        return namespace(margin).stack([self._theta - margin, self._theta + margin], axis=-1)

    @float64
    def to_frame(self) -> "pandas.DataFrame":
        """One row for each parameter, with its 95% interval."""
        import pandas

        self._require_single()
        return pandas.DataFrame(self._columns(), index=pandas.Index(self.names, name="parameter"))

    def _columns(self) -> dict[str, Array]:
        z = self._theta / self._se
        lower, upper = self.conf_int().T
        pvalue = chisquare.sf(z**2, 1)
        return {"estimate": self._theta, "se": self._se, "z": z, "pvalue": pvalue, "lower": lower, "upper": upper}

    def _is_batch(self) -> bool:
        return np.ndim(self._status) > 0

    def _setting(self) -> str:
        return f"{wording.sample(self._labels)} {wording.covariance(self._method, self._half_width, self.bandwidth)}"

    def _summary(self) -> Summary:
        title = Heading(f"Fit by {self._method.title}")
        if not self.ok:
            return Summary(title, f"The fit failed: {self.status}. Run it outside JAX's transformations for advice.")
        rows = [
            [name, *map(wording.number, (theta, se)), f"{z:.2f}", wording.pvalue(p), *map(wording.number, limits)]
            for name, theta, se, z, p, *limits in zip(self.names, *self._columns().values(), strict=True)
        ]
        return Summary(
            title,
            f"{self._setting()} Status: {self.status}, after {wording.count(int(self.iterations), 'iteration')}.",
            Table(["", "estimate", "std. error", "z", "p-value", "95% from", "to"], rows),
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
    inputs, parts = problem.inputs, estimate.parts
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
        _on_bound=(inputs.lower < inputs.upper) & ((parts.theta <= inputs.lower) | (parts.theta >= inputs.upper)),
        _status=estimate.status,
        _labels=problem.model.labels,
        _method=problem.options.method,
    )
