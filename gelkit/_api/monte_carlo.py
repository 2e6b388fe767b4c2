"""gelkit.monte_carlo."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, warn, whole_number
from gelkit._hardware import on_cpu
from gelkit._model.flattening import with_own_arrays
from gelkit._model.program import Program
from gelkit._model.recipe import NOT_JAX
from gelkit._precision import in_float64
from gelkit._report.monte_carlo import MonteCarlo
from gelkit._report.report import Report
from gelkit._sums.batching import check_not_sharded, map_batches
from gelkit._sums.devices import current_mesh, using
from gelkit.typing import Devices, Pytree

_MOST_BYTES = 2**32


@in_float64
def monte_carlo(
    simulate: Callable[[jax.Array], Pytree],
    statistic: Callable[[Pytree], Pytree],
    reps: int,
    *,
    seed: int = 0,
    chunk: int | None = None,
    devices: Devices | None = None,
) -> MonteCarlo:
    """Run `statistic(simulate(key))` for each replication, as one compiled program.

    Args:
        reps: The number of replications.
        simulate: From a `jax.random` key to data. Both functions are written with `jax.numpy`, and run in float64.
        statistic: Returns arrays, fits, tests, whole reports, or dicts and lists of them. Reports keep their tests.
        seed: Replication i gets `jax.random.fold_in(jax.random.key(seed), i)`, whatever the chunks and devices.
        chunk: The replications in one call: 16 on a CPU, which takes them in turn, and on a GPU as many
            as fit in its memory, up to 1,024.
        devices: As in `break_scan`.

    Returns:
        A `MonteCarlo`, whose `values` have the replication as their first axis.

    Examples:
        >>> found = gk.monte_carlo(lambda key: jax.random.uniform(key, (3,)), jnp.min, reps=2000)
        >>> print(f"{found.rejection_rate(0.05):.2f}")  # the least of three p-values is not a p-value
        0.14
    """
    reps, seed = whole_number("reps", reps, 1), whole_number("seed", seed)
    chunk = None if chunk is None else whole_number("chunk", chunk, 1)
    if not (callable(simulate) and callable(statistic)):
        raise InputError("simulate must be a function of a random key, and statistic a function of what it returns.")

    def once(number: Array, seed: Array) -> Any:
        return _tidy(statistic(simulate(jax.random.fold_in(jax.random.key(seed), number))))

    # Traced afresh, so that a changed global is seen; an unchanged program still reuses its compiled code.
    try:
        closed, forms = jax.make_jaxpr(once, return_shape=True)(np.int64(0), np.int64(0))
    except (*NOT_JAX, jax.errors.UnexpectedTracerError) as error:
        raise InputError(
            "simulate and statistic cannot be traced. Write them with jax.numpy and jax.random, with jax.numpy.where "
            "in place of `if`, and call summaries and frames on the result instead."
        ) from error
    size = sum(8 * form.size for form in jax.tree.leaves(forms))
    if not 0 < size * reps <= _MOST_BYTES:
        raise InputError(
            f"statistic returns {size:,} bytes. It must return something, and all replications must fit in 4 GB: the "
            f"largest reps that works is {_MOST_BYTES // max(size, 1):,}."
        )
    closed = with_own_arrays(closed)
    program = Program.of(closed)
    constants = np.int64(seed), *closed.consts
    with using(devices):
        width = chunk or (16 if on_cpu() or current_mesh() else 1024)
        if is_traced(constants):
            check_not_sharded()
            found = _replicate(program, constants, np.arange(reps))
        else:
            found = map_batches(_replicate, program, constants, np.arange(reps), width=width, label="Replications")
    values = jax.tree.unflatten(jax.tree.structure(forms), found)
    result = MonteCarlo(values, reps)
    if result.n_failed:
        warn(result._failure_note())
    return result


def _replicate(program: Program, constants: tuple, numbers: Array) -> list[Array]:
    def once(number: Array) -> list[Array]:
        return [jnp.asarray(x) for x in program(number, constants)]

    return jax.lax.map(once, numbers) if on_cpu() else jax.vmap(once)(numbers)


def _tidy(result: Any) -> Any:
    """Reports become their tests, and dicts keep the order in which they were written."""

    def convert(node: Any) -> Any:
        if isinstance(node, Report):
            return collections.OrderedDict((test._title, test) for test in node._tests())
        if isinstance(node, Mapping):
            return collections.OrderedDict((key, _tidy(value)) for key, value in node.items())
        return node

    return jax.tree.map(convert, result, is_leaf=lambda node: isinstance(node, Report | Mapping) or hasattr(node, "ok"))
