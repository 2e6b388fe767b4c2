"""A panel's estimates on runs of periods, and the test for a break between two of them.

The two sides of a split share their units, so Wald takes their joint covariance, from each unit's influence on both.
Its law then depends on the correlation within units, and comes from flipping the signs of whole units.
"""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from gelkit._arrays import join, nan_unless, take
from gelkit._calibration.unit_flips import Flips
from gelkit._errors import InputError
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.full_sample import FullSample
from gelkit._estimation.inference import Estimate
from gelkit._estimation.many import fit_sets
from gelkit._estimators.problems import Layout
from gelkit._model.absorption import Absorption
from gelkit._model.contract import Contract
from gelkit._model.labels import Labels
from gelkit._model.model import Model, contract_of
from gelkit._model.panel import Panel
from gelkit._nulls.functionals import STANDARD, reduce_path
from gelkit._progress import progress
from gelkit._solvers.linalg import quadratic, whiten
from gelkit._solvers.status import SINGULAR, usable
from gelkit._stability.anchors import Scanned
from gelkit._stability.break_scan import joint_estimation
from gelkit._stability.sides import Pair, pair_at, response
from gelkit._sums.sets import Sets
from gelkit._sums.tile import Tile

Edges = tuple[int, ...]  # of runs of periods, counted from zero
_FEWEST_FOR_HAC = 10
_NUMBERS_AT_ONCE = 2e7  # in the units' influence on the splits that are fitted together


def period_labels(model: Contract, caller: str) -> Labels:
    """The model's labels, with one for each period."""
    if model.panel is None:
        raise InputError(f"With absorb=, {caller} needs panel=(unit, time) too, to know the periods.")
    if model.dynamics is not None:
        raise InputError(
            f"{caller} does not take a dynamic panel, whose instruments belong to single periods. Difference the "
            "equation in a formula with panel=, as in 'diff(y) ~ [diff(lag(y, 1)) ~ lag(y, 2) + lag(y, 3)]'."
        )
    if model.traced:
        raise InputError(f"For a panel {caller} needs known data, so it does not work under jit, vmap or grad.")
    return model.calendar


class Regimes(NamedTuple):
    """How to fit the regimes between some edges."""

    each: list[Estimation]  # with the degrees of freedom that its own effects leave
    joint: Estimation  # with their average
    is_sound: bool = True  # not if the effects leave nothing of a regressor


class Swept(NamedTuple):
    columns: tuple[np.ndarray, ...]  # y, x and perhaps z
    inflation: float  # of their covariance


class Fits(NamedTuple):
    """Of the regimes between some edges."""

    estimates: Estimate  # one for each regime
    estimation: Estimation  # whose rows have each regime's own effects swept out


