"""The report of a confidence set on a grid."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Literal

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError, choose
from gelkit._estimation.options import Method
from gelkit._model.labels import Labels
from gelkit._nulls import chisquare
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.result import Result, pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._sums.batching import in_blocks
from gelkit._sums.omega import TwoWay
from gelkit._types import Parameter

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Test = Literal["s", "k", "clr", "ar"]
_TESTS: tuple[Test, ...] = ("s", "k", "clr")


@pytree
class ConfidenceSet(Result):
    """The points of a grid that "s", "k" and "clr" do not reject. Arrays have an axis for each of its parameters.

    Linear IV also has "ar", if the grid has every endogenous regressor. It is flat along any other axis.

    Attributes:
        grid: The values along each axis.
        level: The confidence level.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> found = gk.confidence_set(nile, grid={"Intercept": np.arange(800, 1000, 5)})
        >>> print(found.intervals("s"), found.reaches_edge("s"))
        [[890. 950.]] False
    """

    _values: Array
    grid: tuple[np.ndarray, ...]
    _gridded: tuple[int, ...] = static()
    _df: tuple[int, int] = static()
    level: float = static()
    _method: Method = static()
    _labels: Labels = static()
    _ar: Array | None = None
    _ar_df: int = static(default=0)
    _endogenous: tuple[int, ...] = static(default=())

    @property
    def _tests(self) -> tuple[Test, ...]:
        return _TESTS if self._ar is None else (*_TESTS, "ar")

    def _chosen(self, test: Test) -> str:
        if test == "ar" and self._ar is None:
            raise InputError(
                "The 'ar' set is for linear IV on known data, with every endogenous regressor in the grid."
            )
        return choose("test", test, self._tests)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the grid's parameters, one for each axis."""
        return tuple(self._labels.parameters.names[k] for k in self._gridded)

    @float64
    def statistic(self, test: Test = "s") -> np.ndarray:
        """The test's statistic at each point, shaped like the grid."""
        if self._chosen(test) == "ar":
            assert self._ar is not None
            return self._ar
        if test != "clr":
            return self._values[..., _TESTS.index(test)]
        xp, (s, k, strength) = namespace(self._values), (self._values[..., i] for i in range(3))
        gap = xp.maximum(s, k) - strength
        root = xp.sqrt(gap**2 + 4 * k * strength)
        return xp.where(xp.isinf(s), s, xp.where(gap >= 0, (gap + root) / 2, 2 * k * strength / (root - gap)))

    @float64
    def pvalue(self, test: Test = "s") -> np.ndarray:
        """The test's p-value at each point, shaped like the grid."""
        if self._chosen(test) == "ar":
            return chisquare.sf(self._ar, self._ar_df)
        if test != "clr":
            return chisquare.sf(self.statistic(test), self._df[_TESTS.index(test)])
        return self._clr_pvalue

    @functools.cached_property
    def _clr_pvalue(self) -> Array:
        def law(values: tuple[Array, Array]) -> Array:
            return chisquare.conditional_lr_sf(*values, self._df[1], self._df[0] - self._df[1])

        statistic = self.statistic("clr")
        return in_blocks(law, (statistic.ravel(), self._values[..., 2].ravel()), 800).reshape(statistic.shape)

    @float64
    def contains(self, test: Test = "s") -> np.ndarray:
        """Whether each point is in the set, shaped like the grid. A point that could not be tested is counted in."""
        return ~(self.pvalue(test) <= 1 - self.level)

    def pieces(self, test: Test = "s") -> int:
        """The number of separate parts; zero if the set is empty on this grid."""
        from scipy.ndimage import label

        self._require_single()
        return label(self.contains(test), np.ones((3,) * len(self.grid)))[1]

    def reaches_edge(self, test: Test = "s") -> bool:
        """Whether the set touches the grid's edge. If so it goes on beyond the grid, perhaps without end."""
        self._require_single()
        return any(self.contains(test).take([0, -1], axis).any() for axis in self._axes(test))

    def _axes(self, test: str) -> list[int]:
        """Those that the test says something of."""
        return [axis for axis, k in enumerate(self._gridded) if test != "ar" or k in self._endogenous]

    def intervals(self, test: Test = "s", parameter: Parameter | None = None) -> np.ndarray:
        """(n, 2) the first and last grid values of each piece of the set's projection on one parameter."""
        self._require_single()
        parameter = self.names[self._axes(self._chosen(test))[0]] if parameter is None else parameter
        axis = self.names.index(choose("parameter", parameter, self.names))
        inside = np.moveaxis(self.contains(test), axis, 0).reshape(len(self.grid[axis]), -1).any(axis=1)
        edges = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]]))).reshape(-1, 2)
        return self.grid[axis][edges - np.arange(2)]

    def to_frame(self) -> pandas.DataFrame:
        """One row for each point."""
        import pandas

        self._require_single()
        columns: dict[str, Array] = {}
        for test in self._tests:
            arrays = {
                test: self.statistic(test),
                f"{test}_pvalue": self.pvalue(test),
                f"in_{test}": self.contains(test),
            }
            columns |= {name: x.ravel() for name, x in arrays.items()}
        return pandas.DataFrame(columns, index=pandas.MultiIndex.from_product(self.grid, names=self.names))

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """The p-values along one parameter, or the sets in the plane of two."""
        from gelkit._report.drawing import draw_sets

        self._require_single()
        if len(self.grid) > 2 or min(map(len, self.grid)) < 2:
            raise InputError("A plot needs a grid of one or two parameters, each with several values. Use intervals().")
        pvalues = {test.upper(): self.pvalue(test) for test in self._tests}
        return draw_sets(self.names, self.grid, pvalues, self.level, ax)

    def _is_batch(self) -> bool:
        return np.ndim(self._values) > len(self.grid) + 1

    def _failure_note(self) -> str:
        failed = wording.count(int(np.isnan(self._values).any(axis=-1).sum()), "point")
        others = ", or the other parameters have no estimate" * (len(self.names) < len(self._labels.parameters))
        two_way = " Two-way clusters can cause that; try one way." * (self._method.covariance == TwoWay())
        return (
            f"{failed} of the grid could not be tested: there the moments are not finite, or their covariance has no "
            f"inverse{others}. Such points are kept in the sets.{two_way}"
        )

    def _shape(self, test: Test) -> str:
        pieces = self.pieces(test)
        shape = "empty" if pieces == 0 else "one piece" if pieces == 1 else f"{pieces} pieces"
        return shape + ", reaches the grid's edge" * self.reaches_edge(test)

    def _summary(self) -> Summary:
        def extent(test: Test, name: str) -> str:
            if self.names.index(name) not in self._axes(test):
                return ""
            return " and ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.intervals(test, name)) or "none"

        rows = [[test.upper(), self._shape(test), *(extent(test, name) for name in self.names)] for test in self._tests]
        others = [name for name in self._labels.parameters.names if name not in self.names]
        notes = [*self._labels.notes, *[self._failure_note()] * bool(np.isnan(self._values).any())]
        if not self.pieces("s"):
            notes.append("The S set is empty: the moments fail at every point, or the grid misses the set.")
        if self._ar is not None and not self.pieces("ar"):
            notes.append("The AR set is empty: the instruments disagree with one another, by chance or otherwise.")
        if self._ar is not None and self._method.allows_dependence:
            notes.append("With HAC, or with only a few dozen clusters, the AR set is often too short. Prefer CLR then.")
        if self.pieces("k") > 1:
            notes.append("K is also zero at the criterion's maxima, so a piece that S rejects is spurious.")
        if any(map(self.reaches_edge, self._tests)):
            notes.append("A set that reaches the edge goes on beyond it. Under weak identification it may be endless.")
        if others:
            named = wording.listing(others) if len(others) <= 5 else f"the other {len(others)} parameters"
            notes.append(f"S, K and CLR hold only if {named}, estimated at each point, are well identified.")
        spans = (
            f"{name} at {len(x)} values in [{x[0]:.4g}, {x[-1]:.4g}]"
            for name, x in zip(self.names, self.grid, strict=True)
        )
        return Summary(
            Heading(f"{self.level:.0%} confidence sets robust to weak identification, by {self._method.title}"),
            f"{wording.sample(self._labels)} The grid has {', '.join(spans)}. S tests all the moments (df "
            f"{self._df[0]}); K tests only the directions that the parameters move (df {self._df[1]}). "
            "CLR weighs the two by the strength of identification, and usually has the most power."
            + " AR is Anderson and Rubin's test in Wald form, with the exogenous regressors partialled out."
            * (self._ar is not None),
            Table(["", "shape", *self.names], rows),
            Notes(notes),
        )
