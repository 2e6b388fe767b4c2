"""Run a function of a tile of sets over any number of them: in NumPy, compiled, or inside the caller's program.

NumPy needs only the model's own programs, so it starts at once. Compiling the sums with the model costs about half a
second for each function, and is then several times faster. An accelerator takes a whole batch in one call.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, Packed, is_traced, join, pieces, take
from gelkit._compile import by_value, kernel, on_cpu
from gelkit._sums.batching import chunk_width, in_parallel, map_batches
from gelkit._sums.devices import current_mesh
from gelkit._sums.places import Block
from gelkit._sums.sample import Sample
from gelkit._sums.tile import Tile

_Function = TypeVar("_Function")
_TRACED_NUMBERS = 2**22  # in one tile of a traced batch
_CACHED_NUMBERS = 2**15  # in one tile of a compiled loop on a CPU
_SETS_IN_A_CALL = 256


def adds_over_rows(function: _Function) -> _Function:
    """Marks a function of a tile whose results for a set are the sums of those for any parts of it."""
    function.adds_over_rows = True  # type: ignore[attr-defined]
    return function


def taken_once(function: _Function) -> _Function:
    """Marks one that a fit needs once, not at every step. It takes a larger scan to repay compiling that."""
    function.taken_once = True  # type: ignore[attr-defined]
    return function


def solves_within(function: _Function) -> _Function:
    """Marks one that iterates on its tile. Those steps cost much whatever its size, so it gets wide tiles."""
    function.solves_within = True  # type: ignore[attr-defined]
    return function


def over_sets(function: Callable[..., Any], sample: Sample, batch: tuple, compiled: bool) -> Any:
    """function(tile, *arguments) for a batch (sets, theta, arguments)."""
    in_blocks = hasattr(function, "adds_over_rows") and (sample.is_vast or not hasattr(function, "taken_once"))
    width = _wide(sample, len(batch[0].begin)) if hasattr(function, "solves_within") else sample.width
    count, function = len(batch[0].begin), by_value(function)
    if sample.is_traced or is_traced(batch):
        return _traced(function, sample, batch)
    if not on_cpu() or current_mesh() is not None:
        return map_batches(_on_tile, function, sample, batch, width=chunk_width(80 * sample.numbers, count))
    if sample.block is not None and in_blocks:
        return _compiled(
            _Loop(function, sample.block, _reach(sample)), sample, batch, _power_of_two(sample.block_width, most=32)
        )
    if not compiled:
        return join(in_parallel(functools.partial(_on_tile, function, sample), pieces(batch, width)))
    return _compiled(_Loop(function), sample, batch, _power_of_two(_CACHED_NUMBERS / sample.numbers, most=16))


def _wide(sample: Sample, count: int) -> int:
    """For an even number of equal tiles, so that two threads have the same work."""
    if count <= sample.width or sample.most_in_a_tile <= sample.width:
        return sample.width
    return -(-count // (2 * max(round(count / (2 * sample.most_in_a_tile)), 1)))


def _power_of_two(about: float, most: int) -> int:
    return 2 ** int(np.log2(np.clip(about, 1, most)))


def _reach(sample: Sample) -> int:
    return 0 if sample.smoother is None else int(sample.smoother.reach)


def _compiled(loop: "_Loop", sample: Sample, batch: tuple, width: int) -> Any:
    """Each thread's call runs over several tiles of this width."""
    count, on_device = len(batch[0].begin), sample.on_device
    most = max(min(_SETS_IN_A_CALL, 2**26 // sample.numbers) // width, 1) * width

    def call(members: np.ndarray) -> Packed:
        tiles = take(batch, members[np.minimum(np.arange(most), len(members) - 1)].reshape(-1, width))
        found = _first_tiles(loop, on_device, tiles, -(-len(members) // width))
        return jax.tree.map(lambda x: x.reshape(most, -1)[: len(members)], found)

    calls = max(-(-count // most), 1 + (count * sample.numbers > 10 * _CACHED_NUMBERS and count > 1))
    return join(in_parallel(call, np.array_split(np.arange(count), calls))).unpacked()


@dataclasses.dataclass(frozen=True)
class _Loop:
    function: Callable[..., Any]
    block: int = 0  # rows, if the sums are taken block by block
    reach: int = 0  # of the smoother

    def __call__(self, sample: Sample, batch: tuple) -> Packed:
        if not self.block:
            return Packed.of(_on_traced_tile(self.function, sample, batch))
        low, high = batch[0].begin.min(), batch[0].end.max()

        def add(i: Array, sums: Packed) -> Packed:
            return jax.tree.map(jnp.add, sums, _on_block(self, sample, batch, low + i * self.block))

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _on_block(self, sample, batch, low)))
        return jax.lax.fori_loop(0, jax.lax.div(high - low - 1, np.int64(self.block)) + 1, add, zeros)


@functools.partial(jax.jit, static_argnums=0)
def _on_block(loop: _Loop, sample: Sample, batch: tuple, low: Array) -> Packed:
    (sets, theta, arguments), rows = batch, sample.moments.rows
    own = sets._replace(begin=jnp.maximum(sets.begin, low), end=jnp.minimum(sets.end, low + loop.block))
    length = min(loop.block + 2 * loop.reach, rows)
    block = Block(jnp.clip(low - loop.reach, 0, rows - length), length)
    return Packed.of(loop.function(Tile(dataclasses.replace(sample, stretch=length), own, theta, block), *arguments))


def _on_tile(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    sets, theta, arguments = batch
    return function(sample.on(sets, theta), *arguments)


_on_traced_tile = jax.jit(_on_tile, static_argnums=0)  # so that it is traced once for all its uses


@kernel
def _first_tiles(loop: _Loop, sample: Sample, tiles: tuple, count: Array) -> Packed:
    """One program serves any number of tiles up to the most, and the rest cost nothing."""

    # The guard for negative indices would be more to compile.
    read = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def one(i: Array) -> Packed:
        return loop(sample, jax.tree.map(lambda x: read(x, i), tiles))

    def fill(i: Array, found: Packed) -> Packed:
        return jax.tree.map(lambda x, new: write(x, new, i), found, one(i))

    empty = jax.tree.map(lambda form: jnp.zeros((len(tiles[0].begin), *form.shape)), jax.eval_shape(one, count))
    return jax.lax.fori_loop(0, count, fill, empty)


def _traced(function: Callable[..., Any], sample: Sample, batch: tuple) -> Any:
    count, width = len(batch[0].begin), max(_TRACED_NUMBERS // sample.numbers, 1)
    if count <= width:
        return _on_traced_tile(function, sample, batch)
    places = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    found = jax.lax.map(lambda tile: _on_traced_tile(function, sample, tile), take(batch, places))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)
