"""Long data: the unit and the period of each row, and a user's function applied within units."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from gelkit._arrays import Array, is_traced, take
from gelkit._errors import InputError, unknown, warn
from gelkit._model.data import from_polars, is_frame, pandas_frames
from gelkit._model.flattening import flattened, without_repeats
from gelkit._model.indexes import PANDAS_LOCK, positions_of
from gelkit._model.program import Program
from gelkit._model.rows import moment_span


@dataclasses.dataclass(frozen=True)
class Panel:
    units: np.ndarray  # (n,) numbered from zero
    periods: np.ndarray  # (n,) the same, in the order of time
    unit_labels: Any
    period_labels: Any
    period_times: np.ndarray  # (P,) periods since the first, which count those that no unit has

    @classmethod
    def of(cls, unit: Any, time: Any) -> "Panel":
        import pandas as pd

        from gelkit._model import calendars

        with PANDAS_LOCK:
            units, unit_labels = pd.factorize(pd.Index(unit), sort=True)
            periods, period_labels = pd.factorize(_without_categories(pd.Index(time)), sort=True)
            for what, codes in (("unit", units), ("period", periods)):
                if (codes < 0).any():
                    raise InputError(f"The {what} of row {codes.argmin()} is missing. Every row needs one.")
            if period_labels.inferred_type == "string":  # text need not sort as its dates do
                if (times := _times_of_text(period_labels)) is None:
                    raise InputError(f"Periods such as {period_labels[0]!r} have no known order. Use dates or numbers.")
                periods, period_labels = np.argsort(times.argsort())[periods], period_labels[times.argsort()]
            if (repeated := pd.Index(units * len(period_labels) + periods).duplicated()).any():
                row = repeated.argmax()
                raise InputError(
                    f"The unit {unit_labels[units[row]]} has the period {period_labels[periods[row]]} more than once, "
                    f"as at row {row}. Keep one row for each unit and period."
                )
            return cls(units, periods, unit_labels, period_labels, calendars.positions(period_labels, counts=True))

    def before(self, k: int) -> np.ndarray:
        """As `rows_before`. A date that is a few days off is a period of its own, and puts the others far apart."""
        from gelkit._model import calendars

        order = np.lexsort((self.periods, self.units))
        steps = np.diff(self.times[order])[np.diff(self.units[order]) == 0]
        if k and (steps > abs(k)).sum() > len(steps) / 2:
            with PANDAS_LOCK:
                dates = calendars.as_times(self.period_labels)
            if dates is not None and dates.dtype.kind == "M":
                nearest = (dates[1:] - dates[:-1]).argmin()
                raise InputError(
                    f"A lag of {k} would lose most rows, since {self.period_labels[nearest]} and "
                    f"{self.period_labels[nearest + 1]} count as two periods. Round the dates to their periods, as "
                    "with .dt.to_period('Y'), or number them."
                )
        return rows_before(self.units, self.times, k)

    @property
    def times(self) -> np.ndarray:
        return self.period_times[self.periods]

    def on(self, rows: np.ndarray | slice) -> "Panel":
        """These rows, with only their own units and periods."""
        (units, codes), (periods, ranks) = (np.unique(x[rows], return_inverse=True) for x in (self.units, self.periods))
        return Panel(codes, ranks, self.unit_labels[units], self.period_labels[periods], self.period_times[periods])

    @property
    def ends(self) -> np.ndarray:
        """(P,) the rows up to the end of each period, if the rows are in the order of time."""
        return np.bincount(self.periods).cumsum()

    def spells(self) -> list[np.ndarray]:
        """The rows of each run of periods that a unit has: one array (runs, length) for each length, longest first."""
        order = np.lexsort((self.periods, self.units))
        begins = np.flatnonzero(np.append(True, (np.diff(self.units[order]) != 0) | (np.diff(self.times[order]) != 1)))
        lengths = np.diff(begins, append=len(order))
        return [order[begins[lengths == length, None] + np.arange(length)] for length in np.unique(lengths)[::-1]]


def _times_of_text(labels: Any) -> Any:
    """As numbers or dates; None if they are neither."""
    import pandas as pd

    from gelkit._model import calendars

    numbers = pd.to_numeric(labels, errors="coerce")
    return calendars.as_times(labels) if numbers.hasnans else numbers


def _without_categories(periods: Any) -> Any:
    """Categories are mostly in the alphabet's order. So theirs counts only if the labels have none."""
    if (labels := getattr(periods, "categories", None)) is None or periods.hasnans:
        return periods
    if labels.inferred_type != "string" or _times_of_text(labels) is not None:
        return periods.astype(labels.dtype)
    if labels.is_monotonic_increasing and not periods.ordered:
        warn(f"The periods are taken in the alphabet's order: {', '.join(labels[:4])}. If not, order the categories.")
    return periods


