"""The report of the score tests."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gelkit._arrays import Array, namespace, nan_unless
from gelkit._calibration.series import Series
from gelkit._model.labels import Labels
from gelkit._nulls.distribution import WHOLE, NullDistribution
from gelkit._nulls.functionals import Functional
from gelkit._precision import float64, in_float64
from gelkit._report import wording
from gelkit._report.fit import Fit
from gelkit._report.panels import Panel
from gelkit._report.path_report import PathReport
from gelkit._report.regression_scan import mean_panel
from gelkit._report.report import STARS, TestResult
from gelkit._report.result import pytree, static, transient
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._report.verdicts import Decisions, Judged
from gelkit._solvers.status import CONVERGED, SINGULAR
from gelkit._stability.outcome import Statistic
from gelkit._stability.score_tests import Scores, Whitened, fluctuation
from gelkit._stability.splits import Splits
from gelkit._types import Selection

if TYPE_CHECKING:
    import pandas

REMEDY = "Some score does not vary on one side. Try a larger trim, or leave its parameter out of `changing`."


@pytree
class ScoreTests(Judged, PathReport):
    """Tests of constant parameters from the full-sample fit alone.

    `path("lm")` has one value for each split; the paths of "l_c" and "l_w" have one for each row.

    Attributes:
        fit: The full-sample fit.
        status: (S,) codes of `Status`.

    Examples:
        >>> okun = gk.Model.from_formula("diff(unemp) ~ diff(log(realgdp))", gk.datasets.load("us_macro"))
        >>> print(f"{gk.score_tests(okun).alone('Intercept').test('l_c').pvalue:.3f}")
        0.202
    """

    _TITLES: ClassVar = {"lm": "LM", "l_c": "L_C", "l_w": "L_W"}

    fit: Fit
    status: np.ndarray
    _paths: dict[str, Array]
    _scores: Scores
    _statistics: tuple[Statistic, ...] = static()
    _splits: Splits = static()
    _changing: tuple[int, ...] = static()
    _null: str = static()
    _labels: Labels = static()
    _decisions: Decisions | None = transient()

    @float64
    def alone(self, parameter: Selection) -> ScoreTests:
        """The same tests for one parameter, or a list, by name or position. Nothing is refitted."""
        changing = tuple(sorted(self._labels.parameters.positions(parameter, "alone")))
        return self._for(changing, Whitened.of(self._scores))

    def _for(self, changing: tuple[int, ...], scores: Whitened) -> ScoreTests:
        decisions = (
            dataclasses.replace(self._decisions, changing=changing) if isinstance(self._decisions, Series) else None
        )
        return dataclasses.replace(self, _decisions=decisions, **fields_for(scores, self._splits, changing))

    def individual(self) -> pandas.DataFrame:
        """One row for each parameter: its own L_C, L_W and sup-LM, with their p-values."""
        import pandas

        self._require_single()
        rows = [
            {key + suffix: getattr(test, field) for key, test in tests.items() for suffix, field in _COLUMNS.items()}
            for tests in self._each_alone()
        ]
        return pandas.DataFrame(rows, index=pandas.Index(self.fit.names, name="parameter"))

    @in_float64
    def _each_alone(self) -> list[dict[str, TestResult]]:
        scores = Whitened.of(self._scores)
        reports = (self._for((k,), scores) for k in range(len(self.fit.names)))
        return [{"l_c": one.test("l_c"), "l_w": one.test("l_w"), "sup_lm": one.test("lm")} for one in reports]

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        return super()._offered() | {"l_c": (None,), "l_w": (None,)}

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        if name == "lm":
            return super()._test(name, functional)
        path, df = self._paths[name], len(self._changing)
        xp = namespace(path)
        missing = xp.isnan(path)
        statistic = nan_unless(~missing.all(axis=-1), xp.where(missing, 0.0, path).mean(axis=-1))
        limit = (
            NullDistribution("nyblom", None, df, WHOLE)
            if name == "l_c"
            else NullDistribution("bridge", "ave", df, WHOLE)
        )
        # V* is singular by construction in the first r - 1 rows and the last r.
        return self._result(name, None, statistic, limit, None, missing[..., df - 1 : -df].sum(axis=-1))

    @property
    def _is_searched(self) -> bool:
        return len(self._splits) > 1

    def _summary_with(self, instead: str) -> Summary:
        title = Heading(f"Score tests (Hansen, 1990), after {self.fit._method.title}")
        if not self.ok.any():
            return self._nothing_left(title, REMEDY)
        used = int(np.isfinite(self._paths["l_w"]).sum())
        rows = [
            [name, *(f"{wording.statistic(test.statistic)} ({test._printed_pvalue})" for test in tests.values())]
            for name, tests in zip(self.fit.names, self._each_alone(), strict=True)
        ]
        return Summary(
            Heading(self._question(self._changing)),
            instead or self._finding(),
            title,
            f"{self.fit._setting()} {self._search()} L_C and L_W look for parameters that drift, and need no trim. L_W "
            f"gives the ends more weight; it sums over the {used:,} rows where the variance has full rank. {STARS}",
            *self._section("", list(self.names), "constant parameters")[1:],
            Table(["each alone (p-value)", "L_C", "L_W", "sup-LM"], rows),
            Notes(self.fit._notes() + self._split_notes(REMEDY) + ([] if instead else self._wild_notes())),
        )

    def _panels(self, names: tuple[str, ...], everything: bool) -> list[Panel]:
        panels = self._verdict_panels([]) if everything else []
        panels += (
            [self._path_panel("Hansen's LM for a break at each date", ["lm"])] if "lm" in names and not panels else []
        )
        shown = [name for name in names if name != "lm"][: 1 if everything else None]
        panels += [mean_panel(self.test(name), self._TITLES[name], self._paths[name]) for name in shown]
        for k, name in enumerate(self.fit.names if everything and len(self.fit.names) > 1 else ()):
            panels.append(dataclasses.replace(self.alone(k)._path_panel(f"{name} alone", ["lm"]), minor=True))
        return panels


_COLUMNS = {"": "statistic", "_pvalue": "pvalue"}


def fields_for(scores: Whitened, splits: Splits, changing: tuple[int, ...]) -> dict[str, Any]:
    found = fluctuation(scores, changing)
    lm = found.lm[splits.values - 1]
    return {
        "status": namespace(lm).where(namespace(lm).isnan(lm), SINGULAR, CONVERGED),
        "_paths": {"lm": lm, "l_c": found.squares, "l_w": found.lm},
        "_statistics": (Statistic("lm", "bridge", len(changing)),),
        "_changing": changing,
    }
