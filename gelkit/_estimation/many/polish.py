"""Fill in a lane of GEL estimates between its anchors, exactly, with all its sets solved as one batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, take
from gelkit._estimation.inference import weighted
from gelkit._estimation.many import saddle
from gelkit._estimation.many.lane import COLD, Lane, recheck, template
from gelkit._estimation.sample import weights_of
from gelkit._estimation.spec import Inputs, Spec
from gelkit._solvers import status as code
from gelkit._solvers.packing import unpack


def polish(spec: Spec, inputs: Inputs, lane: Lane) -> Lane:
    """`lane` has its anchors stored, and the plan of an ordinary walk. It comes back with what is left to check."""
    rho, stored = spec.rho, unpack(lane.stored, template(spec))
    assert rho is not None
    position, anchor = np.arange(len(lane.rows)), lane.planned[:, COLD]
    before = jnp.where(anchor & (position <= position[:, None]), position, 0).max(axis=1)
    after = jnp.where(anchor & (position >= position[:, None]), position, position[-1]).min(axis=1)
    share = (position - before) / jnp.maximum(after - before, 1)
    start = jax.tree.map(
        lambda x: x[before] + share.reshape(-1, *[1] * (x.ndim - 1)) * (x[after] - x[before]),
        (stored.solution.x, stored.solution.lam, stored.restricted.lam),
    )
    solved = stored.status == code.CONVERGED
    reference = spec.moments(inputs.reference, inputs.arrays)
    reference = reference if inputs.smoother is None else inputs.smoother(reference)

    def over_sets(rows_at: Callable[..., Any], sums: Callable[..., Any]) -> Callable[..., Any]:
        def group(rows: Array, *point: Array) -> Any:
            weights = weights_of(rows, spec.moments.rows)
            terms = jax.tree.map(lambda x: jnp.where(weights > 0, x, 0.0), rows_at(*point))
            return sums(terms, point[-1], weighted(weights))

        return lambda *arguments: _where_active(jax.jit(group), (lane.rows, *arguments[:-1]), arguments[-1])

    def terms(theta: Array, lam: Array) -> saddle.Terms:
        return saddle.terms_at(spec, inputs, theta, lam)

    sums = saddle.Sums(
        joint=over_sets(terms, functools.partial(saddle.joint_sums, rho)),
        final=over_sets(terms, functools.partial(saddle.final_sums, spec, inputs.span)),
        held=over_sets(lambda _: reference, functools.partial(saddle.held_sums, rho)),
        held_value=over_sets(lambda _: reference, functools.partial(saddle.held_value, rho)),
    )
    found, trusted = saddle.solve(spec, inputs, start, lane.planned.any(axis=1) & solved[before] & solved[after], sums)
    inside = (found.solution.x > spec.collect(inputs.lower)) & (found.solution.x < spec.collect(inputs.upper))
    return recheck(spec, inputs, lane, found, trusted & inside.all(axis=1))


def _where_active(function: Callable[..., Any], arguments: tuple, active: Array) -> Any:
    """Map over sets and groups. A CPU takes them one by one, in its cache, and skips those that have converged."""
    if jax.default_backend() != "cpu":
        return jax.vmap(jax.vmap(function))(*arguments)
    sets, groups = arguments[0].shape[:2]
    flat = jax.tree.map(lambda x: x.reshape(sets * groups, *x.shape[2:]), arguments)
    nothing = jax.tree.map(lambda x: np.zeros(x.shape), jax.eval_shape(function, *take(flat, 0)))

    def one(item: tuple) -> Any:
        return jax.lax.cond(item[0], function, lambda *_: nothing, *item[1])

    sums = jax.lax.map(one, (jnp.repeat(active, groups), flat))
    return jax.tree.map(lambda x: x.reshape(sets, groups, *x.shape[1:]), sums)
