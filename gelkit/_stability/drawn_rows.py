"""Which rows a bootstrap's draws take.

They come from JAX's generator, Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), so that a seed gives the same draws
under `jit` as outside it. JAX needs a second to compile it, so for a known seed NumPy computes the same numbers.
"""

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced, namespace

_Words = tuple[Array, Array]  # 64 bits as two uint32, the high one first
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def orders(rows: int, numbers: Array, seed: Array, block: Array) -> Array:
    """(D, T) the rows of the draws with these numbers (D,), in circular blocks."""
    t, firsts = np.arange(rows), (_by_jax if is_traced(numbers, seed) else _by_numpy)(rows, numbers, seed)
    return (namespace(firsts, block).asarray(firsts)[:, t // block] + t % block) % rows


def _by_jax(rows: int, numbers: Array, seed: Array) -> Array:
    def one(number: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), number)
        return jax.random.randint(key, (rows,), 0, rows)

    with jax.threefry_partitionable(True):
        return jax.vmap(one)(jnp.asarray(numbers))


def _by_numpy(rows: int, numbers: Array, seed: Array) -> Array:
    """Each is a random number of 128 bits, modulo `rows`."""
    words = np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)[:, None]
    key = _threefry((words[0], words[1]), np.asarray(numbers)[:, None])
    firsts = np.zeros((len(numbers), rows), np.int64)
    for half in np.arange(2)[:, None]:
        for word in _threefry(_threefry(key, half), np.arange(rows)):
            firsts = (firsts << 32 | word) % rows
    return firsts


def _threefry(key: _Words, counter: Array) -> _Words:
    """Twenty rounds, with the key added after every four."""
    keys = *key, key[0] ^ key[1] ^ _PARITY
    high, low = keys[0], keys[1] + counter.astype(np.uint32)
    for i in range(1, 6):
        for bits in _ROTATIONS[(i - 1) % 2]:
            high = high + low
            low = (low << bits | low >> (32 - bits)) ^ high
        high, low = high + keys[i % 3], low + keys[(i + 1) % 3] + i
    return high, low
