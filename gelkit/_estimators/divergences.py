"""The functions rho of generalized empirical likelihood, less rho(0) (Guay and Lamarche, Definition 2.3)."""

import abc
import dataclasses
import math

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError, is_number


class Rho(abc.ABC):
    """A concave rho, with rho(0) = 0 and rho'(0) = rho''(0) = -1."""

    @property
    @abc.abstractmethod
    def limit(self) -> float | None:
        """rho at minus infinity if rho falls everywhere, so that the multiplier may not exist; else None."""

    @abc.abstractmethod
    def value(self, v: Array) -> Array:
        """NaN or minus infinity outside the domain."""

    @abc.abstractmethod
    def slopes(self, v: Array) -> tuple[Array, Array]:
        """rho' and rho''."""

    def weighted_slopes(self, v: Array, w: Array) -> tuple[Array, Array]:
        """w rho' and w rho''."""
        first, second = self.slopes(v)
        weighted = w * first
        return weighted, weighted if second is first else w * second

    def total(self, v: Array, w: Array, tilt: Array) -> Array:
        """The sum of w rho(v) over the last axis, given tilt = w rho'(v). v is zero wherever w is."""
        return (w * self.value(v)).sum(axis=-1)


@dataclasses.dataclass(frozen=True)
class EmpiricalLikelihood(Rho):
    limit = math.inf

    def value(self, v: Array) -> Array:
        return namespace(v).log1p(-v)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        first = 1 / (v - 1)
        return first, -first * first


@dataclasses.dataclass(frozen=True)
class ExponentialTilting(Rho):
    limit = 1.0

    def value(self, v: Array) -> Array:
        return 1 - namespace(v).exp(v)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        first = -namespace(v).exp(v)
        return first, first

    def total(self, v: Array, w: Array, tilt: Array) -> Array:
        return (w + tilt).sum(axis=-1)


@dataclasses.dataclass(frozen=True)
class Quadratic(Rho):
    limit = None

    def value(self, v: Array) -> Array:
        return -v - v * v / 2

    def slopes(self, v: Array) -> tuple[Array, Array]:
        return -1 - v, np.full(v.shape, -1.0)


@dataclasses.dataclass(frozen=True)
class Power(Rho):
    """rho(v) = (1 - (1 + gamma v)^(1 + 1 / gamma)) / (1 + gamma). For gamma > 0 a row's probability stops at zero."""

    gamma: float

    @property
    def limit(self) -> float:
        return 1 / (1 + self.gamma) if self.gamma > -1 else math.inf

    def _power(self, v: Array, exponent: float) -> Array:
        xp, inside = namespace(v), self.gamma * v > -1
        power = xp.exp(exponent * xp.log1p(xp.where(inside, self.gamma * v, 0.0)))
        return xp.where(inside, power, 0.0 if self.gamma > 0 else np.nan)

    def value(self, v: Array) -> Array:
        return (1 - self._power(v, 1 + 1 / self.gamma)) / (1 + self.gamma)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        return -self._power(v, 1 / self.gamma), -self._power(v, 1 / self.gamma - 1)


@dataclasses.dataclass(frozen=True)
class CressieRead:
    """A GEL method from the Cressie-Read family.

    Args:
        gamma: -1 gives empirical likelihood, -1/2 the Hellinger distance, 0 exponential tilting and 1 CUE.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, gk.CressieRead(0.5)).theta.round(2))
        [919.35]
    """

    gamma: float

    def __post_init__(self) -> None:
        if not is_number(self.gamma):
            raise InputError(f"gamma must be a finite number; got {self.gamma!r}.")
        object.__setattr__(self, "gamma", float(self.gamma))

    @property
    def _title(self) -> str:
        return f"Cressie-Read GEL (gamma {self.gamma:g})"

    @property
    def _rho(self) -> Rho:
        if abs(self.gamma + 1) < 1e-6:  # where the formula has no digits left, and its limit has them all
            return EmpiricalLikelihood()
        named: dict[float, Rho] = {0.0: ExponentialTilting(), 1.0: Quadratic()}
        return named.get(self.gamma) or Power(self.gamma)
