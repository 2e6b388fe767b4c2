"""Partial-sample estimates at every split, and the six statistics of Guay and Lamarche (sections 3.1 and 3.2)."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gelkit._arrays import Array, blank, is_traced, join, namespace, shield, take
from gelkit._estimation.full_sample import Fitted, Problem
from gelkit._estimation.inference import Estimate, Part
from gelkit._estimation.many import affine, nearby
from gelkit._estimation.many.sets import Keep, fit_sets
from gelkit._estimation.options import first_weight_kind
from gelkit._estimation.sample import interval
from gelkit._estimation.spec import Spec
from gelkit._solvers.linalg import quadratic, whiten
from gelkit._solvers.status import usable
from gelkit._stability import anchors
from gelkit._stability.anchors import Scanned
from gelkit._stability.outcome import Statistic


class Sides(NamedTuple):
    """Results with the split as their first axis and the side as their second."""

    theta: Array
    lam: Array
    cov: Array  # (S, 2, p, p)
    information: Array
    criterion: Array
    restricted: Array
    overid: Array
    tilted: Array
    plain: Array
    status: Array


def statistics(spec: Spec, changing: tuple[int, ...]) -> tuple[Statistic, ...]:
    names = ["wald"] if spec.steps == 1 else ["wald", "lm", "lr"]
    found = [Statistic(name, "bridge", len(changing)) for name in names]
    spare = spec.moments.q - spec.moments.p
    if spec.steps > 1 and spare and len(changing) == spec.moments.p:
        found += [Statistic(name, "overid", spare) for name in (["o"] if spec.is_gmm else ["o", "o_gel", "lm_o"])]
    return tuple(found)


class Family(NamedTuple):
    """Sets of rows, one for each split, that are fitted alike."""

    spec: Spec
    groups: tuple[bool, ...]  # for each group, whether it comes before the split

    def rows(self, splits: Any) -> np.ndarray:
        total = self.spec.moments.rows
        return np.stack([interval(0, splits) if first else interval(splits, total) for first in self.groups], axis=-2)

    def sides(self, found: Estimate) -> Sides:
        parts, places = found.parts, self.spec.places
        cov = found.cov[..., places[:, :, None], places[:, None, :]]
        status = found.status[..., None] + np.zeros(len(places), int)
        scalars = parts.criterion, found.restricted.criterion, parts.overid, parts.tilted, parts.plain
        return Sides(parts.theta, parts.lam, cov, parts.information, *scalars, status)


def families_of(problem: Problem, changing: tuple[int, ...]) -> list[Family]:
    """Each side alone; or one joint problem for each split, if some parameters are common."""
    spec, p = problem.spec, problem.spec.moments.p
    if len(changing) == p:
        return [Family(spec, (True,)), Family(spec, (False,))]
    after = tuple(p + changing.index(k) if k in changing else k for k in range(p))
    first_weight = first_weight_kind(problem.model, problem.options, exact=False)
    return [
        Family(dataclasses.replace(spec, layout=(tuple(range(p)), after), first_weight=first_weight), (True, False))
    ]


class Scan:
    def __init__(self, full: Fitted, families: list[Family], changing: tuple[int, ...], multiplier_cov: str) -> None:
        self.full, self.families, self.changing, self.multiplier_cov = full, families, changing, multiplier_cov
        self.inputs = full.inputs

    def _can_approximate(self, splits: np.ndarray) -> bool:
        spec, ends = self.families[0].spec, self.families[0].rows(splits[:1])
        worth = anchors.pays(splits, spec.moments.rows) and not affine.applies(spec, self.inputs, ends)
        return worth and nearby.applies(spec) and not is_traced(self.inputs)

    def run(self, splits: np.ndarray, exact: bool) -> tuple[Scanned, bool]:
        """The scan, and whether it is exact."""
        found = self._approximate(splits) if not exact and self._can_approximate(splits) else None
        full, found, exact = self.full, found or self._exact(splits), found is None
        if full.spec.steps > 1:
            parts, weights = shield(full.ok, full.estimate.parts), np.ones(full.spec.moments.rows)
            lm = score_path(parts, full.rows, weights, splits, self.changing)
            found.paths["lm"] = blank(usable(found.status), lm)
        return found, exact

    def fit(self, splits: np.ndarray, keep: Keep) -> list:
        """For each family. A side runs from its longest sample to its shortest, where spurious minima appear."""
        orders = [slice(None, None, -1 if family.groups == (True,) else 1) for family in self.families]
        rows = np.concatenate([family.rows(splits[order]) for family, order in zip(self.families, orders, strict=True)])
        found, count = fit_sets(self.families[0].spec, self.inputs, rows, keep), len(splits)
        return [take(take(found, slice(i * count, (i + 1) * count)), order) for i, order in enumerate(orders)]

    def _exact(self, splits: np.ndarray) -> Scanned:
        return self._combine(self.fit(splits, self.families[0].sides))

    def _approximate(self, splits: np.ndarray) -> Scanned | None:
        solver = nearby.Nearby(self.families[0].spec, self.inputs)

        def anchor(splits: np.ndarray) -> tuple[Scanned, list]:
            fits = self.fit(splits, lambda found: found)
            return self._combine([*map(self.families[0].sides, fits)]), [take(fits, i) for i in range(len(splits))]

        def near(fits: list[Estimate], split: int, splits: np.ndarray) -> Scanned:
            pairs = zip(self.families, fits, strict=True)
            return self._combine([solver(fit, one.rows(split), one.rows(splits), one.sides) for one, fit in pairs])

        return anchors.approximate(splits, solver.spec.moments.rows, self._exact, anchor, near)

    def _combine(self, families: list[Sides]) -> Scanned:
        """Every path but LM, which needs no fit."""
        full, sides = self.full, join(families, axis=1)
        xp = namespace(sides)
        status = xp.where(full.ok, sides.status.max(axis=1), full.estimate.status)
        ok = usable(status)
        sides = shield(ok, sides)
        paths = paths_of(full.spec, sides, self.changing, self.multiplier_cov)
        se = xp.sqrt(xp.diagonal(sides.cov, axis1=-2, axis2=-1))
        names = [one.name for one in statistics(full.spec, self.changing) if one.name in paths]
        wanted = {name: blank(ok, paths[name]) for name in names}
        return Scanned(blank(ok, sides.theta), blank(ok, se), blank(ok, sides.lam), status, paths["share"], wanted)


def paths_of(spec: Spec, sides: Sides, changing: tuple[int, ...], multiplier_cov: str) -> dict[str, Array]:
    statistic, share = _wald(sides, changing)
    return {
        "wald": statistic,
        "share": share,
        "lr": (sides.restricted - sides.criterion).sum(axis=1),
        "o": (sides.criterion if spec.is_gmm else sides.overid).sum(axis=1),
        "o_gel": sides.criterion.sum(axis=1),
        "lm_o": getattr(sides, multiplier_cov).sum(axis=1),
    }


def wald(theta: Array, cov: Array) -> tuple[Array, Array]:
    """For two sides (S, 2, ...): the statistic, and the first side's share of the variance along the break."""
    change = theta[:, 0] - theta[:, 1]
    direction = whiten(cov.sum(axis=1)).solve(change)
    statistic = (direction * change).sum(axis=1)
    return statistic, quadratic(cov[:, 0], direction) / (statistic + 1e-300)


def _wald(sides: Sides, changing: tuple[int, ...]) -> tuple[Array, Array]:
    if len(changing) == sides.theta.shape[-1]:
        return wald(sides.theta, sides.cov)
    chosen = np.array(changing)
    return wald(sides.theta[..., chosen], whiten(sides.information[..., chosen[:, None], chosen]).inverse)


def score_path(parts: Part, rows: Array, weights: Array, splits: Array, changing: tuple[int, ...]) -> Array:
    """LM, from partial sums of the full-sample moments (q, T)."""
    white = whiten(parts.omega).factor
    jacobian = parts.jacobian[np.array(changing)] @ white.T
    scores = whiten(jacobian @ jacobian.T).factor @ jacobian @ white @ (rows * weights)
    before, total = weights.cumsum()[splits - 1], weights.sum()
    return (scores.cumsum(axis=1)[:, splits - 1] ** 2).sum(axis=0) / (before * (1 - before / total))
