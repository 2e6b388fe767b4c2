"""The ways to turn a path into one statistic."""

import dataclasses
from typing import Any, Final, Literal, TypeAlias

import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import choose, positive_number

STANDARD: Final = ("sup", "ave", "exp")


@dataclasses.dataclass(frozen=True)
class Exp:
    """The functional log mean exp(c / (1 + c) Q / 2) of Andrews and Ploberger (1994).

    A small c aims at small breaks and gives the p-values of "ave"; a large c gives "exp".

    Args:
        c: A positive number, for the size of the breaks that the test aims at.

    Examples:
        >>> nile = gk.Model.from_formula("volume ~ 1", gk.datasets.load("nile"))
        >>> print(f"{gk.break_scan(nile, 'twostep').test('wald', gk.Exp(1.0)).statistic:.1f}")
        14.3
    """

    c: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", positive_number("c", self.c))

    def __str__(self) -> str:
        return f"exp({self.c:g})"


Functional: TypeAlias = Literal["sup", "ave", "exp"] | Exp


def parse_functional(functional: Any) -> Functional:
    return functional if isinstance(functional, Exp) else choose("functional", functional, STANDARD, "gelkit.Exp(c)")


def rate_of(functional: Functional | None) -> float:
    """The factor on Q inside the exponential; one for the other functionals."""
    if isinstance(functional, Exp):
        return functional.c / (1 + functional.c) / 2
    return 0.5 if functional == "exp" else 1.0


def reduce_path(path: Array, functional: Functional) -> Array:
    """Equation (M18) over the last axis, leaving out the NaN of failed splits."""
    xp = namespace(path)
    present = ~xp.isnan(path)
    count = present.sum(axis=-1)
    peak = xp.where(present, path, -np.inf).max(axis=-1, keepdims=True)
    if functional == "sup":
        value = peak[..., 0]
    elif functional == "ave":
        value = xp.where(present, path, 0.0).sum(axis=-1) / xp.maximum(count, 1)
    else:
        rate = rate_of(functional)
        below = xp.where(present & xp.isfinite(peak), path - peak, 0.0)
        value = rate * peak[..., 0] + xp.log1p(xp.expm1(rate * below).sum(axis=-1) / xp.maximum(count, 1))
    return xp.where(count > 0, value, np.nan)[()]
