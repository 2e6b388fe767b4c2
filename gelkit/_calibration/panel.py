"""The calibrated decisions about a panel, whose splits count periods.

Flipping the signs of whole units allows for any dependence within them, and none between them. Flipping periods allows
for common shocks, but needs many periods. So units are flipped if there are enough, and periods too if the units move
together; the more cautious answer counts.
"""

import dataclasses
import functools

import numpy as np

from gelkit._calibration import break_date, detection, shapes
from gelkit._calibration.bounded import Wild, bounded, wild_blocks
from gelkit._calibration.break_date import Dates, Profile
from gelkit._calibration.scores import Scores, linearise, row_scores
from gelkit._calibration.selection import Selection
from gelkit._calibration.source import Source
from gelkit._calibration.unit_flips import MOST_GROUPS, Flips
from gelkit._calibration.verdict import Verdict, against, judge
from gelkit._errors import InputError
from gelkit._model.panel import rows_before
from gelkit._stability.panel_breaks import PanelSearch
from gelkit._stability.periods import Periods

_FEWEST_UNITS = 8  # with fewer, few patterns of signs are left for the tail
_ENOUGH_PERIODS = 12
_CLUSTERS = "the clusters' scores"  # what is flipped
_DRAWS = 199  # for the test of common shocks
_LAGS = 8  # of the response, that are looked for among the regressors
_LAGGED_RESPONSE = (
    "With a lag of the response beside unit effects, each regime has a bias of its own (Nickell, 1981), which every "
    "test here takes for a break. So there is no verdict. Difference the equation and instrument the lag, as in "
    "'diff(y) ~ diff(x) + [diff(lag(y, 1)) ~ lag(y, 2)]', and do not absorb the units."
)


def _has_lagged_response(periods: Periods) -> bool:
    """Whether the units are absorbed, and an instrument is a lag of the response."""
    absorption, panel = periods.full.problem.model.absorption, periods.panel
    if absorption is None:
        return False
    count = len(panel.unit_labels)
    if not any(len(np.unique(codes * count + panel.units)) == codes.max() + 1 == count for codes in absorption.codes):
        return False
    y, instruments = absorption.data["y"], absorption.data["z" if "z" in absorption.data else "x"]
    for lag in range(1, _LAGS + 1):
        earlier = rows_before(panel.units, panel.times, lag)
        has_lag = earlier >= 0
        is_equal = np.isclose(instruments[has_lag].T, y[earlier[has_lag]], 1e-6, 0)
        if has_lag.any() and np.all(is_equal, axis=1).any():
            return True
    return False


