"""The laws of supF(k), UDmax and WDmax (Bai and Perron, 1998), by seeded simulation.

Each draw is a random walk, cut at its best dates by dynamic programming. A grid misses the supremum by an amount that
falls as the root of its spacing, on the scale of the statistic's root. A second grid, four times as coarse, measures
that amount, which is then added back.
"""

import functools

import numpy as np

DRAWS = 20_000
_COARSE = 56
_BATCH = 1000


@functools.lru_cache(maxsize=32)
def sup_f_draws(df: int, trim: float, most: int, rows: float = np.inf) -> np.ndarray:
    """(most, DRAWS) for one break and more, in a sample of this many rows."""
    options = [(h, max(round(h / trim), (most + 1) * h)) for h in range(max(int(_COARSE * trim), 1), _COARSE)]
    shortest, steps = min(options[:3], key=lambda pair: abs(pair[0] / pair[1] - trim) + 1e-5 * pair[0])
    rng, fine, coarse = np.random.default_rng(0), [], []
    for _ in range(DRAWS // _BATCH):
        walk = np.zeros((4 * steps + 1, df, _BATCH), np.float32)
        np.cumsum(rng.standard_normal(walk[1:].shape, np.float32), axis=0, out=walk[1:])
        fine.append(_gains(walk, 4 * shortest, most))
        coarse.append(_gains(walk[::4] / 2, shortest, most))
    roots, lower = (np.sqrt(np.maximum(np.hstack(parts), 0, dtype=float)) for parts in (fine, coarse))
    upper_tail = (np.sort(roots) - np.sort(lower))[:, -DRAWS // 5 :]
    missed = upper_tail.mean(axis=1, keepdims=True) * (1 - np.sqrt(4 * steps / rows))
    return np.maximum(roots + missed, 0) ** 2 / np.arange(1, most + 1)[:, None]


def _gains(walk: np.ndarray, shortest: int, most: int) -> np.ndarray:
    """How much the best 1 to `most` breaks in the mean lower the sum of squares."""
    n = len(walk) - 1
    best = np.full((most + 1, n + 1, walk.shape[-1]), -np.inf, np.float32)
    for end in [*range(shortest, n - shortest + 1), n]:
        best[0, end] = (walk[end] ** 2).sum(axis=0) / end
        starts = slice(shortest, end - shortest + 1)
        change = walk[end] - walk[starts]
        gain = np.einsum("sdr,sdr->sr", change, change) / (end - np.arange(n + 1, dtype=np.float32)[starts, None])
        for k in range(1, min(most + (end == n), end // shortest)):
            best[k, end] = (best[k - 1, k * shortest : starts.stop] + gain[(k - 1) * shortest :]).max(axis=0)
    return best[1:, n] - best[0, n]