def rows_before(units: np.ndarray, times: np.ndarray, k: int) -> np.ndarray:
    """For each row, the one of its unit that is k periods earlier; -1 if there is none."""
    keys = units * (np.ptp(times) + abs(k) + 1) + times
    order = np.argsort(keys, kind="stable")
    found = order[np.minimum(np.searchsorted(keys, keys - k, sorter=order), len(keys) - 1)]
    return np.where(keys[found] == keys - k, found, -1)


def named_columns(data: Any) -> dict[Any, Any]:
    """The columns and index levels that an option may name."""
    found = (
        {name: data[name] for name in data.columns}
        if is_frame(data)
        else dict(data)
        if isinstance(data, Mapping)
        else {}
    )
    for frame in pandas_frames(data) + [part for part in found.values() if hasattr(part, "iloc")][:1]:
        found = {name: frame.index.get_level_values(name) for name in frame.index.names if name is not None} | found
    return found


def in_rows(what: str, value: Any, data: Any, index: Any) -> Any:
    """An option's value for each row of the data, from a column's name, or a Series that is matched to their index."""
    if isinstance(value, str):
        if value not in (columns := named_columns(data)):
            raise unknown(f"column for {what}:", value, [name for name in columns if isinstance(name, str)])
        value = columns[value]
    elif hasattr(value, "iloc") and index is not None and not value.index.equals(index):
        if (places := positions_of(index, value.index)) is None:
            raise InputError(
                f"The index of {what} does not hold each of the data's rows once. Align it, or pass a plain array to "
                "match rows by position."
            )
        value = value.iloc[places]
    if not hasattr(value, "__len__") or np.ndim(value) != 1:
        raise InputError(
            f"{what} must be a column's name, or hold one value for each row; got shape {np.shape(value)}."
        )
    if hasattr(value, "to_arrow"):
        return from_polars(value)
    return value.to_numpy() if hasattr(value, "to_numpy") and not hasattr(value, "array") else value


def panel_of(option: Any, data: Any, index: Any) -> Panel:
    if isinstance(option, str) or not hasattr(option, "__len__") or len(option) != 2:
        raise InputError(
            'panel must be a pair (unit, time) of column names, index levels or arrays, as in ("firm", "year").'
        )
    unit, time = (
        in_rows(f"the panel's {what}", one, data, index) for what, one in zip(("unit", "time"), option, strict=True)
    )
    if is_traced(unit, time) or len(unit) != len(time):
        raise InputError("The panel's unit and time must be known labels, as many of the one as of the other.")
    return Panel.of(unit, time)


