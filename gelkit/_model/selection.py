"""Which of a function's rows enter the sums, in what order, and with what weight."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from gelkit._arrays import Array, is_traced, namespace
from gelkit._errors import InputError, choose
from gelkit._model.contract import Contract
from gelkit._model.data import indexes_of, numeric
from gelkit._model.indexes import only_counts
from gelkit._model.moments import Arrays, Moments, evaluate
from gelkit._model.panel import Panel, in_rows, named_columns, panel_of
from gelkit._model.program import trace


@dataclasses.dataclass(frozen=True)
class RowOptions:
    """As the user gave them."""

    weights: Any = None
    missing: str = "error"
    panel: Any = None
    absorb: Any = None

    def __post_init__(self) -> None:
        choose("value of missing", self.missing, ("error", "drop"))


class RowFacts(NamedTuple):
    """What is known of each row of the data, beside its numbers."""

    weights: Any = None  # perhaps a Series, and perhaps only for the moment rows
    times: np.ndarray | None = None  # periods since the first row, if some are skipped
    panel: Panel | None = None
    absorbed: tuple[np.ndarray, ...] = ()  # each factor's levels, numbered from zero


def facts_of(options: RowOptions, data: Any, old: RowFacts | None, is_alike: bool, old_index: Any) -> RowFacts:
    """From the options; for new data, from the columns that they name, or else as before if it has the same shape."""
    if old is not None and old.weights is None and old.times is None and old.panel is None and not old.absorbed:
        return old
    index, columns, facts = next(iter(indexes_of(data)), None), named_columns(data), old or RowFacts()

    def is_at_hand(*parts: Any) -> bool:
        return old is None or all(isinstance(part, str) and part in columns for part in parts)

    if options.weights is not None and is_at_hand(options.weights):
        given = options.weights
        facts = facts._replace(
            weights=in_rows("weights", given, data, index) if isinstance(given, str) else copy.copy(given)
        )
    is_known = old is None or not is_traced(list(columns.values()))
    if options.panel is not None and (old is None or (is_known and is_at_hand(*options.panel))):
        facts = facts._replace(panel=panel_of(options.panel, data, index))
    kept = (new for new, was in zip(facts[:3], old or (), strict=False) if new is was and new is not None)
    is_by_position = bool(facts.absorbed) or any(not hasattr(one, "iloc") for one in kept)
    has_other_labels = index is not None and not (only_counts(index) if old_index is None else index.equals(old_index))
    if old is not None and is_by_position and (has_other_labels or not is_alike):
        raise InputError(
            "The model's weights, gaps or panel belong to its own rows, and this data has other rows or labels. Name "
            "columns for them and pass a frame, or build the model again."
        )
    return facts


class Selection(NamedTuple):
    rows: np.ndarray | None  # of the function's; None for all, in order
    weights: Array | None  # for those, with a mean of one
    zeros: int = 0  # how many were left out for a weight of zero, since they would count as degrees of freedom

    @classmethod
    def of(cls, every: Contract, facts: RowFacts, complete: np.ndarray | None) -> "Selection":
        """`complete` is None if no row may be left out. A panel's rows are put in the order of time."""
        rows, weights = np.arange(every.moments.rows), _weights(every, facts.weights, may_lack=complete is not None)
        if complete is not None:
            rows = rows[complete & (weights is None or is_traced(weights) or ~np.isnan(weights))]
            if len(rows) <= every.moments.share_an_equation.sum(axis=0).max():
                raise InputError(
                    f"Only {len(rows)} of the {len(complete)} rows are complete, for {every.moments.q} moments. A "
                    "missing value spoils every row if the function takes a column's mean or the like: use jnp.nanmean."
                )
        if facts.panel is not None:
            sources = np.asarray(every.data_rows)[rows]
            rows = rows[np.lexsort((facts.panel.units[sources], facts.panel.periods[sources]))]
        count = len(rows)
        if weights is not None and not is_traced(weights):
            rows = rows[weights[rows] > 0]
            if len(rows) < count and len(rows) <= every.moments.q:
                raise InputError(f"Only {len(rows)} rows have a weight above zero, for {every.moments.q} moments.")
        weights = None if weights is None else weights[rows] / weights[rows].mean()
        return cls(None if np.array_equal(rows, np.arange(every.moments.rows)) else rows, weights, count - len(rows))

    def of_columns(self, data: dict[str, Array]) -> dict[str, Array]:
        return data if self.rows is None else {key: x[self.rows] for key, x in data.items()}

    def of_program(self, moments: Moments, arrays: Arrays) -> tuple[Moments, Arrays]:
        """A residual and its instruments share a weight, which is then an inverse variance for homoskedastic errors."""
        if self.rows is None and self.weights is None:
            return moments, arrays
        scale = self.weights if self.weights is None or moments.kind in ("moments", "loglike") else self.weights**0.5
        extra = [x for x in (self.rows, scale) if x is not None]
        forms = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (*arrays, *extra))
        moments, used, constants = _selected(moments, forms, self.rows is not None, scale is not None)
        return moments, (*((*arrays, *extra)[i] for i in used), *constants)


