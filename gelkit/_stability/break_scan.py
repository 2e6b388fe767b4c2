"""Partial-sample estimates at every split, and the six statistics of Guay and Lamarche (sections 3.1 and 3.2)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, Tree, differentiable_where, is_traced, join, namespace, nan_unless, pick, pieces, take
from gelkit._estimation import nearby, running
from gelkit._estimation.estimation import Estimation
from gelkit._estimation.full_sample import Fitted, FullSample, Problem
from gelkit._estimation.inference import Estimate, Part
from gelkit._estimation.many import Keep, fit_sets
from gelkit._estimation.options import first_weight_kind
from gelkit._estimators.problems import Layout
from gelkit._solvers.linalg import diagonal, quadratic, whiten
from gelkit._solvers.status import Status, usable
from gelkit._stability import anchors
from gelkit._stability.anchors import Scanned
from gelkit._stability.outcome import Statistic
from gelkit._stability.sides import Pair, pair_at
from gelkit._stability.splits import DEFAULT_TRIM
from gelkit._sums.batching import one_blas_thread
from gelkit._sums.sets import Sets

_NO_MINIMUM = Status.OUT_OF_ITERATIONS, Status.DIVERGED, Status.SINGULAR


class Sides(NamedTuple):
    """Results with the split as their first axis and the side as their second."""

    theta: Array
    lam: Array
    cov: Array  # (S, 2, p, p)
    with_other: Array  # (S, 2, p, p) its covariance with the other side, in a joint problem
    information: Array
    criterion: Array
    restricted: Array
    overid: Array
    tilted: Array
    plain: Array
    status: Array
    overruled: Array


def statistics(estimation: Estimation, changing: tuple[int, ...]) -> tuple[Statistic, ...]:
    moments, steps = estimation.moments, estimation.steps
    found = [Statistic(name, "bridge", len(changing)) for name in (["wald"] if steps == 1 else ["wald", "lm", "lr"])]
    spare = moments.q - moments.p
    if steps != 1 and spare and len(changing) == moments.p:
        found += [Statistic(name, "overid", spare) for name in (["o"] if steps else ["o", "o_gel", "lm_o"])]
    return tuple(found)


def joint_estimation(estimation: Estimation, problem: Problem, changing: tuple[int, ...], regimes: int) -> Estimation:
    first_weight = first_weight_kind(problem.model, problem.options, exact=False)
    return estimation.replace(layout=Layout.sharing(estimation.moments.p, changing, regimes), first_weight=first_weight)


def with_simulation_noise(found: Scanned, full: FullSample, splits: np.ndarray) -> Scanned:
    """Shocks that both sides share cancel from their difference, but not from the tests of the moments.

    Those are a part for the change plus the full sample's statistic, which the noise inflates (Ghysels and Guay, 2003).
    """
    model, parts = full.problem.model, full.estimate.parts
    if model.simulated_rows == np.inf:
        return found
    xp, sizes = namespace(found), np.column_stack([splits, model.moments.rows - splits])
    inflated = {
        "o": parts.criterion if full.estimation.steps else parts.overid,
        "o_gel": parts.criterion,
        "lm_o": parts.tilted,
    }
    excess = {name: value * (1 - 1 / model.noise()) for name, value in inflated.items()}
    paths = {name: xp.maximum(path - excess[name], 0) if name in excess else path for name, path in found.paths.items()}
    return found._replace(se=found.se * model.noise(sizes)[..., None] ** 0.5, paths=paths)


class Family(NamedTuple):
    """Problems, one for each split: a side alone, or both sides jointly."""

    layout: Layout
    groups: tuple[bool, ...]  # for each group, whether it comes before the split

    @property
    def order(self) -> slice:
        """Of the splits, for the longest sets to come first."""
        return slice(None, None, -1 if self.groups == (True,) else 1)

    def sets(self, splits: np.ndarray, rows: int) -> Sets:
        splits = splits[:, None]
        return Sets.of(np.where(self.groups, 0, splits), np.where(self.groups, splits, rows))

    def sides(self, found: Estimate) -> Sides:
        parts, places = found.parts, self.layout.places
        cov = found.cov[..., places[:, :, None], places[:, None, :]]
        with_other = found.cov[..., places[:, :, None], places[::-1, None, :]] if len(places) > 1 else cov
        status, overruled = (x[..., None].repeat(len(places), -1) for x in (found.status, found.solution.overruled))
        scalars = parts.criterion, found.restricted.criterion, parts.overid, parts.tilted, parts.plain
        return Sides(parts.theta, parts.lam, cov, with_other, parts.information, *scalars, status, overruled)


@dataclasses.dataclass(frozen=True)
class Scan:
    full: Fitted
    estimation: Estimation  # for the sides
    changing: tuple[int, ...]
    multiplier_cov: str
    every_split: bool  # whether each must be fitted, however long that takes

    @classmethod
    def of(cls, full: FullSample, changing: tuple[int, ...], multiplier_cov: str, every_split: bool) -> "Scan":
        estimation, p = full.compared, full.sample.moments.p
        if len(changing) < p:  # one joint problem for each split, in which the other parameters are common
            estimation = joint_estimation(estimation, full.problem, changing, 2)
        return cls(full, estimation, changing, multiplier_cov, every_split)

    @property
    def families(self) -> list[Family]:
        layout = self.estimation.layout
        return [Family(layout, groups) for groups in ([(True, False)] if layout.groups[1:] else [(True,), (False,)])]

    def run(self, splits: np.ndarray) -> tuple[Scanned, bool]:
        """The scan, and whether it is exact."""
        found = None if self.every_split else self._approximate(splits)
        full, exact = self.full, found is None
        found = found or self._with_neighbours(splits, self.exact(splits))
        if self.estimation.steps != 1:
            parts, weights = differentiable_where(full.ok, full.estimate.parts), np.ones(self.estimation.moments.rows)
            lm = score_path(parts, full.rows, weights, splits, self.changing)
            found.paths["lm"] = nan_unless(usable(found.status), lm)
        return found, exact

    def sets(self, splits: np.ndarray) -> Sets:
        """One family after the other. A side runs from its longest sample to its shortest, where minima multiply."""
        return join([family.sets(splits[family.order], self.estimation.moments.rows) for family in self.families])

    def by_family(self, found: Tree) -> list[Tree]:
        """From results for those sets, each family's in the order of the splits."""
        parts = pieces(found, len(jax.tree.leaves(found)[0]) // len(self.families))
        return [take(part, family.order) for part, family in zip(parts, self.families, strict=True)]

    def fit(self, splits: np.ndarray, keep: Keep) -> list:
        return self.by_family(fit_sets(self.estimation, self.sets(splits), keep))

    def exact(self, splits: np.ndarray) -> Scanned:
        return self.combine(self.fit(splits, self.families[0].sides))

    def pair(self, split: int, theta: np.ndarray) -> Pair:
        rows = self.estimation.moments.rows
        return pair_at([(self.estimation, family.sets(np.array([split]), rows)) for family in self.families], theta)

    def _with_neighbours(self, splits: np.ndarray, found: Scanned) -> Scanned:
        """Splits that were listed far apart and failed get the starts that a whole scan would have offered them."""
        rows, estimation = self.estimation.moments.rows, self.estimation
        is_closed_form = estimation.moments.is_affine and estimation.steps is not None
        if is_traced(found) or is_closed_form or usable(found.status).all() or len(splits) > np.ptp(splits) > 0:
            return found
        trimmed = max(int(DEFAULT_TRIM * rows), estimation.moments.q + 1)
        rungs = [min(splits[0], trimmed)]
        while (split := rungs[-1]) < max(splits[-1], rows - trimmed):
            rungs.append(split + max(min(split, rows - split) // 100, 1))  # near enough to count as neighbours
        ladder = np.union1d(splits, rungs)
        return pick(usable(found.status), found, take(self.exact(ladder), np.searchsorted(ladder, splits)))

    @one_blas_thread
    def _approximate(self, splits: np.ndarray) -> Scanned | None:
        estimation, rows = self.estimation, self.estimation.moments.rows
        if is_traced(estimation) or not (anchors.pays(splits, rows) and nearby.applies(estimation)):
            return None
        if running.applies(estimation, self.families[0].sets(splits, rows)):  # exact, and as fast
            return None
        return anchors.approximate(splits, rows, _Scanner(self))

    def combine(self, families: list[Sides]) -> Scanned:
        """Every path but LM, which needs no fit."""
        full, sides = self.full, join(families, axis=1)
        xp = namespace(sides)
        status = xp.where(full.ok, sides.status.max(axis=1), full.estimate.status)
        ok = usable(status)
        sides = differentiable_where(ok, sides)
        paths = paths_of(self.estimation, sides, self.changing, self.multiplier_cov)
        se = xp.sqrt(xp.diagonal(sides.cov, axis1=-2, axis2=-1))
        names = [one.name for one in statistics(self.estimation, self.changing) if one.name in paths]
        wanted = {name: nan_unless(ok, paths[name]) for name in names}
        theta, se, lam = (nan_unless(ok, x) for x in (sides.theta, se, sides.lam))
        return Scanned(theta, se, lam, status, paths["share"], wanted, sides.overruled.any(axis=1), _flat(sides))


def _flat(sides: Sides) -> Array:
    if is_traced(sides):
        return None
    scale = diagonal(sides.information)[..., None] ** -0.5
    correlations = scale * sides.information * scale.mT
    has_failed = np.isin(sides.status, _NO_MINIMUM) & np.isfinite(correlations).all(axis=(-2, -1))
    shares = np.zeros(sides.theta.shape)
    shares[has_failed] = np.linalg.eigh(correlations[has_failed])[1][..., 0] ** 2
    return shares.sum(axis=1)


class _Scanner:
    """Between `anchors`, which sees one item for each split, and `Nearby`, which sees one for each of its problems."""

    def __init__(self, scan: Scan) -> None:
        self._scan, self.exact, self._count = scan, scan.exact, len(scan.families)
        self._nearby = nearby.Nearby(scan.estimation)

    def anchor(self, splits: np.ndarray, guesses: list | None) -> tuple[Scanned, list]:
        sets = self._sets(splits)
        if guesses is None:
            fits = self._scan.fit(splits, lambda found: found)
        else:
            fits = self._by_family(self._nearby.refit(sets, join(guesses)))
        found = self._scan.combine([*map(self._scan.families[0].sides, fits)])
        return found, list(zip(self._by_family(sets), fits, strict=True))

    def expand(self, fits: list) -> list:
        return self._by_family(self._nearby.expand(*join(fits)))

    def near(self, series: list, owners: np.ndarray, splits: np.ndarray) -> tuple[Scanned, list]:
        owners = np.concatenate([owners + i * len(series[0].own.begin) for i in range(self._count)])

        def keep(found: Estimate) -> tuple:
            return self._scan.families[0].sides(found), nearby.Guess.of(found)

        sides, guesses = self._nearby.estimate(join(series), owners, self._sets(splits), keep)
        return self._scan.combine(self._by_family(sides)), self._by_family(guesses)

    def _sets(self, splits: np.ndarray) -> Sets:
        return join([family.sets(splits, self._scan.estimation.moments.rows) for family in self._scan.families])

    def _by_family(self, tree: Any) -> list:
        size = len(jax.tree.leaves(tree)[0]) // self._count
        return [take(tree, slice(i * size, (i + 1) * size)) for i in range(self._count)]


def paths_of(estimation: Estimation, sides: Sides, changing: tuple[int, ...], multiplier_cov: str) -> dict[str, Array]:
    statistic, share = _wald(sides, changing, is_efficient=estimation.steps != 1)
    return {
        "wald": statistic,
        "share": share,
        "lr": (sides.restricted - sides.criterion).sum(axis=1),  # (M15)
        "o": (sides.criterion if estimation.steps else sides.overid).sum(axis=1),  # (M16)
        "o_gel": sides.criterion.sum(axis=1),
        "lm_o": getattr(sides, multiplier_cov).sum(axis=1),  # (M17)
    }


def wald(theta: Array, cov: Array) -> tuple[Array, Array]:
    """For two sides (S, 2, ...): the statistic (M13), and the first side's share of the variance along the break."""
    change = theta[:, 0] - theta[:, 1]
    direction = whiten(cov.sum(axis=1)).solve(change)
    statistic = (direction * change).sum(axis=1)
    return statistic, quadratic(cov[:, 0], direction) / (statistic + 1e-300)


def _wald(sides: Sides, changing: tuple[int, ...], is_efficient: bool) -> tuple[Array, Array]:
    if len(changing) == sides.theta.shape[-1]:
        return wald(sides.theta, sides.cov)
    chosen = np.array(changing)
    if is_efficient:  # the changing parameters' own information suffices (Andrews, 1993)
        return wald(sides.theta[..., chosen], whiten(sides.information[..., chosen[:, None], chosen]).inverse)
    apart = sides.cov - (sides.with_other + sides.with_other.mT) / 2
    return wald(sides.theta[..., chosen], apart[..., chosen[:, None], chosen])


def score_path(parts: Part, rows: Array, weights: Array, splits: Array, changing: tuple[int, ...]) -> Array:
    """LM, equation (M14), from partial sums of the full-sample moments (..., q, T)."""
    white = whiten(parts.omega).factor
    jacobian = parts.jacobian[..., np.array(changing), :] @ white.mT
    scores = whiten(jacobian @ jacobian.mT).factor @ jacobian @ white @ (rows * weights)
    before, total = weights.cumsum()[splits - 1], weights.sum()
    return (scores.cumsum(axis=-1)[..., splits - 1] ** 2).sum(axis=-2) / (before * (1 - before / total))
