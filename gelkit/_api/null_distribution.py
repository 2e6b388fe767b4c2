"""gelkit.null_distribution."""

from __future__ import annotations

from typing import Literal

from gelkit._errors import InputError, choose, whole_number
from gelkit._nulls.distribution import WHOLE, NullDistribution, Support, parse_trim
from gelkit._nulls.functionals import parse_functional
from gelkit._stability.splits import DEFAULT_TRIM
from gelkit.typing import Functional, Trim


def null_distribution(
    process: Literal["bridge", "overid", "nyblom"], functional: Functional | None, df: int, *, trim: Trim = DEFAULT_TRIM
) -> NullDistribution:
    """The limit distribution of a statistic when there is no break, with `sf(x)` and `isf(p)`.

    Args:
        process: "bridge" (Andrews, 1993), "overid" (Hall and Sen, 1999) or "nyblom".
        functional: "sup", "ave", "exp" or `Exp(c)`; None for "nyblom".
        df: The number of parameters that may break, or of over-identifying restrictions.
        trim: The fraction cut from each end, or a pair (left, right). It may be zero for "ave".

    Returns:
        A `NullDistribution`.

    Examples:
        >>> print(f"{gk.null_distribution('bridge', 'sup', df=1).isf(0.05):.2f}")
        8.86
    """
    choose("process", process, ("bridge", "overid", "nyblom"))
    df = whole_number("df", df, 1)
    if process == "nyblom":
        if functional is not None or trim not in (DEFAULT_TRIM, 0):
            raise InputError("The 'nyblom' statistic sums over all rows: pass functional=None, and no trim.")
        return NullDistribution(process, None, df, WHOLE)
    functional = parse_functional(functional)
    left, right = parse_trim(trim, allow_zero=functional == "ave")
    return NullDistribution(process, functional, df, Support((left, 1 - right), continuous=True))
