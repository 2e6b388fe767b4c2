"""A GEL method from a user's own rho."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from gelkit._arrays import Array, is_traced
from gelkit._compile import kernel
from gelkit._errors import InputError
from gelkit._estimators.divergences import Rho
from gelkit._model.program import Program, trace
from gelkit._model.recipe import NOT_JAX

_FAR = -(10.0 ** np.arange(17))  # where rho is probed for its limit


@dataclasses.dataclass(frozen=True)
class Divergence:
    """A GEL method from any concave function, which takes the place of EL's log(1 - v).

    Args:
        rho: A function of one number, written with `jax.numpy`. At zero it must have a slope and be strictly concave.
            It is shifted and rescaled so that rho(0) = 0 and rho'(0) = rho''(0) = -1 (Newey and Smith, 2004).
        name: For summaries.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(gk.fit(nile, gk.Divergence(lambda v: -jnp.cosh(1 + v))).theta.round(2))
        [919.35]
    """

    rho: Callable[[jax.Array], ArrayLike]
    _: dataclasses.KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.rho):
            raise InputError(f"rho must be a function of one number; got {type(self.rho).__name__}.")
        if not isinstance(self.name, str | None):
            raise InputError(f"name must be text; got {self.name!r}.")

    @property
    def _title(self) -> str:
        return f"GEL ({self.name or 'a divergence of your own'})"

    @property
    def _rho(self) -> Rho:
        try:
            program, _, constants = trace(lambda v, _: [jnp.asarray(self.rho(v[0]), float).reshape(())], 1, [])
        except (*NOT_JAX, TypeError, ValueError) as error:
            raise InputError("rho must take one number and return one, and be written with jax.numpy.") from error
        if is_traced(constants):
            raise InputError("rho cannot depend on traced values.")
        given = Normalised(program, tuple(_Constant.of(x) for x in constants))
        level, slope, curvature = (x.item() for x in given.derivatives(np.zeros(1)))
        if not (np.isfinite([level, slope, curvature]).all() and slope != 0 and curvature < 0):
            raise InputError(
                f"At zero rho must be finite, have a slope and be strictly concave. Its value there is {level:g}, and "
                f"its derivatives are {slope:g} and {curvature:g}."
            )
        rho = dataclasses.replace(given, level=level, inner=slope / curvature, outer=-curvature / slope**2)
        values, slopes, _ = rho.derivatives(_FAR)
        if not (slopes <= 0).all():
            return rho
        return dataclasses.replace(rho, supremum=values[-1].item() if values[-1] - values[-2] < 1e-4 else math.inf)


@dataclasses.dataclass(frozen=True)
class _Constant:
    """An array that rho uses, in a form that can be hashed."""

    content: bytes
    dtype: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, array: Array) -> _Constant:
        array = np.asarray(array)
        return cls(array.tobytes(), array.dtype.str, array.shape)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype).reshape(self.shape)


@dataclasses.dataclass(frozen=True)
class Normalised(Rho):
    """outer (rho(inner v) - level)."""

    program: Program
    constants: tuple[_Constant, ...]
    level: float = 0.0
    inner: float = 1.0
    outer: float = 1.0
    supremum: float | None = None

    @property
    def limit(self) -> float | None:
        return self.supremum

    def value(self, v: Array) -> Array:
        value, _, second = self.derivatives(v)
        # Beyond a pole a formula may be finite again, but is not concave.
        return (jnp if is_traced(v) else np).where(second <= 0, value, np.nan)

    def slopes(self, v: Array) -> tuple[Array, Array]:
        return self.derivatives(v)[1:]

    def derivatives(self, v: Array) -> tuple[Array, Array, Array]:
        """The value and the first two."""
        flat = self.inner * v.ravel()
        if not is_traced(v):  # a few lengths, since each is a program to compile
            flat = np.pad(flat, (0, 4 ** math.ceil(math.log(max(v.size, 4096), 4)) - v.size))
        found = _derivatives(self.program, flat, tuple(one.array for one in self.constants))
        value, first, second = (x[: v.size].reshape(v.shape) for x in found)
        return self.outer * (value - self.level), self.outer * self.inner * first, self.outer * self.inner**2 * second


@kernel
def _derivatives(program: Program, v: Array, constants: tuple) -> tuple[Array, Array, Array]:
    def rho(v: Array) -> Array:
        return program(v[None], constants)[0]

    return jax.vmap(lambda v: (rho(v), jax.jacfwd(rho)(v), jax.jacfwd(jax.jacfwd(rho))(v)))(v)
