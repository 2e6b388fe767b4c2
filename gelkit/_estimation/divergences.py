"""The functions rho of generalized empirical likelihood, less rho(0) (Guay and Lamarche, Definition 2.3)."""

import dataclasses
import math
from typing import Any

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError, is_number
from gelkit._solvers.logarithm import log1p


@dataclasses.dataclass(frozen=True)
class EmpiricalLikelihood:
    limit = math.inf

    def value(self, v: Array) -> Array:
        return log1p(-v)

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


@dataclasses.dataclass(frozen=True)
class Power:
    """rho(v) = (1 - (1 + gamma v)^(1 + 1 / gamma)) / (1 + gamma). For gamma > 0 a row's probability stops at zero."""

    gamma: float

    @property
    def limit(self) -> float:
        return 1 / (1 + self.gamma) if self.gamma > -1 else math.inf

    def _power(self, v: Array, exponent: float) -> Array:
        xp, inside = namespace(v), self.gamma * v > -1
        power = xp.exp(exponent * log1p(xp.where(inside, self.gamma * v, 0.0)))
        return xp.where(inside, power, 0.0 if self.gamma > 0 else np.nan)

    def value(self, v: Array) -> Array:
        return (1 - self._power(v, 1 + 1 / self.gamma)) / (1 + self.gamma)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        return -self._power(v, 1 / self.gamma), -self._power(v, 1 / self.gamma - 1)


@dataclasses.dataclass(frozen=True)
class CressieRead:
    """A GEL method from the Cressie-Read family. gamma is -1 for EL, -1/2 for Hellinger, 0 for ET and 1 for CUE."""

    gamma: float

    def __post_init__(self) -> None:
        if not is_number(self.gamma):
            raise InputError(f"gamma must be a finite number; got {self.gamma!r}.")
        object.__setattr__(self, "gamma", float(self.gamma))

    @property
    def _rho(self) -> Any:
        if abs(self.gamma + 1) < 1e-6:  # where the formula has no digits left, and its limit has them all
            return EmpiricalLikelihood()
        return {0.0: ExponentialTilting(), 1.0: Quadratic()}.get(self.gamma) or Power(self.gamma)


def tilted_likelihood(n: Array, mass: Array, shift: Array) -> Array:
    """Minus the sum of log(n pi) for ET's probabilities (Schennach, 2007), from the sums of exp(v) and of v."""
    return n * namespace(mass).log(mass / n) - shift
