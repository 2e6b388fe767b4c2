"""Partial-sample estimates at every split, and the six statistics of Guay and Lamarche (sections 3.1 and 3.2)."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, blank, namespace, shield
from gelkit._estimation.full_sample import FullSample, Problem
from gelkit._estimation.inference import Estimate
from gelkit._estimation.options import first_weight_kind
from gelkit._estimation.sample import interval
from gelkit._estimation.sets import fit_sets
from gelkit._solvers.linalg import whiten
from gelkit._solvers.status import usable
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


class Scanned(NamedTuple):
    theta: Array  # (S, 2, p)
    se: Array
    lam: Array  # (S, 2, q)
    status: Array  # (S,)
    paths: dict[str, Array]


def statistics(problem: Problem, changing: tuple[int, ...]) -> tuple[Statistic, ...]:
    spec = problem.spec
    names = ["wald"] if spec.steps == 1 else ["wald", "lm", "lr"]
    found = [Statistic(name, "bridge", len(changing)) for name in names]
    spare = spec.moments.q - spec.moments.p
    if spec.steps > 1 and spare and len(changing) == spec.moments.p:
        found += [Statistic(name, "overid", spare) for name in (["o"] if spec.is_gmm else ["o", "o_gel", "lm_o"])]
    return tuple(found)


def scan(full: FullSample, splits: np.ndarray, changing: tuple[int, ...], multiplier_cov: str) -> Scanned:
    spec = full.problem.spec
    sides = _pure(full, splits) if len(changing) == spec.moments.p else _partial(full, splits, changing)
    xp = namespace(sides)
    status = xp.where(full.ok, sides.status.max(axis=1), full.estimate.status)
    ok = usable(status)
    sides = shield(ok, sides)
    paths = {
        "wald": _wald(sides, changing),
        "lm": _score_path(full, splits, changing),
        "lr": (sides.restricted - sides.criterion).sum(axis=1),
        "o": (sides.criterion if spec.is_gmm else sides.overid).sum(axis=1),
        "o_gel": sides.criterion.sum(axis=1),
        "lm_o": getattr(sides, multiplier_cov).sum(axis=1),
    }
    se = xp.sqrt(xp.diagonal(sides.cov, axis1=-2, axis2=-1))
    wanted = {one.name: blank(ok, paths[one.name]) for one in statistics(full.problem, changing)}
    return Scanned(blank(ok, sides.theta), blank(ok, se), blank(ok, sides.lam), status, wanted)


def _sides(places: np.ndarray, found: Estimate) -> Sides:
    parts = found.parts
    cov = found.cov[..., places[:, :, None], places[:, None, :]]
    status = found.status[..., None] + np.zeros(len(places), int)
    scalars = parts.criterion, found.restricted.criterion, parts.overid, parts.tilted, parts.plain
    return Sides(parts.theta, parts.lam, cov, parts.information, *scalars, status)


def _pure(full: FullSample, splits: np.ndarray) -> Sides:
    """Each side alone. Both run from their longest sample to their shortest, where spurious minima appear."""
    spec = full.problem.spec
    rows = np.concatenate([interval(0, splits[::-1]), interval(splits, spec.moments.rows)])[:, None]
    found = fit_sets(spec, full.inputs, rows, lambda found: _sides(spec.places, found))
    count = len(splits)
    return jax.tree.map(lambda x: namespace(x).concatenate([x[:count][::-1], x[count:]], axis=1), found)


def _partial(full: FullSample, splits: np.ndarray, changing: tuple[int, ...]) -> Sides:
    """One joint problem for each split, in which the other parameters are common."""
    problem = full.problem
    p = problem.spec.moments.p
    after = tuple(p + changing.index(k) if k in changing else k for k in range(p))
    first_weight = first_weight_kind(problem.model, problem.options, exact=False)
    spec = dataclasses.replace(problem.spec, layout=(tuple(range(p)), after), first_weight=first_weight)
    rows = np.stack([interval(0, splits), interval(splits, spec.moments.rows)], axis=1)
    return fit_sets(spec, full.inputs, rows, lambda found: _sides(spec.places, found))


def _wald(sides: Sides, changing: tuple[int, ...]) -> Array:
    chosen = np.array(changing)
    block = (..., chosen[:, None], chosen)
    cov = sides.cov[block] if len(changing) == sides.theta.shape[-1] else whiten(sides.information[block]).inverse
    return whiten(cov.sum(axis=1)).norm2((sides.theta[:, 0] - sides.theta[:, 1])[:, chosen])


def _score_path(full: FullSample, splits: np.ndarray, changing: tuple[int, ...]) -> Array:
    """LM, from partial sums of the full-sample moments."""
    parts, rows = shield(full.ok, full.estimate.parts), full.problem.spec.moments.rows
    white = whiten(parts.omega).factor
    jacobian = parts.jacobian[np.array(changing)] @ white.T
    scores = whiten(jacobian @ jacobian.T).factor @ jacobian @ white @ full.rows
    share = splits / rows
    return (scores.cumsum(axis=1)[:, splits - 1] ** 2).sum(axis=0) / (rows * share * (1 - share))
