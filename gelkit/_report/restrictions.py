"""Tests of restrictions on a fit, from what the user wrote."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace, nan_unless
from gelkit._errors import InputError, is_number, unknown
from gelkit._estimation.restrictions import Restriction
from gelkit._model.data import numeric
from gelkit._model.indexes import in_order_of
from gelkit._model.labels import Labels
from gelkit._model.moments import with_slopes
from gelkit._model.parameters import Parameters
from gelkit._nulls import chisquare
from gelkit._report import wording
from gelkit._report.estimates import flat_function
from gelkit._report.report import TestResult
from gelkit._solvers.linalg import whiten


def parse_restriction(restriction: Any, parameters: Parameters) -> Restriction:
    p = len(parameters)
    if callable(restriction):
        flat = flat_function(restriction, parameters)[0]
        both: Callable = jax.jit(lambda theta: with_slopes(flat, theta))
        return lambda theta: jax.tree.map(lambda x: x if is_traced(x) else np.asarray(x), both(theta))
    if isinstance(restriction, Mapping):
        places, listed = zip(*parameters.assignments(restriction, "the restriction"), strict=True)
        matrix, values = np.eye(p)[list(places)], namespace(listed).stack(listed)
    else:
        pair = (
            [numeric(in_order_of(parameters.names, x)) for x in restriction]
            if isinstance(restriction, tuple) and len(restriction) == 2
            else [None]
        )
        if any(x is None for x in pair) or np.shape(pair[0])[-1:] != (p,) or np.size(pair[1]) * p != np.size(pair[0]):  # type: ignore[arg-type]
            raise InputError(
                f"A restriction is a dict such as {{{parameters.names[0]!r}: 0}}, a pair (R, r) for R theta = r with "
                f"{p} columns in R, or a function of theta that should be zero."
            )
        matrix, values = np.reshape(pair[0], (-1, p)).astype(float), np.ravel(pair[1])  # type: ignore[arg-type]
    return lambda theta: (matrix @ theta - values, matrix.T)


def wald(restriction: Restriction, theta: Array, cov: Array) -> tuple[Array, int]:
    gap, slopes = restriction(theta)
    system = whiten(slopes.T @ cov @ slopes)
    if not is_traced(system) and not (system.regular and np.isfinite(gap).all()):
        raise InputError(
            "The covariance of the restrictions has no full rank. They repeat each other, outnumber the clusters less "
            "one, are not finite, or do not involve an estimated parameter."
        )
    return nan_unless(system.regular, system.norm2(gap)), len(gap)


def moment_positions(labels: Labels, chosen: Any, spare: int) -> tuple[int, ...]:
    names = labels.instruments
    found = []
    for item in [chosen] if isinstance(chosen, str) or is_number(chosen) else chosen:
        if not (item in names if isinstance(item, str) and item else is_number(item) and item in range(len(names))):
            raise unknown("moment", item, [name or j for j, name in enumerate(names)])
        found.append(names.index(item) if isinstance(item, str) else int(item))
    if not 0 < len(set(found)) == len(found) <= spare:
        raise InputError(f"List different moments, and leave enough to identify theta: the most that works is {spare}.")
    return tuple(found)


def chi_squared(name: str, statistic: Array, df: int, labels: Labels) -> TestResult:
    pvalue, critical = chisquare.sf(statistic, df), np.array([chisquare.isf(level, df) for level in wording.LEVELS])
    statistic = namespace(statistic).asarray(statistic)
    return TestResult(statistic, pvalue, pvalue, critical, None, np.zeros((), int), name, None, df, labels)
