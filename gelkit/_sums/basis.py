"""Functions of theta in which the moments are linear: g_t(theta) = g_t(point) + sum_k A_tk (b_k(theta) - b_k(point)).

Each moment has k terms, with the first for g_t(point). Around a point near the estimates few digits cancel.
"""

import dataclasses
from typing import NamedTuple, Protocol, Self

import numpy as np

from gelkit._arrays import Array, Members, join, pieces
from gelkit._compile import on_device
from gelkit._model import moments as model
from gelkit._solvers.linalg import places_of_pairs, upper_triangle
from gelkit._sums.sample import Sample

_POINTS_IN_A_CALL = 1024


class Weights(NamedTuple):
    """Of each moment's terms, at a batch of theta. The last axis is one long if all moments have the same."""

    values: Array  # (..., k, q)
    slopes: Array  # (..., p, k, q)
    second: Array | None = None  # (..., p, p, k, q); None for `Tangent`

    def jacobian(self, sums: Array) -> Array:
        """(..., p, q) the derivatives of the weighted terms, for their sums (..., k, q)."""
        return sums[..., 1:, :] if self.second is None else np.einsum("...pkq,...kq->...pq", self.slopes, sums)

    def curvature(self, sums: Array) -> Array:
        """(..., p, p) the second derivatives of their total over all moments."""
        if self.second is None:
            return np.zeros((*sums.shape[:-2], *[self.slopes.shape[-3]] * 2))
        return np.einsum("...abkq,...kq->...ab", self.second, sums)


class Basis(Protocol):
    @property
    def point(self) -> Array: ...

    def __len__(self) -> int:
        """k."""

    def __getitem__(self, members: Members) -> Self: ...

    def __call__(self, theta: Array) -> Weights: ...

    def terms(self, sample: Sample) -> Array:
        """(k, q, T)."""


@dataclasses.dataclass(frozen=True)
class Tangent:
    """b is theta itself. That is exact for affine moments, and a tangent to others."""

    point: Array  # (p,), or each set's own (S, R, p)

    def __len__(self) -> int:
        return 1 + self.point.shape[-1]

    def __getitem__(self, members: Members) -> "Tangent":
        return self if self.point.ndim == 1 else Tangent(self.point[members])

    def __call__(self, theta: Array) -> Weights:
        values = join([np.ones((*theta.shape[:-1], 1)), theta - self.point], axis=-1)
        return Weights(values[..., None], np.eye(values.shape[-1])[1:, :, None])

    def terms(self, sample: Sample) -> Array:
        g, slopes = sample.at(self.point)
        return join([g[None], slopes])


class Separated:
    """The b of separable moments with known data. A moment keeps only the terms that it has."""

    def __init__(self, sample: Sample, point: np.ndarray) -> None:
        self.point, self._moments, self._arrays = point, sample.moments, on_device(sample.arrays)
        self._coefficients = model.coefficients(sample.moments, sample.arrays)
        is_present = self._coefficients.any(axis=-1)
        # Prewhitening mixes the moments, and with them their terms.
        if sample.is_prewhitened or (is_present == is_present[:, :1]).all():
            is_present = is_present.any(axis=1, keepdims=True)
        self._chosen = np.argsort(~is_present, axis=0, kind="stable")[: is_present.sum(axis=0).max()]  # (k - 1, q)
        self._at_point = self._functions(point[None])[0][0]

    def __len__(self) -> int:
        return 1 + len(self._chosen)

    def __getitem__(self, members: Members) -> "Separated":
        return self

    def __call__(self, theta: Array) -> Weights:
        values, slopes, second = self._functions(theta.reshape(-1, theta.shape[-1]))

        def by_moment(first: float, x: np.ndarray) -> np.ndarray:
            chosen = x.reshape(*theta.shape[:-1], *x.shape[1:])[..., self._chosen]
            return join([np.full((*chosen.shape[:-2], 1, chosen.shape[-1]), first), chosen], axis=-2)

        return Weights(by_moment(1.0, values - self._at_point), by_moment(0.0, slopes), by_moment(0.0, second))

    def terms(self, sample: Sample) -> Array:
        return join([sample.raw_at(self.point)[None], self._coefficients[self._chosen, np.arange(sample.moments.q)]])

    def _functions(self, thetas: np.ndarray) -> tuple[Array, Array, Array]:
        """b (B, K), with its derivatives (B, p, K) and (B, p, p, K)."""
        count, p = thetas.shape
        first, second = np.eye(p)[list(upper_triangle(p))]
        points = np.stack(np.broadcast_arrays(thetas[:, None], first, second), axis=2).reshape(-1, 3, p)

        def call(part: np.ndarray) -> Array:
            padded = np.zeros((_POINTS_IN_A_CALL, 3, p))
            padded[: len(part)] = part
            return model.functions_of_theta(self._moments, padded, len(part), self._arrays)[: len(part)]

        found, pairs = join([*map(call, pieces(points, _POINTS_IN_A_CALL))]), places_of_pairs(p)
        found = found.reshape(count, len(first), 3, -1)
        return found[:, 0, 0], found[:, pairs.diagonal(), 1], found[:, pairs, 2]
