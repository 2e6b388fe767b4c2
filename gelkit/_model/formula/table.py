"""A frame as formulas see it: its columns, what a lag means in it, and the options that concern its rows."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from gelkit._arrays import is_traced
from gelkit._errors import InputError
from gelkit._model import calendars, time_order
from gelkit._model.contract import Contract, with_gaps
from gelkit._model.data import numeric
from gelkit._model.formula import columns
from gelkit._model.formula.functions import Before
from gelkit._model.formula.rows import place
from gelkit._model.groups import Groups, named_groups
from gelkit._model.indexes import check_one_series
from gelkit._model.labels import row_labels
from gelkit._model.panel import Panel, in_rows, named_columns, panel_of, rows_before
from gelkit._model.selection import RowFacts, RowOptions, check_weights
from gelkit._model.timing import continued


@dataclasses.dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    own_index: Any  # the one that the user's frame came with, if it is from pandas
    index_column: str | None
    options: RowOptions
    weights: np.ndarray | None
    panel: Panel | None
    absorbed: dict[str, pd.Series]
    groups: Groups

    @classmethod
    def of(cls, given: Any, index: Any, options: RowOptions, mentioned: set[str]) -> "Table":
        if options.panel is not None and index is not None:
            raise InputError("A panel's rows are dated by its time column, so index does not apply. Leave it out.")
        own = given.index if hasattr(given, "iloc") else None
        # With absorbed effects nothing is tested over time, so row numbers that were shuffled or stacked do no harm.
        is_numbered = index is None and own is not None and own.dtype.kind in "iu" and own.name is None
        is_unsorted = is_numbered and not (given.index.is_unique and given.index.is_monotonic_increasing)
        is_dated = options.panel is None and not (options.absorb is not None and is_unsorted)
        frame = columns.as_pandas(given, index, mentioned, is_dated)

        def for_rows(what: str, option: Any) -> Any:
            if len(found := in_rows(what, option, given, own)) != len(frame):
                raise InputError(f"{what} has {len(found)} values; wanted {len(frame)}, one for each row of the frame.")
            return found

        weights = None if options.weights is None else numeric(for_rows("weights", options.weights))
        if options.weights is not None and (weights is None or is_traced(weights)):
            raise InputError("The weights of a formula must be known numbers.")
        panel = None if options.panel is None else panel_of(options.panel, given, own)
        if panel is not None and len(panel.units) != len(frame):
            raise InputError(f"The panel has {len(panel.units)} labels for the frame's {len(frame)} rows.")
        names = (
            [options.absorb] if isinstance(options.absorb, str) else [] if options.absorb is None else options.absorb
        )
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise InputError('absorb must list names of columns or index levels, as in ["firm", "year"].')
        codes = {name: for_rows("absorb", named_groups("absorb", name, given)) for name in names}
        absorbed = {name: pd.Series(one).where(one >= 0) for name, one in codes.items()}
        if panel is not None:  # so that a formula can use index levels too
            levels = {name: np.asarray(x) for name, x in named_columns(given).items() if name in mentioned - set(frame)}
            frame = frame.assign(**levels)
        index_column = index if isinstance(index, str) else None
        weights = None if weights is None else weights.astype(float)
        return cls(frame, own, index_column, options, weights, panel, absorbed, Groups(given))

    def on(self, given: Any, index: Any, mentioned: set[str], used: list[str] | None) -> "Table":
        """For another frame; or with `used`, for this one's rows followed by that frame's."""
        if index is None and self.index_column in list(getattr(given, "columns", [])):
            index = self.index_column
        table = dataclasses.replace(Table.of(given, index, self.options, mentioned), index_column=self.index_column)
        if used is None:
            return table
        old, new = self.frame, table.frame
        for name in used:
            if name not in new.columns:
                raise columns.no_such_column(name, new.columns)
        undated = isinstance(row_labels(old.index, len(old), 1), range)
        if not undated and isinstance(row_labels(new.index, len(new), len(new)), range):
            raise InputError("The model has dates, so the new rows need theirs: give them an index, or pass index=.")
        longer = continued(old, new, dated=not undated, may_skip=True)  # lags refuse a gap for themselves
        row_labels(longer.index, len(longer), len(longer))
        weights = None if self.weights is None else np.append(self.weights, np.asarray(table.weights))
        return dataclasses.replace(table, frame=longer, own_index=None, weights=weights, groups=Groups())

    def only(self, used: list[str]) -> "Table":
        """With those columns, and the ones that tell the time."""
        timing = time_order.time_columns(self.frame) if self.panel is None else []
        return dataclasses.replace(self, frame=self.frame[list(dict.fromkeys(used + timing))].copy())

    @property
    def may_skip(self) -> bool:
        return self.options.missing == "drop" or self.panel is not None

    @functools.cached_property
    def _times(self) -> np.ndarray | None:
        """If rows may be skipped, and the dates of one series skip periods."""
        is_series = self.panel is None and self.may_skip and time_order.disorder(self.frame) is None
        return with_gaps(calendars.positions(self.frame.index)) if is_series else None

    @property
    def before(self) -> Before:
        if self.panel is not None:
            return self.panel.before
        return None if self._times is None else functools.partial(rows_before, 0 * self._times, self._times)

    def check_lags(self) -> None:
        if self.panel is None:
            if self.absorbed and self.own_index is not None and isinstance(self.frame.index, pd.RangeIndex):
                check_one_series(self.own_index)
            time_order.check_lags(self.frame, knows_gaps=self._times is not None)

    @property
    def also_needed(self) -> dict[str, pd.Series]:
        """What a row must have, beside a formula's factors."""
        if self.weights is None or self.options.missing != "drop":
            return self.absorbed
        return self.absorbed | {"the weight": pd.Series(np.where(np.isnan(self.weights), np.nan, 1))}

    def labels(self, rows: np.ndarray) -> pd.Index:
        is_run = len(rows) == np.ptp(rows) + 1
        return self.frame.index[slice(rows[0], rows[-1] + 1) if is_run else rows]

    def facts(self, rows: np.ndarray) -> RowFacts:
        weights = None if self.weights is None else self.weights[rows]
        if weights is not None:
            check_weights(weights, lambda row: place(rows[row], self.frame.index), may_lack=False)
        absorbed = tuple(pd.factorize(levels.iloc[rows])[0] for levels in self.absorbed.values())
        if self.panel is not None:
            return RowFacts(weights, None, self.panel.on(rows), absorbed)
        return RowFacts(weights, with_gaps(rows if self._times is None else self._times[rows]), None, absorbed)

    def notes(self, rows: np.ndarray) -> list[str]:
        """On the rows that were left out."""
        first, last, total = rows.min(), rows.max() + 1, len(self.frame)
        if self.panel is not None:
            lost = len(self.panel.unit_labels) - len(np.unique(self.panel.units[rows]))
            units = f" With them went every row of {lost:,} of the units, which had too few periods." * bool(lost)
            left_out = total - len(np.unique(rows))
            return [f"Rows that lack a value or a lag were left out: {left_out:,} of {total:,}.{units}"] * bool(
                left_out
            )
        places = {"at the start": first, "in the middle": last - first - len(rows), "at the end": total - last}
        counts = [f"{count} {where}" for where, count in places.items() if count]
        return [f"Incomplete rows were left out: {' and '.join(counts)}."] * bool(counts)

    def describe(self, contract: Contract, rows: np.ndarray, formula: str, notes: list[str]) -> Contract:
        """A regression on these rows, as one on the frame."""
        sources, setting = rows[np.asarray(contract.data_rows)], contract.labels.setting
        if self.absorbed:
            setting = f"{setting} Fixed effects of {' and '.join(self.absorbed)} are absorbed.".strip()
        notes = list(dict.fromkeys([*notes, *self.notes(rows)]))
        if contract.absorption is not None and (singletons := contract.absorption.is_singleton.sum()):
            notes.append(f"Rows that are alone in an absorbed group hold no information: {singletons:,}.")
        labels = dataclasses.replace(contract.labels, notes=tuple(notes), formula=formula, setting=setting)
        own = None if self.own_index is None else self.own_index[sources]
        return dataclasses.replace(
            contract, labels=labels, data_rows=sources, data_length=len(self.frame), frame_index=own, groups=self.groups
        )
