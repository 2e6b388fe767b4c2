"""The five verbs that every family of tests answers to."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, unknown
from gelkit._model.labels import Labels
from gelkit._nulls.functionals import Functional, parse_functional
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.result import Frozen, Result, pytree, static
from gelkit._report.summary import Table
from gelkit._types import Count, Label, Real

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STARS = "Stars mark rejection at 10% (*), 5% (**) and 1% (***)."


@pytree
class TestResult(Frozen):
    """One test.

    Attributes:
        name: Its name in the report.
        functional: How the path became a statistic; None for a test with no such choice.
        statistic: Its value.
        pvalue: From the null distribution that the report was asked for.
        asymptotic_pvalue: From the limit distribution; NaN for a test that has none.
        df: Degrees of freedom, or None.
        critical_values: A dict with the keys 0.10, 0.05 and 0.01.
        split: The number of rows before the path's peak, or before the window tested; None if there is no such place.
        n_failed: How many splits, windows or draws failed and were left out.
        null: How a verdict's p-value was found; None for other tests.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> test = gk.break_scan(nile, "twostep").test("wald", "sup")
        >>> print(f"{test.statistic:.1f} against {test.critical_values[0.05]:.2f}", test.split, test.date)
        73.0 against 8.86 28 1898
    """

    __test__ = False  # for pytest, in code that imports this class

    statistic: Real
    pvalue: Real
    asymptotic_pvalue: Real
    _critical: Array
    split: Count | None
    n_failed: Count
    name: str = static()
    functional: Functional | None = static()
    df: int | None = static()
    _labels: Labels = static()
    _resolution: float = static(default=0.0)
    null: str | None = static(default=None)

    @property
    @float64
    def critical_values(self) -> dict[float, float]:
        """A dict from the levels 0.10, 0.05 and 0.01 to the statistic's critical values."""
        return {level: self._critical[..., i][()] for i, level in enumerate(wording.LEVELS)}

    @property
    def date(self) -> Label:
        """The label of the last row before the split; None while traced, and if no row is before it."""
        if self.split is None or is_traced(self.split) or np.all(self.split == 0):
            return None
        return self._labels.at(np.asarray(self.split) - 1)

    @property
    def _printed_pvalue(self) -> str:
        return wording.pvalue(self.pvalue, self._resolution)

    @property
    def _title(self) -> str:
        return f"{self.functional}-{self.name}" if self.functional and self.null is None else self.name

    def __repr__(self) -> str:
        title = self._title
        if not isinstance(self.statistic, float):
            return f"<gelkit.TestResult: {title}, traced or batched>"
        parts = [f"statistic {wording.statistic(self.statistic)}", f"p-value {self._printed_pvalue}"]
        parts += [f"df {self.df}"] * (self.df is not None)
        parts += [f"at {self._labels.boundary(self.split)}"] if self.split else []
        parts += [f"{self.n_failed} failed"] * bool(self.n_failed)
        return f"<gelkit.TestResult: {title}, {', '.join(parts)}>"


class Report(Result):
    """A family of tests."""

    @float64
    def test(self, name: str | None = None, functional: Functional | None = None) -> TestResult:
        """One of the tests.

        Args:
            name: One of `names`; by default the first.
            functional: How a path over the splits becomes one statistic: "sup" (the default) takes its peak, "ave" its
                mean, and "exp" or `Exp(c)` an exponential mean. A test that is a single number takes none.

        Returns:
            A `TestResult`.
        """
        name = self._known(name)
        if self._offered()[name] != (None,):
            functional = parse_functional("sup" if functional is None else functional)
        elif functional is not None:
            raise InputError(f"The test {name!r} is a single number, so a functional does not apply. Leave it out.")
        return self._test(name, functional)

    @float64
    def path(self, name: str | None = None) -> np.ndarray:
        """The values behind a test, one for each split or window; NaN where a fit failed."""
        return self._path(self._known(name))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the tests."""
        return tuple(self._offered())

    def to_frame(self) -> pandas.DataFrame:
        """One row for each test."""
        import pandas

        self._require_single()
        fields = ("name", "functional", "statistic", "pvalue", "df", "split", "date", "n_failed", "asymptotic_pvalue")
        return pandas.DataFrame(
            {field: getattr(test, field) for field in fields}
            | {f"critical_{round(100 * level)}": value for level, value in test.critical_values.items()}
            for test in self._tests()
        )

    def plot(self, name: str | Iterable[str] | None = None, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw the report.

        Args:
            name: The tests whose paths to draw. By default a scan draws its verdict and its estimates.
            ax: Matplotlib axes for the main panel, or a list for several. By default a new figure is made.

        Returns:
            The figure.
        """
        from gelkit._report.drawing import draw

        self._require_single()
        names = (
            self.names if name is None else [self._known(one) for one in ([name] if isinstance(name, str) else name)]
        )
        return draw(self._panels(tuple(names), everything=name is None), ax)

    def _offered(self) -> dict[str, tuple[Functional | None, ...]]:
        """Each test's name, with the functionals that tables show."""
        raise NotImplementedError

    def _test(self, name: str, functional: Functional | None) -> TestResult:
        raise NotImplementedError

    def _path(self, name: str) -> Array:
        raise NotImplementedError

    def _panels(self, names: tuple[str, ...], everything: bool) -> list:
        raise NotImplementedError

    def _why_absent(self, name: str) -> str:
        return ""

    def _known(self, name: Any) -> str:
        if name is None:
            return self.names[0]
        if name not in self.names:
            raise InputError(f"{unknown('test', name, self.names)} {self._why_absent(name)}".strip())
        return name

    def _tests(self, names: Any = None) -> list[TestResult]:
        return [self.test(name, functional) for name in names or self.names for functional in self._offered()[name]]


def tests_table(
    tests: list[TestResult], titles: dict[str, str], asymptotic: bool = False, unreliable: Container[str] = ()
) -> Table:
    def cells(test: TestResult) -> dict[str, str]:
        title = titles[test.name]
        return {
            "": f"{test.functional}-{title}"
            if test.functional and len(tests) > len({t.name for t in tests})
            else title,
            "statistic": wording.statistic(test.statistic),
            "5% critical": wording.statistic(test.critical_values[0.05]),
            "p-value    ": f"{test._printed_pvalue} {'(!)' if test.name in unreliable else wording.stars(test.pvalue)}",
            "asymptotic p": wording.pvalue(test.asymptotic_pvalue) if asymptotic else "",
            "peak": test._labels.boundary(test.split) if test.functional == "sup" and test.split else "",
        }

    rows = [cells(test) for test in tests]
    header = [key for key in rows[0] if any(row[key] for row in rows)]
    return Table(header, [[row[key] for key in header] for row in rows])