@functools.lru_cache(maxsize=16)
def _selected(moments: Moments, forms: tuple, has_rows: bool, has_scale: bool) -> tuple[Moments, list[int], list]:
    count = len(forms) - has_rows - has_scale

    def selected(theta: Array, arrays: list[Array]) -> list[Array]:
        given = tuple(arrays[:count])
        if has_rows and moments.kind == "moments" and (factored := moments.program.factored) is not None:
            # The rows of each factor are taken apart, so that the product is still seen to be one.
            residual = factored.residual(theta, given)[0]
            z = factored.instruments(np.ones(moments.p), (*given, np.ones(residual.shape)))[0]
            results = [residual.ravel()[arrays[count], None] * z[arrays[count]]]
            return [results[0] * arrays[-1][:, None]] if has_scale else results
        results = moments.program(theta, given)
        results = [x[arrays[count]] for x in results] if has_rows else results
        return [x * arrays[-1].reshape(-1, *[1] * (x.ndim - 1)) for x in results] if has_scale else results

    program, used, constants = trace(selected, moments.p, list(forms))
    return dataclasses.replace(moments, program=program, rows=program.shapes[0][0]), used, constants


def _weights(every: Contract, given: Any, may_lack: bool) -> Array | None:
    if given is None:
        return None
    if (values := numeric(given)) is None or values.ndim != 1:
        raise InputError(
            f"weights must be a column's name, or hold one number for each row; got shape {np.shape(given)}."
        )
    weights = every.for_moment_rows("weights", values.astype(float), given.index if hasattr(given, "iloc") else None)
    if not is_traced(weights):
        check_weights(weights, every.labels.place, may_lack)
    return weights


def check_weights(weights: np.ndarray, place: Any, may_lack: bool) -> None:
    if (wrong := ~((weights >= 0) & (weights < np.inf)) & ~(may_lack & np.isnan(weights))).any():
        row = int(wrong.argmax())
        remedy = ' To leave such rows out, give missing="drop".' if np.isnan(weights[row]) else ""
        raise InputError(
            f"The weight of {place(row)} is {weights[row]:g}. Weights must be finite, and not negative.{remedy}"
        )


def complete_columns(data: dict[str, np.ndarray]) -> np.ndarray:
    return ~np.any([np.isnan(x.reshape(len(x), -1)).any(axis=1) for x in data.values()], axis=0)


def filled(arrays: Arrays, share: float = 0.5) -> Arrays:
    """With each missing value at that share of its column's range."""

    def fill(x: Array) -> Array:
        xp = namespace(x)
        if x.dtype != float or not x.ndim or not (is_traced(x) or np.isnan(x).any()):
            return x
        low, high = (
            extreme(xp.where(xp.isnan(x), edge, x), axis=0) for extreme, edge in ((xp.min, np.inf), (xp.max, -np.inf))
        )
        return xp.where(xp.isnan(x), xp.nan_to_num(low + share * (high - low)), x)

    return tuple(map(fill, arrays))


def complete_rows(every: Contract) -> tuple[np.ndarray, bool]:
    """The rows that no missing value reaches, and whether filling those values leaves these rows as they are.

    A comparison hides NaN, so a row is also incomplete if it differs between a low filling and a high one.
    """
    moments = every.moments
    given, low, middle, high = (
        evaluate(moments, every.start, arrays)[0]
        for arrays in (every.arrays, *(filled(every.arrays, s) for s in (0, 0.5, 1)))
    )
    is_spoilt = ~np.isfinite(given).all(axis=0) & (np.isfinite(low) | np.isfinite(middle) | np.isfinite(high)).all(
        axis=0
    )
    differs = ((low != high) & np.isfinite(low + high)).any(axis=0) & ~is_spoilt
    # If most rows differ, the function takes something like a nanmean, and so deals with missing values itself.
    complete = ~is_spoilt & ~(differs & (2 * differs.sum() < (~is_spoilt).sum()))
    lacking = sum(
        int(np.isnan(x).reshape(len(x), -1).any(axis=1).sum()) for x in every.arrays if x.ndim and x.dtype == float
    )
    if moments.has_recursion and is_spoilt[is_spoilt.argmax() :].all() and is_spoilt.sum() > 2 * lacking:
        place = every.labels.place(is_spoilt.argmax())
        raise InputError(
            f"The function's recursion carries a missing value into every row from {place} on. Fill the value, or let "
            "the recursion step over it with jnp.where(jnp.isnan(x), ...)."
        )
    return complete, bool(np.array_equal(given[:, complete], middle[:, complete]))
