"""The best dates for each number of breaks, by dynamic programming over a loss (Bai and Perron, 2003)."""

import itertools
from collections.abc import Callable

import numpy as np

from gelkit._arrays import Array

Partition = tuple[int, ...]
_ROUNDS = 10


def two_regimes(loss: Callable, begin: Array, splits: np.ndarray, end: Array) -> np.ndarray:
    """The loss of these rows with a break at each split."""
    edges = np.array(np.broadcast_arrays(begin, splits, end))
    return loss(edges[:2].ravel(), edges[1:].ravel()).reshape(2, -1).sum(axis=0)


def trace_back(best: np.ndarray, last: np.ndarray, points: np.ndarray) -> list[Partition]:
    """With their two ends, for as many breaks as have a finite loss."""
    found = []
    for regimes in range(1, len(best)):
        if not np.isfinite(best[regimes, -1]):
            break
        edges = [len(points) - 1]
        for k in range(regimes, 0, -1):
            edges.append(last[k, edges[-1]])
        found.append(tuple(points[edges[::-1]].tolist()))
    return found


def segments(points: np.ndarray, shortest: int, most: int) -> np.ndarray:
    """(N, N) for each two points, whether a partition with up to `most` breaks can have a regime between them."""
    wanted = points - points[:, None] >= shortest
    wanted[1:, :-1] &= most > 1
    return wanted


def least_losses(table: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """(most + 2, N) the least loss up to each point with 0, 1, ... regimes, and where the last of them begins."""
    best = np.full((most + 2, len(table)), np.inf)
    best[0, 0] = 0
    last = np.zeros(best.shape, int)
    for k in range(1, most + 2):
        totals = best[k - 1, :, None] + table
        last[k], best[k] = totals.argmin(axis=0), totals.min(axis=0)
    return best, last


def best_partitions(loss: Callable, dates: np.ndarray, total: int, shortest: int, most: int) -> list[Partition]:
    points = np.concatenate([[0], dates, [total]])
    wanted = segments(points, shortest, most)
    table = np.full(wanted.shape, np.inf)
    table[wanted] = loss(*points[np.array(np.nonzero(wanted))])
    return trace_back(*least_losses(table, most), points)


def one_by_one(peak: Callable[[int, int], tuple[float, int]], total: int, most: int) -> list[Partition]:
    """Without a loss: add the highest peak(begin, end), then date each break again between its neighbours."""
    partitions: list[Partition] = [(0, total)]
    while len(partitions) <= most:
        options = [peak(*pair) for pair in itertools.pairwise(partitions[-1])]
        if not (options := [option for option in options if not np.isnan(option[0])]):
            break
        edges = sorted([*partitions[-1], max(options)[1]])
        for _ in range(_ROUNDS):
            before = list(edges)
            for i in range(1, len(edges) - 1):
                statistic, split = peak(edges[i - 1], edges[i + 1])
                edges[i] = edges[i] if np.isnan(statistic) else split
            if edges == before:
                break
        partitions.append(tuple(edges))
    return partitions
