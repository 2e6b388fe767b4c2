"""Break tests that are valid under weak identification (Guay and Lamarche, section 3.3).

Theta is common to both sides, each of which has its own multiplier. The minimum must be global over the box.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, blank, is_traced, namespace, select, shield
from gelkit._estimation import criteria, robust
from gelkit._estimation.groups import Groups
from gelkit._estimation.sample import Sample, interval, weights_of
from gelkit._estimation.spec import Inputs, Spec, staged
from gelkit._model.moments import with_slopes
from gelkit._solvers import status as code
from gelkit._solvers.batching import chunk_width, map_items
from gelkit._solvers.implicit import root
from gelkit._solvers.newton import Local, Policy, minimize
from gelkit._solvers.secant import no_memory, with_secant_hessian
from gelkit._stability.screening import promising_starts

_LANE = 16
_CRITERIA = (robust.all_moments, robust.k_moments)


class Searched(NamedTuple):
    theta: Array  # (S, 2, p) the minimisers of the two criteria
    status: Array  # (S,)
    paths: dict[str, Array]


def scan(spec: Spec, inputs: Inputs, splits: np.ndarray, points: int, tilted: bool) -> Searched:
    """`inputs` has a finite box, and as its base a guess that joins the starts."""
    p, total = spec.moments.p, spec.moments.rows
    spec = dataclasses.replace(spec, layout=(tuple(range(p)),) * 2)
    screened = promising_starts(spec, inputs, splits, points, most=4 + 2 * p)
    xp = namespace(screened)
    rows = np.stack([interval(0, splits), interval(splits, total)], axis=1)
    padded = np.minimum(np.arange(-(-len(splits) // _LANE) * _LANE), len(splits) - 1).reshape(-1, _LANE)
    real = np.arange(padded.size).reshape(padded.shape) < len(splits)
    width = chunk_width(200 * total * spec.moments.q * (p + 1) ** 2, loops=True)

    found, guess = [], xp.broadcast_to(inputs.base, (len(splits), p))
    for kind in range(1 if spec.moments.q == p else 2):  # with q = p the K moments are the moments themselves
        starts = xp.concatenate([guess[:, None], screened[kind]], axis=1)
        items = rows[padded], blank(real, starts[padded]), real
        frozen = jax.lax.stop_gradient((inputs, items)) if is_traced(inputs, items) else (inputs, items)
        lanes = map_items(_search, (spec, kind), *frozen, width=width, label="Searching")
        guess = lanes.reshape(-1, p)[: len(splits)]
        found.append(
            map_items(_statistics, (spec, kind, tilted, is_traced(inputs)), inputs, (rows, guess), width=width)
        )
    (theta, gelr, lm_r), (k_theta, kgel, klm_r) = found[0], found[-1]
    on_bound = ((theta <= inputs.lower) | (theta >= inputs.upper)).any(axis=1)
    status = xp.where(xp.isnan(gelr + kgel), code.SINGULAR, xp.where(on_bound, code.AT_BOUND, code.CONVERGED))
    ok = code.usable(status)
    paths = {"gelr": gelr, "lm_r": lm_r, "kgel": kgel, "klm_r": klm_r}
    return Searched(blank(ok, xp.stack([theta, k_theta], axis=1)), status, {k: blank(ok, x) for k, x in paths.items()})


def _gelr_local(sample: Sample, theta: Array, lam: Array) -> Local:
    """A side that is outside the hull adds its supremum, which for ET is finite and flat."""
    local = criteria.gel(sample, theta, lam)
    limit = sample.spec.rho.limit if sample.spec.rho else None
    if limit is None or limit == np.inf:
        return local
    flat = jax.tree.map(jnp.zeros_like, local)._replace(value=local.value, reach=local.reach)
    return select(local.status == code.OUTSIDE_HULL, flat, local)


def _kgel_local(sample: Sample, theta: Array, dual: Array) -> Local:
    value, gradient = with_slopes(lambda t: robust.k_moments(sample, t).value, theta)
    metric = criteria.yardstick(sample, theta, with_slopes(sample.total, theta)[1])
    return criteria.without_dual(value, gradient, 2 * metric, 2 * metric, criteria.short_reach(value), metric)


def _search(settings: tuple[Spec, int], inputs: Inputs, lane: tuple[Array, Array, Array]) -> Array:
    """(L, p): for each split the lowest point reached from its starts and from the split before."""
    (spec, kind), (rows, starts, real) = settings, lane
    spec, inputs = staged(spec, inputs)
    box = jnp.diag((4 / (inputs.upper - inputs.lower)) ** 2)
    dual = no_memory(spec.moments.p) if kind else np.zeros(2 * spec.moments.q)

    def at_split(previous: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        groups = Groups(spec, inputs, weights_of(item[0], spec.moments.rows))
        criterion = groups.criterion(_kgel_local if kind else _gelr_local)
        candidates = jnp.concatenate([blank(item[2], previous)[None], item[1]])

        def evaluate(theta: Array, dual: Array) -> Local:
            # Where standard errors are huge, the box gives the scale.
            local = criterion(theta, dual)
            return local._replace(damping=local.damping + box, hessian=local.hessian + kind * box)

        def descend(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            waiting, best, lowest = state
            i = jnp.argmax(waiting)
            method = with_secant_hessian(evaluate) if kind else evaluate
            found = minimize(method, candidates[i], dual, inputs.lower, inputs.upper, Policy(iterations=60))
            better = (found.value < lowest) | jnp.isnan(best).any()
            return waiting.at[i].set(False), jnp.where(better, found.x, best), jnp.minimum(found.value, lowest)

        state = jnp.isfinite(candidates).all(axis=1), jnp.full_like(previous, np.nan), np.inf
        best = jax.lax.while_loop(lambda state: state[0].any(), descend, state)[1]
        return best, best

    return jax.lax.scan(at_split, jnp.full(spec.moments.p, np.nan), (rows, starts, real))[1]


def _statistics(settings: tuple[Spec, int, bool, bool], inputs: Inputs, item: tuple[Array, Array]) -> tuple[Array, ...]:
    (spec, kind, tilted, traced), (rows, theta) = settings, item
    groups = Groups(spec, shield(jnp.isfinite(theta).all(), inputs), weights_of(rows, spec.moments.rows))

    def side(theta: Array, sample: Sample) -> tuple[Array, Array]:
        found = _CRITERIA[kind](sample, theta)
        return found.value, robust.multiplier_statistic(sample, found, tilted)

    def both(theta: Array) -> list[Array]:
        return [part.sum() for part in groups.each(functools.partial(side, theta))]

    if traced:  # only then can a derivative be asked for
        theta = root(jax.jacfwd(lambda t: both(t)[0]), theta, (theta <= inputs.lower) | (theta >= inputs.upper))
    return theta, *both(theta)
