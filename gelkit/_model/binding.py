"""A model's function and parameters, bound to data: from what the user gave to a `Contract`."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from gelkit._arrays import Array, is_traced
from gelkit._errors import InputError, unknown
from gelkit._model import linear, selection
from gelkit._model.absorption import Absorption
from gelkit._model.checks import check_values
from gelkit._model.contract import Contract, Regression, with_gaps
from gelkit._model.data import Data, indexes_of, is_frame, widen
from gelkit._model.groups import Groups
from gelkit._model.indexes import as_index, common_index
from gelkit._model.labels import Labels, row_labels
from gelkit._model.panel import Panel, WithinUnits
from gelkit._model.parameters import Parameters
from gelkit._model.quantile import Quantile
from gelkit._model.recipe import Recipe, Traced, prepare, warn_if_changed
from gelkit._model.rows import assumed_dates, moment_span
from gelkit._model.selection import RowFacts, RowOptions, Selection, facts_of
from gelkit._model.simulation import Distance, Simulated
from gelkit._model.timing import order_notes, timing_of
from gelkit._precision import in_float64


class Bound:
    """It is never changed once it is built."""

    _contract: Contract
    _recipe: Recipe
    _parameters: Parameters
    _traced: Traced
    _data: Data  # as the user gave it
    _fed: Data  # as the program gets it: a regression's rows are chosen, weighted and swept beforehand
    _rows: int  # of the data
    _index: Any  # their labels, or those of the moment rows alone; None if there are none
    _own_index: Any  # the one that came with the data
    _labels: Labels  # of all the function's rows, before any is left out
    _instruments: Sequence[str] | None  # their names
    _timing: Any = None  # those labels, with the columns that may tell the time
    _instrument_indexes: Sequence[Any] = ()
    _linear: tuple[str, ...] = ()  # the keys of a regression's data
    _columns: Mapping[str, Any]  # the names in its frames
    _design: Any = None  # its formula
    _options = RowOptions()
    _facts = RowFacts()
    _selection = Selection(None, None)
    _is_filled = False  # whether missing values are replaced, so that no NaN reaches a gradient

    def __copy__(self) -> Self:
        model = type(self).__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def __deepcopy__(self, _: dict) -> Self:
        return copy.copy(self)

    @in_float64
    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled, so the function is traced again."""
        if not self._linear:
            warn_if_changed(self._recipe_for_rows(), self._parameters, self._fed, self._traced)
        contract = dataclasses.replace(self._contract, moments=None, arrays=())  # type: ignore[arg-type]
        given, fed = (one.rebuild(one.arrays) for one in (self._data, self._fed))
        return self.__dict__ | {"_traced": None, "_data": given, "_fed": fed, "_contract": contract}

    @in_float64
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _data=Data.of(state["_data"]), _fed=Data.of(state["_fed"]))
        self._traced = prepare(self._recipe_for_rows(), self._parameters, self._fed)
        moments, arrays = self._program()
        self._contract = dataclasses.replace(self._contract, moments=moments, arrays=arrays)

    @in_float64
    def _setup(self, recipe: Recipe, data: Any, start: Any, bounds: Any, names: Any, index: Any, **given: Any) -> Self:
        """`given` holds `options`, or `facts`; and perhaps the `instruments`' names and the parameters' `groups`."""
        for as_tree in (False, True):  # a named tuple of numbers is an array, unless the function needs its fields
            self._parameters = Parameters.of(start, names, given.get("groups", ()), as_tree)
            self._start = self._parameters.flatten(start, "start")
            self._box = self._parameters.box(bounds, self._start)
            self._recipe = recipe.at(self._start, self._box)
            self._instruments, self._options = given.get("instruments"), given.get("options", RowOptions())
            self._index_column = index if isinstance(index, str) else None
            try:
                self._bind(data, index, None, facts=given.get("facts"))
                break
            except InputError as error:
                if as_tree or not (hasattr(start, "_fields") and error.__cause__ is not None):
                    raise
        return self

    def _with_labels(self, data: Any, index: Any) -> tuple[Any, Any]:
        """The data with a regression's parts by name, and the labels that the user gave or named."""
        if self._linear:
            data = linear.by_name(data, self._linear, self._columns)
        columns = list(data.columns if is_frame(data) else data if isinstance(data, Mapping) else [])
        if index is None and self._index_column in columns:
            index = self._index_column
        if isinstance(index, str):
            if index not in columns:
                raise unknown("index column", index, columns)
            index = data[index]
        return data, None if index is None else as_index(index)

    def _bind(self, data: Any, index: Any, before: "Bound | None", timing: Any = None, facts: Any = None) -> None:
        given, index = self._with_labels(data, index)
        arrays = linear.as_arrays(given, self._recipe.equations) if self._linear else given
        self._data = Data.of(arrays, "F" if self._linear else "C")  # a regression is read column by column
        arrays = self._data.rebuild(self._data.arrays) if self._linear else arrays  # the private copies
        if self._recipe.numeric is not None and is_traced(self._data.arrays):
            raise InputError(
                "A model with derivatives='numeric' needs known data, so it does not work under jit, vmap, grad or "
                "monte_carlo. Loop in Python, or write the function with jax.numpy."
            )
        is_alike = before is not None and self._data.same_shapes(before._data)
        old_facts, old_index = (None, None) if before is None else (before._facts, before._own_index)
        self._facts = facts or facts_of(self._options, given, old_facts, is_alike, old_index)
        if self._facts.panel is not None and index is not None:
            raise InputError("A panel's rows are dated by its time column, so index does not apply. Leave it out.")
        self._trace(before, [*indexes_of(given), *[index] * (index is not None)])
        every = self._with_every_row(given, index, before, timing)
        self._selection = self._select(every, arrays, before, is_alike)
        self._contract = self._with_selected_rows(every, arrays)
        if before is not None and before._design is not None and facts is None and is_alike:
            self._contract = linear.described_like(
                self._contract, before._contract, keeps_dates=self._index is before._index
            )
        if not self._contract.traced:
            check_values(self._contract)

    def _recipe_for_rows(self) -> Recipe:
        recipe, panel = self._recipe, self._facts.panel
        if panel is None or self._linear or recipe.per_row:
            return recipe
        if recipe.numeric is not None:
            raise InputError("With panel=, derivatives='numeric' needs per_row=True. Make any lags in the data first.")
        within = WithinUnits(recipe.function, panel, recipe.leads)
        instruments = None if recipe.instruments is None else functools.partial(within.instruments, recipe.instruments)
        return dataclasses.replace(recipe, function=within, instruments=instruments, leads=None)

    def _trace(self, before: "Bound | None", indexes: list[Any]) -> None:
        """On every row of the data."""
        self._fed, panel = self._data, self._facts.panel
        if panel is not None and len(panel.units) not in self._data.lengths:
            raise InputError(f"The panel has {len(panel.units)} labels, and no array of the data has as many rows.")
        has_same_rows = before is not None and (panel is before._facts.panel or bool(self._linear))
        if before is not None and has_same_rows and all(map(self._data.same_form, (before._data, before._fed))):
            return
        if before is not None and not self._linear:
            warn_if_changed(before._recipe_for_rows(), self._parameters, before._fed, before._traced)
        recipe = self._recipe_for_rows()
        self._traced = prepare(recipe, self._parameters, self._data)
        self._sources = recipe.function.sources if isinstance(recipe.function, WithinUnits) else None
        if isinstance(recipe.function, Simulated) and recipe.function.is_paired is not False and before is None:
            self._settle_pairing(recipe.function)
            recipe = self._recipe
        self._simulated_rows = recipe.function.shared_rows if isinstance(recipe.function, Simulated) else np.inf
        self._rows = self._traced.count_rows(self._data, self._start, indexes) if panel is None else len(panel.units)

    def _settle_pairing(self, simulated: Simulated) -> None:
        if is_traced(self._data.arrays, self._start, self._box, self._traced.constants):
            return
        moved = np.clip(self._start + np.where(self._start == 0, 0.5, self._start / 10), *self._box)
        data = self._data.rebuild(widen(x, self._traced.keep_integers) for x in self._data.arrays)
        with jax.core.eval_context():
            thetas = [self._parameters.unflatten(jax.numpy.asarray(x)) for x in (self._start, moved)]
            settled = simulated.settled(thetas, data)
        self._recipe = dataclasses.replace(self._recipe, function=settled)
        if settled.is_paired:
            self._traced = prepare(self._recipe, self._parameters, self._data)

    def _with_every_row(self, given: Any, index: Any, before: "Bound | None", timing: Any) -> Contract:
        moments, indexes = self._traced.moments, indexes_of(given)
        own = common_index(indexes, self._rows, moments.rows)
        if before is None:
            common_index([*indexes, *self._instrument_indexes], self._rows, moments.rows)
        rows: Any = self._sources
        rows = moment_span(self._rows, moments.rows, self._recipe.leads) if rows is None else rows
        formula = None if before is None else before._contract.labels.formula
        labels = Labels(self._parameters, self._moment_names(), range(moments.rows), (), formula)
        is_undated = own is None and index is None
        if (
            is_undated
            and before is not None
            and (before._rows, len(before._labels.index)) == (self._rows, moments.rows)
        ):
            own, labels = before._own_index, dataclasses.replace(before._labels, formula=formula)
        elif isinstance(self._recipe.function, Distance):
            self._index, labels = None, dataclasses.replace(labels, has_rows=False)
        elif self._facts.panel is not None:  # until the rows are chosen, their places in the data label them
            self._index, labels = own, dataclasses.replace(labels, index=as_index(np.asarray(rows)))
        else:
            self._index = own if index is None else index
            self._timing = timing_of(given, self._index) if timing is None else timing
            labels = self._dated(labels)
        self._own_index, self._labels = own, labels
        return Contract(
            moments,
            self._traced.arrays(self._data),
            self._start,
            *self._box,
            labels,
            data_rows=rows,
            data_length=self._rows,
            frame_index=own[np.asarray(rows)] if own is not None and len(own) == self._rows >= moments.rows else own,
            simulated_rows=self._simulated_rows,
            groups=Groups(given),
            residuals=self._residual_names(),
            has_instruments=self._recipe.kind != "loglike" and (not self._linear or self._recipe.is_instrumented),
        )

    def _dated(self, labels: Labels) -> Labels:
        rows, leads = self._traced.moments.rows, self._recipe.leads
        dates = row_labels(self._index, self._rows, rows, leads or 0)
        labels = dataclasses.replace(labels, index=dates, notes=order_notes(self._timing, lagged=rows < self._rows))
        if leads is None and rows < (self._rows if self._index is None else len(self._index)):
            return dataclasses.replace(labels, notes=(*labels.notes, assumed_dates(labels, self._rows)))
        return labels

    def _select(self, every: Contract, arrays: Any, before: "Bound | None", is_alike: bool) -> Selection:
        complete = None
        if self._options.missing == "drop" and every.traced:
            if before is None or not is_alike:
                raise InputError("missing='drop' needs known data. Build the model first, and then use with_data.")
            kept, everything = before._selection.rows, np.arange(every.moments.rows)
            complete = np.isin(everything, everything if kept is None else kept)
        elif self._options.missing == "drop" and self._linear:
            complete = selection.complete_columns(arrays)
        elif self._options.missing == "drop":
            complete, self._is_filled = selection.complete_rows(every)
        if complete is None and self._facts.weights is None and self._facts.panel is None:
            return Selection(None, None)
        return Selection.of(every, self._facts, complete)

    def _with_selected_rows(self, every: Contract, arrays: Any) -> Contract:
        rows, facts = self._selection.rows, self._facts
        chosen: Any = slice(None) if rows is None else rows
        contract = self._as_regression(every, arrays) if self._linear else every
        moments, fed = self._program()
        contract = dataclasses.replace(
            contract, moments=moments, arrays=fed, start=self._start, weights=self._selection.weights
        )
        if rows is None and facts.times is None and facts.panel is None:
            return dataclasses.replace(contract, labels=self._described(every, every.labels.index, None))
        sources = np.asarray(every.data_rows)[chosen]
        panel = facts.panel and facts.panel.on(sources)
        if panel is not None:
            times, index = panel.times - panel.times[0], panel.period_labels[panel.periods]
        else:
            times = with_gaps(sources if facts.times is None else facts.times[sources])
            index = every.labels.index if rows is None else as_index(every.labels.index)[rows]
        return dataclasses.replace(
            contract,
            labels=self._described(every, index, panel),
            data_rows=sources,
            frame_index=None if every.frame_index is None else every.frame_index[chosen],
            times=times,
            panel=panel,
        )

    def _program(self) -> tuple[Any, tuple[Array, ...]]:
        moments, arrays = self._traced.moments, self._traced.arrays(self._fed)
        if self._linear:
            return moments, arrays
        return self._selection.of_program(moments, selection.filled(arrays) if self._is_filled else arrays)

    def _as_regression(self, every: Contract, arrays: dict[str, Array]) -> Contract:
        """Its columns are prepared once, so that its program stays that of a plain regression."""
        data = self._selection.of_columns({key: widen(x, False) for key, x in arrays.items()})
        (rows, weights, _), function, absorbed = self._selection, self._recipe.function, self._facts.absorbed
        if isinstance(function, Quantile):
            data = self._for_quantile(function, data, weights)
        elif absorbed:
            absorption = Absorption.of([codes if rows is None else codes[rows] for codes in absorbed], data, weights)
            data = absorption.swept()
            absorption.check(data, self._columns)
            every = dataclasses.replace(every, absorption=absorption)
        elif weights is not None:
            data = {key: (x.T * weights**0.5).T for key, x in data.items()}
        if rows is not None or weights is not None or absorbed or isinstance(function, Quantile):
            self._fed = Data.of(data)
            self._traced = prepare(self._recipe, self._parameters, self._fed)
        regression = Regression(data["y"], data["x"], data.get("z")) if function is linear.residual else None
        return dataclasses.replace(every, regression=regression)

    def _for_quantile(self, quantile: Quantile, data: dict[str, Array], weights: Array | None) -> dict[str, Array]:
        """Known data gets a bandwidth and a start of its own. Weights go on the instruments."""
        if not is_traced(data, weights) and all(np.isfinite(x).all() for x in data.values()):
            quantile, start = quantile.fitted(data, weights)
            self._recipe = dataclasses.replace(self._recipe, function=quantile)
            self._start = np.clip(start, *self._box)
        return data if weights is None else data | {"z": data.get("z", data["x"]) * weights[:, None]}

    def _described(self, every: Contract, index: Any, panel: Panel | None) -> Labels:
        """With a summary's account of the rows."""
        notes, setting, whole = list(every.labels.notes), [], self._facts.panel
        if left_out := every.moments.rows - len(index) - self._selection.zeros:
            notes.append(f"Incomplete rows were left out: {left_out:,} of {every.moments.rows:,}.")
        if panel is not None and whole is not None:
            setting.append(f"A panel of {len(panel.unit_labels):,} units in {len(panel.period_labels):,} periods.")
            if lost := len(whole.unit_labels) - len(panel.unit_labels):
                notes.append(f"Units with too few periods were left out: {lost:,}.")
            if self._recipe.leads is None and every.moments.rows < self._rows:
                notes.append("The rows that each unit lacks were taken to be its first, as with lags. See leads=.")
        if self._selection.weights is not None:
            unweighted = self._selection.zeros and f", and {self._selection.zeros:,} with no weight are left out"
            setting.append(f"The rows are weighted{unweighted or ''}.")
        if isinstance(function := self._recipe.function, Quantile):
            low, high = (f"{extreme(function.bandwidth):.4g}" for extreme in (np.min, np.max))
            setting.append(f"The {function.tau:g} quantile, with a bandwidth of {low}{f' to {high}' * (high != low)}.")
        if isinstance(function, Simulated):
            setting.append(f"The moments are simulated on {function.rows:,} rows, whose noise is allowed for.")
            setting += ["Each row is compared with its own simulations."] * bool(function.is_paired)
        units = 0 if panel is None else len(panel.unit_labels)
        return dataclasses.replace(
            every.labels, index=index, notes=tuple(notes), setting=" ".join(setting), units=units
        )

    def _residual_names(self) -> tuple[str, ...]:
        """What a quantile's instruments multiply is no residual."""
        moments = self._traced.moments
        if not moments.has_residual or isinstance(self._recipe.function, Quantile):
            return ()
        return tuple(f"residual {i}" for i in sorted(set(moments.equations))) or ("residual",)

    def _moment_names(self) -> tuple[str, ...]:
        if self._recipe.kind == "loglike":
            return tuple(f"the score of {name}" for name in self._parameters.names)
        q = self._traced.moments.q
        if self._instruments is None or len(self._instruments) != q:
            return tuple(f"moment {j}" for j in range(q))
        return tuple(f"moment {j} ({name})" for j, name in enumerate(self._instruments))