class WithinUnits:
    """A function of one series, applied to each run of periods of each unit. So no lag leaves a unit or bridges a gap.

    Attributes:
        sources: After a call, the data row of each row that it returned.
    """

    def __init__(self, function: Callable, panel: Panel, leads: int | None) -> None:
        self._function, self._spells, self._rows, self._leads = function, panel.spells(), len(panel.units), leads
        self._panel = panel
        self._kept: list[tuple[np.ndarray, range]] = []
        self.sources = np.zeros(0, int)

    def __call__(self, theta: Any, data: Any) -> Array:
        parts: list[Array] = []
        factors: list[tuple[Array, Array] | None] = []
        self._kept, shortfall = [], 0
        for spell in self._spells:
            if spell.shape[1] <= shortfall:  # too short for the function's lags
                break
            part, its_factors = _with_factors(*self._of_one_unit(self._function, spell, data), theta)
            factors.append(its_factors)
            if not parts and part.ndim > 1 and part.shape[1] < spell.shape[1]:
                self._panel.before(1)  # the function has lags, and this refuses uneven periods
            if part.ndim not in (2, 3) or not 0 < part.shape[1] <= spell.shape[1]:
                raise InputError(
                    f"In a panel the function sees one unit's rows at a time. For {spell.shape[1]} rows it returned "
                    f"shape {part.shape[1:]}; wanted one row for each period, less any lags. Do not sum over the rows."
                )
            shortfall = spell.shape[1] - part.shape[1]
            self._kept.append((spell, moment_span(spell.shape[1], part.shape[1], self._leads)))
            parts.append(part.reshape(-1, *part.shape[2:]))
        self.sources = np.concatenate([spell[:, span.start : span.stop].ravel() for spell, span in self._kept])
        if not all(factors):
            return jnp.concatenate(parts)
        # Each factor is stacked apart, so that the whole is still seen to be a residual times instruments.
        residual, z = (jnp.concatenate(one) for one in zip(*filter(None, factors), strict=True))
        return residual[:, None] * z

    def instruments(self, given: Any, theta: Any, data: Any) -> Array:
        """On the rows of the last call, from a function or from an array with a row for each row of the data."""
        if not callable(given):
            if len(given) != self._rows:
                raise InputError(f"In a panel, instruments needs one row for each of the data's {self._rows} rows.")
            return jnp.asarray(given)[self.sources]
        parts = [(self._on(given, spell, theta, data), span) for spell, span in self._kept]
        trimmed = [part if part.shape[1] == len(span) else part[:, span.start : span.stop] for part, span in parts]
        return jnp.concatenate([part.reshape(-1, *part.shape[2:]) for part in trimmed])

    def _on(self, function: Callable, spell: np.ndarray, theta: Any, data: Any) -> Array:
        one, series = self._of_one_unit(function, spell, data)
        return jax.vmap(one, (None, 0))(theta, series)

    def _of_one_unit(self, function: Callable, spell: np.ndarray, data: Any) -> tuple[Callable, dict[int, Array]]:
        """The function of theta and one unit's series, and those series for all the units of a spell."""
        structure: Any
        leaves, structure = jax.tree.flatten(data)
        series = {i: jnp.asarray(leaf)[spell] for i, leaf in enumerate(leaves) if np.shape(leaf)[:1] == (self._rows,)}

        def one(theta: Any, own: dict[int, Array]) -> Array:
            return jnp.asarray(
                function(theta, structure.unflatten([own.get(i, leaf) for i, leaf in enumerate(leaves)]))
            )

        return one, series


def _with_factors(one: Callable, series: dict[int, Array], theta: Any) -> tuple[Array, tuple[Array, Array] | None]:
    """one(theta, unit) for each unit; and if it is a residual times instruments, those (rows,) and (rows, q)."""
    flat, unflatten = ravel_pytree(theta)
    closed = flattened(jax.make_jaxpr(lambda flat, own: one(unflatten(flat), own))(flat, take(series, 0)))
    program = Program(without_repeats(Program.of(closed).jaxpr))

    def on_each(program: Program, theta: Array, *more: Array) -> Array:
        return jax.vmap(lambda own: program(theta, (*jax.tree.leaves(own), *closed.consts, *more))[0])(series)

    whole = on_each(program, flat)
    if whole.ndim != 3 or not whole.size or (factored := program.factored) is None:
        return whole, None
    residual = on_each(factored.residual, flat)
    z = on_each(factored.instruments, np.ones(flat.shape), np.ones(residual.shape[1:]))
    return whole, (residual.ravel(), z.reshape(residual.size, -1))
