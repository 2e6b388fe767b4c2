"""The report of a parameter path."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._nulls import quadratic
from gelkit._nulls.functionals import Functional
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Curve, Level, Panel
from gelkit._report.report import STARS, Report, TestResult, tests_table
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._stability.parameter_path import SIZES, qll_weights

if TYPE_CHECKING:
    import pandas


@functools.cache
def _log_tail(df: int) -> tuple[np.ndarray, np.ndarray]:
    """Of minus qLL, on a grid that reaches a chance of 1e-300."""
    x = np.linspace(0.01, (12 * df + 1400) ** 0.5, 1500) ** 2
    return x, np.minimum.accumulate(np.nan_to_num(quadratic.log_sf(x, qll_weights(), df)))


@pytree
class ParameterPath(Report):
    """Parameters that may drift, at each date; and the test "qll" that they do not.

    Attributes:
        theta, se: (T, p), flat. Bands from `se` cover on average over the dates, not at each one.
        weights: Of random walks whose changes add up to 0, 5, ..., 50 full-sample standard errors.
        fit: The full-sample fit.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> path = gk.parameter_path(nile)
        >>> print(path.theta.shape, path.test("qll").pvalue < 0.05)
        (100, 1) True
    """

    theta: np.ndarray
    se: np.ndarray
    weights: np.ndarray
    _qll: Array
    fit: Fit
    _changing: tuple[int, ...] = static()

    @property
    def dates(self) -> pandas.Index | np.ndarray:
        """(T,) each row's label."""
        return self.fit._labels.at(np.arange(self.fit.nobs))

    def path_frame(self) -> pandas.DataFrame:
        """One row for each date."""
        import pandas

        self._require_single()
        columns: dict[str, Array] = {}
        for k, name in enumerate(self.fit.names):
            columns |= {f"{name} estimate": self.theta[:, k], f"{name} se": self.se[:, k]}
        return pandas.DataFrame(columns, index=pandas.Index(self.dates, name="date"))

    def _is_batch(self) -> bool:
        return np.ndim(self._qll) > 0

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return {"qll": (None,)}

    def _path(self, name: str) -> Array:
        return self.theta

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        df, xp = len(self._changing), namespace(self._qll)
        x, log_tail = _log_tail(df)
        pvalue = xp.maximum(xp.exp(xp.interp(-self._qll, x, log_tail)), quadratic.SMALLEST)
        critical = -np.interp(-np.log(wording.LEVELS), -log_tail, x)
        return TestResult(self._qll, pvalue, pvalue, critical, None, np.int64(0), name, None, df, self.fit._labels)

    def _summary(self) -> Summary:
        test, labels = self.test(), self.fit._labels
        names = [self.fit.names[k] for k in self._changing]

        def at(k: int, row: Any) -> str:
            return f"{wording.number(self.theta[row, k], 4)} ({labels.text(row)})"

        rows = [
            [name, wording.number(self.fit._theta[k], 4), *(at(k, f(self.theta[:, k])) for f in (np.argmin, np.argmax))]
            for k, name in zip(self._changing, names, strict=True)
        ]
        notes = self.fit._notes()
        if self.weights[len(SIZES) - 2 :].sum() > 0.5:
            notes.append("The change is too large for this method, which is built around one fit. Try multiple_breaks.")
        return Summary(
            Heading(f"Parameter path, after {self.fit._method.title}"),
            f"{self.fit._setting()} {STARS}",
            Heading(f"Did {wording.listing(names)} drift?"),
            f"qLL (df {test.df}) {wording.verdict(test.pvalue)}; it rejects when it is far below zero. Constant "
            f"parameters have a weight of {self.weights[0]:.0%} in the path.",
            tests_table([test], {"qll": "qLL"}),
            Table(["", "full sample", "lowest", "highest"], rows),
            Notes(notes),
        )

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        return [
            Panel(
                self.fit.names[k],
                self.fit._labels,
                np.arange(self.fit.nobs),
                [Curve("path, with 95% band", self.theta[:, k], 1.96 * self.se[:, k])],
                [Level("full sample", self.fit._theta[k])],
                minor=len(self._changing) > 1,
            )
            for k in self._changing
        ]
