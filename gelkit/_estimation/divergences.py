"""The functions rho of generalized empirical likelihood, less rho(0) (Guay and Lamarche, Definition 2.3)."""

import dataclasses
import math

import numpy as np

from gelkit._arrays import Array, namespace


@dataclasses.dataclass(frozen=True)
class EmpiricalLikelihood:
    limit = math.inf

    def value(self, v: Array) -> Array:
        return namespace(v).log1p(-v)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        first = 1 / (v - 1)
        return first, -first * first


@dataclasses.dataclass(frozen=True)
class ExponentialTilting:
    limit = 1.0

    def value(self, v: Array) -> Array:
        return 1 - namespace(v).exp(v)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        first = -namespace(v).exp(v)
        return first, first


@dataclasses.dataclass(frozen=True)
class Quadratic:
    limit = None

    def value(self, v: Array) -> Array:
        return -v - v * v / 2

    def slopes(self, v: Array) -> tuple[Array, Array]:
        return -1 - v, np.full(v.shape, -1.0)