@dataclasses.dataclass(frozen=True)
class Periods:
    full: FullSample
    changing: tuple[int, ...]

    @property
    def _for_parts(self) -> Estimation:
        return self.full.for_subsamples.replace(allows_noiseless=self.full.estimation.allows_noiseless)

    @property
    def panel(self) -> Panel:
        assert self.full.problem.model.panel is not None
        return self.full.problem.model.panel

    @property
    def least(self) -> int:
        """The periods that an estimate needs."""
        sample, model = self.full.sample, self.full.problem.model
        for_rows = math.ceil((sample.moments.q + 1) / np.bincount(self.panel.periods)[[0, -1]].min())
        for_covariance = max(sample.moments.q + 1, _FEWEST_FOR_HAC) if sample.window is not None else 1
        return int(max(min(for_rows, sample.moments.q + 1), for_covariance, 1 + (model.absorption is not None)))

    @property
    def shares_clusters(self) -> bool:
        return self.full.sample.clusters is not None

    def rows(self, edges: Edges | np.ndarray) -> np.ndarray:
        return np.append(0, self.panel.ends)[np.asarray(edges)]

    def _on(self, edges: Edges) -> Regimes:
        """Each regime gets fixed effects of its own."""
        estimation, absorption, rows = self._for_parts, self.full.problem.model.absorption, self.rows(edges)
        if absorption is None:
            return Regimes([estimation] * (len(edges) - 1), estimation)
        swept = [self.swept(*pair) for pair in itertools.pairwise(rows.tolist())]
        spans = [one.inflation for one in swept]
        columns = [np.zeros(x.shape) for x in absorption.data.values()]
        for k, column in enumerate(columns):
            column[rows[0] : rows[-1]] = np.concatenate([one.columns[k] for one in swept])
        try:
            model = contract_of((Model.ols if len(columns) == 2 else Model.iv)(*columns))
        except InputError:
            return Regimes([estimation] * len(swept), estimation, is_sound=False)
        sample = dataclasses.replace(estimation.sample, moments=model.moments, arrays=model.arrays).prepared()
        pooled = np.ptp(rows) / (np.diff(rows) / spans).sum()
        *each, joint = (estimation.replace(sample=dataclasses.replace(sample, span=span)) for span in (*spans, pooled))
        return Regimes(each, joint)

    def swept(self, begin: int, end: int) -> Swept:
        """These rows less effects of their own. A scan, its draws and its date all ask for the same."""
        if (known := self._swept.get((begin, end))) is not None:
            return known
        absorption = self.full.problem.model.absorption
        assert absorption is not None
        regime = absorption.on(slice(begin, end))
        found = Swept(tuple(regime.swept().values()), self._inflation(regime, slice(begin, end)))
        if len(self._swept) * sum(x.size for x in absorption.data.values()) < _NUMBERS_AT_ONCE:
            self._swept[begin, end] = found
        return found

    @functools.cached_property
    def _swept(self) -> dict[tuple[int, int], Swept]:
        return {}

    def _inflation(self, regime: Absorption, rows: slice) -> float:
        sample = self.full.sample
        if sample.window is not None:
            return 1.0
        ways = [] if sample.clusters is None else [sample.clusters[rows]]
        return regime.inflation(sample.is_homoskedastic, ways, self.panel.on(rows))

    def regimes(self, edges: Edges) -> Fits:
        rows, own = self.rows(edges)[:, None], self._on(edges)
        sets = Sets.of(rows[:-1], rows[1:])
        found = join([fit_sets(one, take(sets, [i])) for i, one in enumerate(own.each)])
        return Fits(found if own.is_sound else found._replace(status=0 * found.status + SINGULAR), own.joint)

    def windows(self, begins: np.ndarray, ends: np.ndarray) -> Estimate:
        if self.full.problem.model.absorption is None:
            return fit_sets(self._for_parts, Sets.of(self.rows(begins)[:, None], self.rows(ends)[:, None]))
        pairs = progress(zip(begins.tolist(), ends.tolist(), strict=True), len(ends), "Fitting")
        return join([self.regimes(pair).estimates for pair in pairs])

    def scan(self, begin: int, splits: np.ndarray, end: int) -> Scanned:
        """Wald at each split of these periods."""
        sample, has_effects = self.full.sample, self.full.problem.model.absorption is not None
        numbers = sample.moments.q * (0 if sample.clusters is None else sample.clusters.max()) * len(splits)
        parts = np.array_split(
            splits, len(splits) if has_effects else min(int(numbers / _NUMBERS_AT_ONCE) + 1, len(splits))
        )
        return join([self._scan(begin, part, end) for part in progress(parts, len(parts), "Fitting")])

    def pair(self, split: int, theta: np.ndarray) -> Pair:
        edges = 0, split, len(self.panel.ends)
        return pair_at(self._problems(self._on(edges), 0, np.array([split]), edges[-1]), theta, self.panel.ends)

    def _problems(self, own: Regimes, begin: int, splits: np.ndarray, end: int) -> list[tuple[Estimation, Sets]]:
        """One for each side; or one for both, if they have parameters in common."""
        (first, last), middle = self.rows((begin, end)), self.rows(splits)
        sets = Sets.of(np.column_stack([first + 0 * middle, middle]), np.column_stack([middle, last + 0 * middle]))
        if len(self.changing) < len(self.full.theta):
            return [(joint_estimation(own.joint, self.full.problem, self.changing, 2), sets)]
        return [(one, take(sets, np.s_[:, [r]])) for r, one in enumerate(own.each)]

    def _scan(self, begin: int, splits: np.ndarray, end: int) -> Scanned:
        own = self._on((begin, splits[0], end))
        problems = self._problems(own, begin, splits, end)
        estimation = problems[0][0]
        fits = [fit_sets(*problem) for problem in problems]
        theta, lam = (np.hstack([getattr(found.parts, name) for found in fits]) for name in ("theta", "lam"))
        roots = [self._roots(*problems[i], found, i, len(fits)) for i, found in enumerate(fits)]
        before, after = (side[:, list(self.changing)] for side in np.concatenate(roots, axis=1).swapaxes(0, 1))
        change = (theta[:, 0] - theta[:, 1])[:, list(self.changing)]
        variance = whiten((before - after) @ (before - after).mT)
        direction = variance.solve(change)
        parts = [quadratic(side @ side.mT, direction) for side in (before, after)]
        status = np.max([found.status for found in fits], axis=0)
        status = np.where(usable(status) & ~(variance.regular & own.is_sound), SINGULAR, status)
        se = np.hstack([np.diagonal(found.cov, 0, 1, 2)[:, estimation.layout.places] for found in fits]) ** 0.5
        theta, se, lam, wald = (
            nan_unless(usable(status), x) for x in (theta, se, lam, (direction * change).sum(axis=1))
        )
        return Scanned(theta, se, lam, status, parts[0] / (parts[0] + parts[1]), {"wald": wald})

    def _roots(self, estimation: Estimation, sets: Sets, found: Estimate, place: int, count: int) -> np.ndarray:
        """(S, R, p, C), whose products are the covariances within and between the sides: each cluster's influence."""
        if not self.shares_clusters:  # then fits on different periods are independent, and get columns of their own
            values, vectors = np.linalg.eigh(np.nan_to_num(found.cov, posinf=0, neginf=0))
            root = np.kron(np.eye(count)[place], vectors * np.sqrt(np.maximum(values, 0))[:, None])
            return root[:, estimation.layout.places]
        by_cluster = estimation.problems(sets).sums.of(_by_cluster, found.parts.theta)
        influence = (response(estimation, sets, found) @ by_cluster).sum(axis=1)
        return estimation.sample.span**0.5 * influence[:, estimation.layout.places]

    def flips(self, begin: int, splits: np.ndarray, end: int, theta: np.ndarray) -> Flips:
        """For the null that the parameters are `theta` throughout these periods."""
        clusters = self.panel.units if self.full.sample.clusters is None else self.full.sample.clusters
        layout = Layout.sharing(len(theta), self.changing, 2)
        estimations = (self._on((begin, split, end)).joint for split in splits.tolist())
        has_effects = self.full.problem.model.absorption is not None
        samples = (one.sample for one in estimations) if has_effects else self.full.sample
        return Flips.of(self.full, samples, theta, clusters, self.rows((begin, *splits, end)), layout, self.changing)

    def draws(self, flips: Flips, ok: np.ndarray, reps: int, seed: int) -> dict[str, np.ndarray]:
        """(reps, 3) for Wald and LM at the splits that are `ok`, and each standard functional."""
        paths = flips.paths(flips.signs(np.random.default_rng(seed), reps))
        return {
            name: np.column_stack([reduce_path(path[:, ok], one) for one in STANDARD]) for name, path in paths.items()
        }


def _by_cluster(tile: Tile) -> np.ndarray:
    return tile.by_cluster(tile.raw.g)