@dataclasses.dataclass(frozen=True)
class Panel:
    periods: Periods
    splits: np.ndarray  # those that are tested
    is_bounded: bool = False

    @functools.cached_property
    def refusal(self) -> str:
        """Why there can be no verdict; empty if there can."""
        return _LAGGED_RESPONSE if _has_lagged_response(self.periods) else ""

    def verdict(self, seed: int, reps: int | None, level: float = 0.05) -> Verdict:
        if self.refusal:
            raise InputError(self.refusal)
        found = self._judge(self._scores(), self.periods.full.theta[None], self.splits, seed, reps, level)
        return found._replace(split=self._profile.split)

    def bounded(self) -> "Panel":
        """The periods' sums are bounded, and so it is they that are flipped."""
        if (count := len(self.periods.panel.ends)) < _ENOUGH_PERIODS:
            raise InputError(f"bounded=True needs a panel of {_ENOUGH_PERIODS} periods or more; this has {count}.")
        return dataclasses.replace(self, is_bounded=True)

    is_quick_to_detect = True

    def selection(self, verdict: Verdict) -> Selection:
        return Selection.of(self._profile, self.splits, verdict)

    def detectable(self, verdict: Verdict, split: int, power: float) -> np.ndarray:
        """A change must pass each test that the verdict takes."""
        periods, rng, sizes = self.periods, np.random.default_rng(0), []
        scores, thetas = self._scores(), periods.full.theta[None]
        if self._has_units:
            flips, own = periods.flips(0, self.splits, scores.count, thetas[0]), verdict
            if verdict.flipped != _CLUSTERS:
                own = self._by_clusters(scores.edges, thetas, self.splits, rng, None, 0.05)
            before, total = periods.rows((split, scores.count))
            sizes.append(detection.over_clusters(flips, periods.rows(self.splits), before, total, own.critical, power))
        if self.flips_periods:
            source = Source.of(scores, self.splits, rng)
            own = judge(source, rng, None) if verdict.flipped == _CLUSTERS else verdict
            sizes.append(detection.over_time(source, split, own.critical, power))
        return np.max(sizes, axis=0)

    def wild(self) -> Wild:
        """Periods; none if they are too few to bound."""
        scores = self._scores()
        return wild_blocks(scores) if scores.count >= _ENOUGH_PERIODS else Wild(np.zeros(0, int), 0.0)

    @functools.cached_property
    def flips_periods(self) -> bool:
        """Whether the verdict does."""
        source = Source.of(self._scores(), self.splits, np.random.default_rng(0))
        return not self._has_units or self._has_common_shocks(source, self.periods.full.theta[None])

    @property
    def _has_units(self) -> bool:
        return self._clusters.max() + 1 >= _FEWEST_UNITS and not self.is_bounded

    def dates(self, verdict: Verdict) -> Dates:
        profile, rng = self._profile, np.random.default_rng(0)
        if verdict.flipped == _CLUSTERS:
            flips = self.periods.flips(0, np.array([profile.split]), profile.scores.count, self.periods.full.theta)
            wald = flips.paths(names=("wald",))["wald"]
            return profile.dates(profile.gain / np.fmax(wald, 1e-300).item(), np.zeros(1), 1.0)
        source = Source.of(profile.scores, self.splits, rng)
        variance = break_date.variance_along(profile.best.change[0], source.long_run_covariance)
        return profile.dates(variance, break_date.shortfall_draws(source, profile, verdict, rng), 1.0)

    def one_more(self, breaks: np.ndarray, thetas: np.ndarray, shortest: int, seed: int, level: float) -> float:
        """As for a series."""
        scores = self._scores(breaks, thetas)
        if not len(splits := shapes.splits_within(scores.edges, shortest)):
            return np.nan
        return self._judge(scores.around(splits), thetas, splits, seed, None, level).pvalue

    def _judge(
        self, scores: Scores, thetas: np.ndarray, splits: np.ndarray, seed: int, reps: int | None, level: float
    ) -> Verdict:
        rng, verdicts = np.random.default_rng(seed), []
        source = Source.of(scores, splits, rng)
        if self._has_units:
            verdicts.append(self._by_clusters(scores.edges, thetas, splits, rng, reps, level))
        if not self._has_units or self._has_common_shocks(source, thetas):
            by_periods = judge(source, rng, reps, level)
            verdicts.append(by_periods._replace(flipped=by_periods.flipped.replace("scores'", "period sums'")))
        return max(verdicts, key=lambda one: np.nan_to_num(one.pvalue))._replace(has_more=source.has_more)

    def _by_clusters(
        self,
        edges: np.ndarray,
        thetas: np.ndarray,
        splits: np.ndarray,
        rng: np.random.Generator,
        reps: int | None,
        level: float,
    ) -> Verdict:
        """A cluster has one sign for all the regimes. Wald would be wild at a split with few clusters on one side."""
        regimes: list[Flips] = [
            self.periods.flips(begin, own, end, theta)
            for begin, end, theta in zip(edges, edges[1:], thetas, strict=False)
            if len(own := splits[(splits > begin) & (splits < end)])
        ]

        def paths(signs: np.ndarray | None) -> np.ndarray:
            return np.hstack([flips.paths(signs, ("lm",))["lm"] for flips in regimes])

        def draw(count: int) -> np.ndarray:
            return paths(regimes[0].signs(rng, count))

        found = against(splits, paths(None)[0], draw, _CLUSTERS, 1000, reps, level)
        return found._replace(signs=regimes[0].scores.shape[1])

    def _has_common_shocks(self, source: Source, thetas: np.ndarray) -> bool:
        """Whether the periods' sums, less their change, vary more than those of independent clusters would.

        With enough periods a slight sign of that will do, since flipping them costs little. With few it takes much.
        """
        panel, full, process = self.periods.panel, self.periods.full, source.sample.process
        if full.sample.window is not None:  # the user has said so
            return True
        r, count, groups = process.r, len(panel.ends), self._clusters % MOST_GROUPS
        rows = row_scores(full, self.periods.changing, self.periods.rows(process.edges), thetas)
        cells = groups * count + panel.periods
        shape = groups.max() + 1, count
        sums = np.array([np.bincount(cells, row, np.prod(shape)).reshape(shape) for row in rows])
        sizes = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
        shares = sizes / sizes.sum(axis=0)
        own = (sums - shares * sums.sum(axis=1, keepdims=True)) / np.sqrt(np.maximum(1 - shares, 1e-9))

        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, own.shape[1]))
        drawn = dataclasses.replace(source.sample, s=process.centre((signs @ own).swapaxes(0, 1)))
        sizes = (drawn.less_best_break(r) ** 2).sum(axis=(1, 2))
        pvalue = (1 + (sizes >= (source.residual[:r] ** 2).sum()).sum()) / (1 + _DRAWS)
        return pvalue <= (0.25 if count >= _ENOUGH_PERIODS else 0.01)

    @property
    def _clusters(self) -> np.ndarray:
        clusters = self.periods.full.sample.clusters
        return self.periods.panel.units if clusters is None else clusters

    def _scores(self, breaks: np.ndarray | None = None, thetas: np.ndarray | None = None) -> Scores:
        """Summed within periods, which then stand for rows."""
        periods = self.periods
        rows = None if breaks is None else periods.rows(breaks)
        scores = linearise(periods.full, periods.changing, periods.panel.ends, rows, thetas)
        scores = scores._replace(ends=np.arange(1, scores.count + 1), instruments=None, errors=None)
        return bounded(scores) if self.is_bounded else scores

    @functools.cached_property
    def _profile(self) -> Profile:
        """Absorbed effects are each regime's own, which the full sample's scores cannot show. So OLS is refitted."""
        search, splits = PanelSearch(self.periods, int(self.splits[0])), self.splits
        is_pure = len(self.periods.changing) == len(self.periods.full.theta)
        has_effects = self.periods.full.problem.model.absorption is not None
        if search.has_loss and is_pure and has_effects and not self.is_bounded:
            ends = np.full(len(splits), len(self.periods.panel.ends))
            splits = splits[(search.loss(0 * ends, splits) + search.loss(splits, ends)).argmin(keepdims=True)]
        return Profile.of(self._scores(), splits)
