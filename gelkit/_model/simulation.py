"""Moments that compare data with simulations of it, and statistics with a model's predictions of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, warn
from gelkit._model.data import is_key, numeric

_BEYOND_CHANCE = 5  # standard deviations


@dataclasses.dataclass(eq=False)
class Simulated:
    """The rows of features(data), less the mean of the simulated features: of all of them, or of each row's own."""

    simulate: Callable
    features: Callable
    shocks: Any
    is_paired: bool | None  # None until it is `settled`
    is_by_row: bool = False  # whether one long sample has each row's draws together, as np.repeat leaves them
    rows: int = 0  # after a call, the number of simulated rows

    def __post_init__(self) -> None:
        if not (callable(self.simulate) and callable(self.features)):
            raise InputError("simulate must be a function of (theta, shocks), and features a function of the data.")
        self.shocks = jax.tree.map(_fixed, self.shocks)

    @property
    def shared_rows(self) -> float:
        """Those whose noise every row of the moments has. Paired rows have their own, which Omega measures."""
        return np.inf if self.is_paired else self.rows

    def __call__(self, theta: Any, data: Any) -> Array:
        observed, drawn = self._features(theta, data)
        self.rows = math.prod(drawn.shape[:2])
        if not self.is_paired:
            return observed - drawn.mean(axis=(0, 1))
        if drawn.shape[1] % len(observed):
            raise InputError(f"Paired samples need the data's {len(observed)} rows of features; got {drawn.shape[1]}.")
        return observed - _as_samples(drawn, observed.shape, self.is_by_row).mean(axis=0)

    def _features(self, theta: Any, data: Any) -> tuple[Array, Array]:
        """Of the data (T, ...), and of the simulated samples (S, N, ...)."""
        observed = jnp.asarray(self.features(data))
        simulated = self.simulate(theta, jax.tree.map(_on_jax, self.shocks))
        features = jax.vmap(self.features) if _has_several_samples(simulated, data) else self.features
        drawn = jnp.asarray(features(simulated))
        width, samples = observed.shape[1:], drawn.shape[: drawn.ndim - observed.ndim + 1]
        if observed.ndim not in (1, 2) or drawn.shape[len(samples) :] != width or not samples:
            raise InputError(
                f"features gives shape {observed.shape} for the data and {drawn.shape} for the simulation; wanted "
                "(T, q) and (N, q), one row for each period and not their mean. simulate must return data of the same "
                "form, or several such samples stacked on a first axis."
            )
        if len(samples) > 1 and samples[1] < min(samples[0], len(observed) / 4):
            warn(
                f"simulate was taken to return {samples[0]} samples of {samples[1]} rows, for data with "
                f"{len(observed)}. If its first axis is time, as from jax.lax.scan, transpose it."
            )
        return observed, drawn.reshape(-1, samples[-1], *width)

    def settled(self, thetas: list[Any], data: Any) -> "Simulated":
        """Paired if, at one of these thetas, the data's rows and the samples' move together more than by chance."""
        observed, drawn = jax.eval_shape(lambda: self._features(thetas[0], data))
        if drawn.shape[1] % len(observed):
            return dataclasses.replace(self, is_paired=False)
        found = [jax.tree.map(np.asarray, self._features(theta, jax.tree.map(_on_jax, data))) for theta in thetas]
        evidence = {
            is_by_row: max(_concordance(one, _as_samples(many, one.shape, is_by_row)) for one, many in found)
            for is_by_row in (False, True)[: 1 + (drawn.shape[1] > len(observed))]
        }
        is_paired = bool(self.is_paired or max(evidence.values()) > _BEYOND_CHANCE)
        return dataclasses.replace(self, is_paired=is_paired, is_by_row=max(evidence, key=evidence.__getitem__))


def _as_samples(drawn: Array, shape: tuple[int, ...], is_by_row: bool) -> Array:
    """(S, T, ...) each with the data's shape."""
    if not is_by_row:
        return drawn.reshape(-1, *shape)
    return drawn.reshape(len(drawn), shape[0], -1, *shape[1:]).swapaxes(1, 2).reshape(-1, *shape)


