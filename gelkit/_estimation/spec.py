"""An estimation problem in two halves: what is compiled into a program, and what is passed to it."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._estimation.filters import Filter
from gelkit._model.moments import Arrays, Moments
from gelkit._solvers.multiplier import Concave

ITERATED = 1000  # the most steps that iterated GMM takes


@dataclasses.dataclass(frozen=True)
class Spec:
    moments: Moments
    steps: int  # of GMM, which is the estimator or supplies its start
    rho: Concave | None = None  # GEL follows the GMM steps
    etel: bool = False  # ET's probabilities are judged by their likelihood
    updating: bool = False  # CUE with a covariance that no rho gives follows them
    first_weight: Literal["given", "instruments", "scaled", "whitened"] = "scaled"
    covariance: Literal["robust", "homoskedastic", "hac", "prewhitened", "cluster"] = "robust"
    center: bool = False
    pooled: bool = False  # every set takes its covariance from the full sample
    optimizer: Any = None
    # For each group of rows, where its theta stands in the vector of unknowns. Groups may share entries.
    layout: tuple[tuple[int, ...], ...] = ()

    @property
    def places(self) -> np.ndarray:
        return np.array(self.layout or [range(self.moments.p)])

    @property
    def is_gmm(self) -> bool:
        return self.rho is None and not self.updating

    @property
    def maximum_only(self) -> bool:
        """A likelihood with as many unknowns as scores: its maximum is every method's estimate."""
        return self.moments.kind == "loglike" and self.places.max() + 1 == self.places.size

    @property
    def pilot_steps(self) -> int:
        """The GMM steps behind an automatic bandwidth: those that need no bandwidth themselves."""
        return 1 if self.is_gmm and self.steps <= 2 else 2

    def collect(self, theta: Array) -> Array:
        """The vector of unknowns in which every group has this theta."""
        owner = np.empty(self.places.max() + 1, int)
        owner[self.places] = np.arange(self.moments.p)
        return theta[owner]

    @property
    def selection(self) -> np.ndarray:
        """(R, p, P) ones where a group's parameter is an unknown."""
        return np.eye(self.places.max() + 1)[self.places]

    def thetas(self, x: Array) -> Array:
        """(..., R, p) from the unknowns (..., P)."""
        return x[..., self.places] if self.layout else x[..., None, :]

    def add_vectors(self, vectors: Array) -> Array:
        """(..., P) from each group's (..., R, p)."""
        if not self.layout:
            return vectors[..., 0, :]
        return vectors.reshape(*vectors.shape[:-2], -1) @ self.selection.reshape(self.places.size, -1)

    def add_matrices(self, matrices: Array) -> Array:
        if not self.layout:
            return matrices[..., 0, :, :]
        return namespace(matrices).sum(self.selection.mT @ matrices @ self.selection, axis=-3)


class Inputs(NamedTuple):
    arrays: Arrays
    start: Array  # (p,) the model's own
    lower: Array
    upper: Array
    base: Array  # (p,) where a cold start begins
    reference: Array  # (p,) the restricted estimate, at which each set's criterion is also wanted
    compare: Array  # whether it is wanted
    pilot: Array  # stop after the pilot's steps
    weight: Array | None  # (q, q) for the first step
    smoother: Filter | None
    span: Array  # 2K + 1
    window: Filter | None  # HAC weights
    clusters: Array | None = None  # (T,) numbered from zero

    def smooth(self, x: Array) -> Array:
        return x if self.smoother is None else self.smoother(x)


def staged(spec: Spec, inputs: Inputs) -> tuple[Spec, Inputs]:
    """The same problem, for a program that evaluates its moments in a loop."""
    moments, arrays = spec.moments.staged(inputs.arrays)
    return dataclasses.replace(spec, moments=moments), inputs._replace(arrays=arrays)
