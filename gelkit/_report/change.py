"""What changed at a break, and by how much."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gelkit._arrays import Array
from gelkit._calibration import spread
from gelkit._calibration.selection import Selection, holm
from gelkit._errors import InputError, probability
from gelkit._model.labels import Labels
from gelkit._model.moments import with_slopes
from gelkit._model.parameters import Parameters
from gelkit._nulls import chisquare
from gelkit._nulls.distribution import NullDistribution
from gelkit._precision import float64
from gelkit._report import wording
from gelkit._report.estimates import Estimates, flat_function
from gelkit._report.panels import Curve, Panel
from gelkit._report.result import pytree, static
from gelkit._report.summary import Heading, Notes, Summary, Table
from gelkit._solvers.status import AT_BOUND
from gelkit._stability.sides import Pair
from gelkit._stability.splits import Splits
from gelkit._types import Label, Pytree

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 5
_RUNS = 30  # of rows, each of which is one dot in a plot


@pytree
class Change(Estimates):
    """The parameters after a break less those before it; or the same for a function of them.

    Attributes:
        cov: Of the change, from the joint covariance of both sides. Like `se`, it takes the date as known.
        split: The number of rows, or of a panel's periods, before the break.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> change = gk.break_scan(nile, "twostep").change()
        >>> print(change.date, change.before.round(), change.after.round())
        1898 [1098.] [850.]
    """

    _theta: Array
    cov: np.ndarray
    split: int
    _levels: Array  # (2, m) before and after
    _gradients: Array  # (m, 2p) of the change, in the parameters of both sides
    _pair: Pair
    _selection: Selection | None  # None at a known date
    _verdict_pvalue: float
    _response: Array | None  # (2, n) a regression's, and its fitted values, as means over the blocks
    _output: Parameters = static()
    _changing: tuple[int, ...] = static()
    _splits: Splits = static()
    _labels: Labels = static()
    _clusters: int = static()  # of a panel; else zero
    _is_over_time: bool = static()  # whether the noise is judged from its path, as all but independent clusters' is
    _is_function: bool = static(default=False)
    _cautions: tuple[str, ...] = static(default=())

    @classmethod
    def _of(cls, pair: Pair, changing: tuple[int, ...], labels: Labels, **fields: Any) -> Change:
        chosen = np.eye(pair.theta.shape[1])[list(changing)]
        output = Parameters.of(np.zeros(len(changing)), [labels.parameters.names[k] for k in changing])
        target = _target(pair, pair.theta @ chosen.T, [chosen, chosen])
        return cls(**target, _pair=pair, _output=output, _changing=changing, _labels=labels, **fields)

    @property
    def _form(self) -> Parameters:
        return self._output

    @property
    @float64
    def estimate(self) -> Pytree:
        """(r,) the estimate after the break less that before it. After `delta`, shaped as its function returns it."""
        return self._output.unflatten(self._theta)

    @property
    def before(self) -> Pytree:
        """The estimate before the break, shaped like `estimate`."""
        return self._output.unflatten(self._levels[..., 0, :])

    @property
    def after(self) -> Pytree:
        """The estimate after the break, shaped like `estimate`."""
        return self._output.unflatten(self._levels[..., 1, :])

    @property
    def date(self) -> Label:
        """The label of the old regime's last row."""
        return self._labels.at(np.asarray(self.split) - 1)

    @float64
    def delta(self, function: Callable[[Pytree], Pytree]) -> Change:
        """The same for `function(after) - function(before)`. The function takes all of theta, as in `Fit.delta`."""
        self._require_single()
        flat, form = flat_function(function, self._labels.parameters)
        values, slopes = zip(*(with_slopes(flat, theta) for theta in self._pair.theta), strict=True)
        if not np.isfinite(values).all():
            raise InputError(f"The function is not finite on both sides of the break: it gives {np.array(values)}.")
        target = _target(self._pair, np.array(values), [np.asarray(one).T for one in slopes])
        return dataclasses.replace(self, **target, _output=form, _is_function=True)

    @float64
    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """(r, 2) limits that allow for the search and, if the verdict rejects at 5%, for that.

        At a known date they are the usual ones, and for a large break they come near those.
        """
        self._require_single()
        if self._selection is None:
            return super().conf_int(level)
        level, limits = probability("level", level), np.zeros((len(self._theta), 2))
        for i in np.flatnonzero(self._se > 0):
            limits[i] = self._selection.limits(self._direction(i), level, self._sup)
        return self._theta[:, None] + limits * self._deviations[:, None]

    @property
    @float64
    def pvalues(self) -> np.ndarray:
        """(r,) the p-value of no change in each. They allow for the search, and for there being several."""
        self._require_single()
        varies = np.flatnonzero(self._se > 0)
        found = np.full(len(self._theta), np.nan)
        if self._selection is None:
            found[varies] = holm(chisquare.sf((self._theta[varies] / self._se[varies]) ** 2, 1), len(varies))
            return found
        ratios = self._theta[varies] / self._deviations[varies]
        alone = [self._selection.pvalue(self._direction(i), t, self._sup) for i, t in zip(varies, ratios, strict=True)]
        # The verdict tests that none changed. If one did, there is one null fewer that can be true.
        found[varies] = np.maximum(holm(np.array(alone), len(varies) - (not self._is_function)), self._verdict_pvalue)
        return found

    @property
    def _sup(self) -> NullDistribution:
        return NullDistribution("bridge", "sup", 1, self._splits.support("asymptotic"))

    @functools.cached_property
    def _deviations(self) -> np.ndarray:
        """(m,) the standard errors, or more where the sample is short or its scores are dependent."""
        found, count = self._se, self._clusters
        if count:
            found = found * count / (count - 1) * spread.student_factor(count - 1)
        if self._is_over_time:
            found = np.maximum(found, [spread.over_time(self._pair, gradient) for gradient in self._gradients])
        return found

    def _direction(self, i: int | np.intp) -> np.ndarray:
        """(r,) how the change in the parameters goes with one such deviation of estimate i."""
        before, after = (self._pair.cov @ self._gradients[i]).reshape(2, -1)[:, list(self._changing)]
        return (after - before) / self.cov[i, i] * self._deviations[i]

    def _columns(self) -> dict[str, Array]:
        (before, after), (lower, upper) = self._levels, self.conf_int().T
        levels = {"before": before, "after": after}
        return levels | {
            "estimate": self._theta,
            "se": self._se,
            "pvalue": self.pvalues,
            "lower": lower,
            "upper": upper,
        }

    def _finding(self) -> str:
        """Which moved, and from what to what."""
        pvalues = np.nan_to_num(self.pvalues, nan=1.0)
        order = np.argsort(-np.abs(self._theta) / np.where(self._se > 0, self._deviations, np.inf))
        moved = order[pvalues[order] <= 0.05]

        def move(i: int) -> str:
            before, after = (wording.number(x, 4) for x in self._levels[:, i])
            return f"{self.names[i]} from {before} to {after}"

        if not len(moved):
            return f"No one estimate's move can be told from chance; the plainest is that of {move(order[0])}."
        more = [f"{len(moved) - _MOST_NAMED} more"] * (len(moved) > _MOST_NAMED)
        others = " The others' moves cannot be told from chance." * (len(moved) < len(order))
        return f"What moved: {wording.listing([*map(move, moved[:_MOST_NAMED]), *more])}.{others}"

    def _summary(self) -> Summary:
        columns = self._columns()
        rows = [
            [
                name,
                *(wording.pvalue(x[i]) if key == "pvalue" else wording.number(x[i], 4) for key, x in columns.items()),
            ]
            for i, name in enumerate(self.names)
        ]
        return Summary(
            Heading(f"The change at {self._labels.boundary(self.split)}"),
            self._finding(),
            Table(["", "before", "after", "change", "std. error", "p-value", "95% from", "to"], rows),
            self._method(),
            Notes(self._notes()),
        )

    def _method(self) -> str:
        several = len(self.names) > 1
        if self._selection is None:
            return "The date is known, so the intervals are the usual ones." + (
                " The p-values allow for there being several." * several
            )
        if self._verdict_pvalue > 0.05:
            intervals = (
                "No break is found at 5%, so this is only the likeliest date. The intervals allow for the search."
            )
        else:
            intervals = (
                "The intervals allow for the search for the date, and for your looking because the verdict rejected. "
                "So after a narrow rejection they may hold zero."
            )
        return (
            f"{intervals} The p-values allow for the search{' and for there being several' * several}. "
            "The standard errors take the date as known."
        )

    def _notes(self) -> list[str]:
        notes = list(self._cautions)
        if self._pair.status == AT_BOUND:
            notes.append("An estimate is at a bound, where standard errors, intervals and p-values do not hold.")
        if self._selection is None and (self._deviations > 1.3 * self._se).any():
            notes.append(
                "Serial correlation or a short side makes the change noisier than these errors say, by a factor of up "
                f"to {np.nanmax(self._deviations / self._se):.1f}. Use cov=gk.HAC(), or for GEL smooth='auto'."
            )
        return notes

    @float64
    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> Figure:
        """Draw each regime's estimate over the values that its rows imply; for a regression, first its fit."""
        from gelkit._report.drawing import draw

        self._require_single()
        fit = self._fit_panels()
        return draw([*fit, *(self._panel(i, minor=len(fit) + len(self.names) > 2) for i in range(len(self.names)))], ax)

    def _leading_panel(self) -> Panel:
        return (self._fit_panels() or [self._panel(int(np.argmax(np.abs(self._theta) / self._deviations)), False)])[0]

    @property
    def _block_places(self) -> np.ndarray:
        return np.arange(len(self._pair.ends)) if self._labels.units else self._pair.ends - 1

    def _by_regime(self, what: str, values: np.ndarray, margins: np.ndarray | None = None) -> list[Curve]:
        is_before = self._pair.is_before
        return [
            Curve(f"{what} {side}", np.where(is_own, values, np.nan), margins)
            for side, is_own in (("before", is_before), ("after", ~is_before))
        ]

    def _fit_panels(self) -> list[Panel]:
        """None for a mean, whose own panel shows the same."""
        if self._response is None or self._is_function or self._pair.theta.shape[1] == 1:
            return []
        curves = [*self._by_regime("fitted", self._response[1]), Curve("data", self._response[0], dots=True)]
        title = "The response, and each regime's fitted values"
        return [Panel(title, self._labels, self._block_places, curves, marks=[self.split - 1])]

    def _panel(self, i: int, minor: bool) -> Panel:
        """A row implies its regime's estimate plus its influence times the regime's rows. For a mean that is itself."""
        pair, p = self._pair, self._pair.theta.shape[1]
        slopes = self._gradients[i] * np.array([[-1.0, 0.0], [0.0, 1.0]]).repeat(p, axis=1)  # (2, 2p) of each level
        side, blocks = 1 - pair.is_before, np.arange(len(pair.ends))
        margins = 1.96 * np.vecdot(slopes @ pair.cov, slopes)[side] ** 0.5
        curves = self._by_regime("estimate", self._levels[side, i], margins)

        # One row says little of one of several parameters, so runs of rows are averaged.
        length = 1 if p == 1 else -(-len(blocks) // _RUNS)
        runs = [run for own in (0, 1) for run in np.array_split(blocks[side == own], -(-(side == own).sum() // length))]
        sizes, influence, implied = np.diff(pair.ends, prepend=0), slopes @ pair.influence, np.full(len(blocks), np.nan)
        for run in runs:
            own = side[run[0]]
            shift = influence[own, run].sum() * sizes[side == own].sum() / sizes[run].sum()
            implied[run[len(run) // 2]] = self._levels[own, i] + shift
        curves.append(Curve("what a run of rows alone implies", implied, dots=True))
        title = f"{self.names[i]} in each regime"
        return Panel(title, self._labels, self._block_places, curves, marks=[self.split - 1], minor=minor)


def _target(pair: Pair, levels: np.ndarray, slopes: list[np.ndarray]) -> dict[str, Any]:
    """For m quantities (2, m), with their derivatives (m, p) on each side."""
    gradients = np.hstack([-slopes[0], slopes[1]])
    cov = gradients @ pair.cov @ gradients.T
    # What both sides have in common cancels only up to rounding.
    varies = cov.diagonal() > 1e-13 * gradients**2 @ pair.cov.diagonal()
    cov = np.where(np.isnan(cov) | (varies & varies[:, None]), cov, 0.0)
    return {"_theta": levels[1] - levels[0], "cov": cov, "_levels": levels, "_gradients": gradients}