def _concordance(observed: np.ndarray, drawn: np.ndarray) -> float:
    """A z for the ranks of a feature's changes, which neither persistence nor heavy tails align (Friedman, 1937)."""
    rows = len(observed)
    series = np.concatenate([observed.reshape(1, rows, -1), drawn.reshape(-1, rows, observed[0].size)])
    changes = np.diff(series, axis=1)
    ranks = np.array([[_ranks(column) for column in sample.T] for sample in changes])
    ranks /= np.maximum(np.linalg.norm(ranks, axis=-1, keepdims=True), 1e-300)
    with_data = np.abs((ranks[0] * ranks[1:]).sum(axis=(0, 2))) / (len(ranks) - 1) ** 0.5
    among_all = ((ranks.sum(axis=0) ** 2).sum(axis=-1) - (ranks**2).sum(axis=(0, 2))) / 2
    among_all /= math.comb(len(ranks), 2) ** 0.5
    # Neighbouring changes share a row, which raises the variance of their correlation by up to a half.
    return np.maximum(with_data, among_all).max() * (rows / 1.5) ** 0.5


def _ranks(values: np.ndarray) -> np.ndarray:
    """Centred, and the same for ties."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts.cumsum() - counts / 2)[places] - len(values) / 2


def _fixed(shock: Any) -> Any:
    """A private copy. Draws need no more than the digits that they have."""
    if is_key(shock) or is_traced(shock) or not hasattr(shock, "shape"):
        return shock
    return np.array(shock, float if np.dtype(shock.dtype).kind == "f" else None)


def _on_jax(shock: Any) -> Any:
    return jnp.asarray(shock) if isinstance(shock, np.ndarray) else shock


def _has_several_samples(simulated: Any, data: Any) -> bool:
    """Whether its arrays have one more axis than the data's of the same name, or than any of the data's."""
    drawn, given = (
        {jax.tree_util.keystr(path): np.ndim(x) for path, x in jax.tree.leaves_with_path(one)}
        for one in (simulated, data)
    )
    return bool(drawn) and all(axes == given.get(name, max(given.values())) + 1 for name, axes in drawn.items())


@dataclasses.dataclass(frozen=True, eq=False)
class Distance:
    """Statistics less their predictions, as 2q rows that every estimator can read.

    The rows' mean is the distance over sqrt(2q), and their centred covariance is the statistics'. So J is the minimum
    distance statistic, and the estimates and their errors are those of minimum distance.
    """

    predict: Callable
    root: np.ndarray  # (q, q), whose rows' outer products sum to the covariance

    @classmethod
    def of(cls, predict: Callable, cov: Any, q: int) -> "Distance":
        if not callable(predict):
            raise InputError(f"predict must be a function of theta; got {type(predict).__name__}.")
        matrix = None if is_traced(cov) else numeric(cov)
        if matrix is None or matrix.shape != (q, q) or not np.isfinite(matrix).all():
            raise InputError(f"cov must be a known, finite matrix of shape ({q}, {q}); got shape {np.shape(cov)}.")
        scale = np.sqrt(np.abs(np.diag(matrix)))
        scaled = matrix / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
        values, vectors = np.linalg.eigh(scaled)
        if np.abs(scaled - scaled.T).max() > 1e-6 or values[0] < -1e-8:
            raise InputError("cov must be symmetric, with no negative variance in any direction.")
        return cls(predict, (scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))).T)

    def __call__(self, theta: Any, statistics: Array) -> Array:
        predicted, q = jnp.asarray(self.predict(theta)), len(self.root)
        if predicted.size != q or statistics.size != q:
            raise InputError(
                f"predict returns shape {predicted.shape} for statistics of shape {statistics.shape}; cov is for {q}."
            )
        return (statistics.ravel() - predicted.ravel()) / (2 * q) ** 0.5 + np.vstack([self.root, -self.root]) * q**0.5
