"""The public Model."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gelkit._errors import InputError, unknown
from gelkit._model import linear
from gelkit._model.checks import check_values
from gelkit._model.contract import Contract, Regression
from gelkit._model.data import Data, column_names, dates_of, indexes_of, is_frame, matrix, widen
from gelkit._model.indexes import as_index, common_index
from gelkit._model.labels import Labels, row_labels
from gelkit._model.parameters import Parameters
from gelkit._model.recipe import Recipe, Traced, prepare, warn_if_changed
from gelkit._model.rows import assumed_dates, moment_span
from gelkit._model.timing import check_not_one_row, continued, order_notes, timing_of
from gelkit._precision import in_float64


class Model:
    """Moment conditions E g_t(theta) = 0, with their data.

    Args:
        moments: `moments(theta, data)` returns (T, q), or (T,) for one moment, and is written with `jax.numpy`. It
            sees the whole sample, so lags and recursions work. It may return fewer rows than the data has; see `leads`.
        data: An array, a pytree of arrays, or a pandas or polars frame. A frame reaches `moments` as a dict of its
            numeric columns, and its index labels the dates.
        start: An array, or a dict of scalars and arrays. `theta` has this form everywhere.
        per_row: If true, `moments` sees one row and returns (q,).
        bounds: `(lower, upper)`, each shaped like `start`. None, or a missing key, means no bound.
        names: One name for each parameter, in flat order.
        index: One label for each row, or the name of the column that holds them.
        leads: How many of the data's last rows have no moment row, because the moments look that far ahead. Any other
            rows without one are the first.
    """

    _contract: Contract
    _traced: Traced
    _data: Data
    _rows: int  # of the data
    _index: Any  # their labels, or those of the moment rows alone; None if there are none
    _timing: Any = None  # those labels, with the columns that may tell the time
    _instrument_indexes: Sequence[Any] = ()
    _linear: tuple[str, ...] = ()  # the keys of a regression's data
    _columns: Mapping[str, Any]  # the names in its frames
    _design: Any = None  # its formula

    def __init__(
        self,
        moments: Callable,
        data: Any,
        start: Any,
        *,
        per_row: bool = False,
        bounds: Any = None,
        names: Iterable[str] | None = None,
        index: Any = None,
        leads: int | None = None,
    ) -> None:
        self._setup(Recipe("moments", moments, None, per_row, leads), data, start, bounds, names, index)

    @classmethod
    def from_residual(
        cls,
        residual: Callable,
        instruments: Any,
        data: Any,
        start: Any,
        *,
        per_row: bool = False,
        bounds: Any = None,
        names: Iterable[str] | None = None,
        index: Any = None,
        leads: int | None = None,
    ) -> "Model":
        """Moments `residual(theta, data)[:, None] * instruments`.

        `instruments` is a (T, q) array, which stays the same under `with_data`, or a function of `(theta, data)`.
        """
        model = cls.__new__(cls)
        z = instruments if callable(instruments) else matrix("instruments", instruments)
        model._instrument_indexes = indexes_of(instruments)
        recipe = Recipe("residual", residual, z, per_row, leads)
        model._setup(recipe, data, start, bounds, names, index, column_names(instruments))
        return model

    @classmethod
    def from_loglike(
        cls,
        loglike: Callable,
        data: Any,
        start: Any,
        *,
        per_row: bool = False,
        bounds: Any = None,
        names: Iterable[str] | None = None,
        index: Any = None,
        leads: int | None = None,
    ) -> "Model":
        """The scores of `loglike(theta, data)`, which returns (T,). Every method then maximises the likelihood."""
        model = cls.__new__(cls)
        model._setup(Recipe("loglike", loglike, None, per_row, leads), data, start, bounds, names, index)
        return model

    @classmethod
    def ols(
        cls, y: Any, x: Any, *, bounds: Any = None, names: Iterable[str] | None = None, index: Any = None
    ) -> "Model":
        """The regression of y on the columns of x. No constant is added."""
        return cls._regression({"y": y, "x": x}, bounds, names, index)

    @classmethod
    def iv(
        cls, y: Any, x: Any, z: Any, *, bounds: Any = None, names: Iterable[str] | None = None, index: Any = None
    ) -> "Model":
        """The regression of y on x with instruments z, which include the exogenous regressors. No constant is added."""
        return cls._regression({"y": y, "x": x, "z": z}, bounds, names, index)

    @classmethod
    def from_formula(cls, formula: str, frame: Any, *, bounds: Any = None, index: Any = None) -> "Model":
        """OLS, as in "y ~ x + lag(y, 1) + C(season)", or IV, as in "y ~ x + [w ~ z1 + z2]".

        A constant is added unless the formula has "0 +" or "- 1". `lag(x, k)` is k rows before, or after if k is
        negative, and `diff(x)` is x less its lag. Incomplete rows at the two ends are left out, and summaries say so.
        """
        from gelkit._model.formula import Design

        design = Design.of(formula, frame, index)
        return cls._regression(design.data, bounds, None, None)._described(design, frame)

    def _described(self, design: Any, frame: Any) -> "Model":
        first, last = design.dropped
        labels = dataclasses.replace(self._contract.labels, notes=design.notes, formula=design.understood)
        own = frame.index[first : len(frame) - last] if hasattr(frame, "iloc") else None
        self._design = design
        self._contract = dataclasses.replace(self._contract, labels=labels, dropped=design.dropped, frame_index=own)
        return self

    @classmethod
    @in_float64
    def _regression(cls, data: dict[str, Any], bounds: Any, names: Iterable[str] | None, index: Any) -> "Model":
        model = cls.__new__(cls)
        model._linear = tuple(data)
        model._columns = {key: column_names(part) for key, part in data.items() if is_frame(part)}
        start = np.zeros(matrix("x", data["x"]).shape[1])
        start = np.clip(start, *Parameters.of(start, None).box(bounds, None))
        names = column_names(data["x"]) if names is None else names
        moment_names = column_names(data["z"]) if "z" in data else names
        recipe = Recipe("residual", linear.residual, linear.instruments)
        model._setup(recipe, data, start, bounds, names, index, moment_names)
        return model

    @in_float64
    def with_data(self, data: Any, *, index: Any = None) -> "Model":
        """The same model on other data, which may be traced. The same shapes compile nothing.

        For `ols` and `iv`, data is `(y, x)` or `(y, x, z)`, or a dict with those keys; a formula also takes a
        frame. Data with no dates of its own keeps this model's if it has as many rows.
        """
        if self._design is not None and is_frame(data):
            design = self._design.on(data, index)
            return self.with_data(design.data)._described(design, data)
        model = copy.copy(self)
        model._bind(data, index, self)
        return model

    @in_float64
    def _extended(self, data: Any, index: Any) -> "Model":
        """The model with these rows after its own."""
        if isinstance(self.data, Mapping):
            check_not_one_row(data)
        if self._design is not None and is_frame(data):
            design = self._design.on(data, index, after_own=True)
            return self.with_data(design.data)._described(design, None)
        data, index = self._with_labels(data, index)
        longer = self._data.extended(self._rows, Data.of(linear.as_arrays(data) if self._linear else data))
        index, dated = dates_of(data) if index is None else index, self._contract.labels.dated
        if dated and index is None:
            raise InputError("The model has dates, so the new rows need theirs: pass a frame, or index=.")
        timing = continued(self._timing, timing_of(data, index), dated, may_skip=bool(self._linear))
        model = copy.copy(self)
        model._bind(longer, self._index.append(index) if dated else None, self, timing)
        return model

    @property
    def _is_traced(self) -> bool:
        return self._contract.traced

    @property
    def data(self) -> Any:
        """The data as the moment function sees it: the form that `with_data` takes."""
        return self._data.rebuild(copy.copy(a) for a in self._data.arrays)

    @property
    def start(self) -> Any:
        return self._parameters.unflatten(self._start.copy())

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in flat order."""
        return self._parameters.names

    @property
    def nobs(self) -> int:
        """The number of moment rows."""
        return self._contract.moments.rows

    @property
    def n_moments(self) -> int:
        return self._contract.moments.q

    def __copy__(self) -> "Model":
        model = type(self).__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def __deepcopy__(self, _: dict) -> "Model":
        return copy.copy(self)  # nothing in it is ever changed

    @in_float64
    def __getstate__(self) -> dict[str, Any]:
        """A trace cannot be pickled, so the function is traced again."""
        if not self._linear:
            warn_if_changed(self._recipe, self._parameters, self._data, self._traced)
        contract = dataclasses.replace(self._contract, moments=None, arrays=())  # type: ignore[arg-type]
        return self.__dict__ | {"_traced": None, "_data": self.data, "_contract": contract}

    @in_float64
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _data=Data.of(state["_data"]))
        self._traced = traced = prepare(self._recipe, self._parameters, self._data)
        self._contract = dataclasses.replace(self._contract, moments=traced.moments, arrays=traced.arrays(self._data))

    def __repr__(self) -> str:
        return f"<gelkit.Model: {self.nobs} rows, {self.n_moments} moments, parameters {', '.join(self.names)}>"

    @in_float64
    def _setup(
        self, recipe: Recipe, data: Any, start: Any, bounds: Any, names: Any, index: Any, instruments: Any = None
    ) -> None:
        self._recipe = recipe
        self._parameters = Parameters.of(start, names)
        self._start = self._parameters.flatten(start, "start")
        self._box = self._parameters.box(bounds, self._start)
        self._instruments = instruments
        self._index_column = index if isinstance(index, str) else None
        self._bind(data, index, None)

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

    def _bind(self, data: Any, index: Any, before: "Model | None", timing: Any = None) -> None:
        data, index = self._with_labels(data, index)
        given, indexes = data, indexes_of(data)
        regression = None
        if self._linear:
            data = linear.as_arrays(data)
            regression = Regression(*(widen(data[key], False) if key in data else None for key in "yxz"))
        self._data = Data.of(data)
        if before is None or not self._data.same_form(before._data):
            if before is not None and not self._linear:
                warn_if_changed(self._recipe, self._parameters, before._data, before._traced)
            self._traced = prepare(self._recipe, self._parameters, self._data)
            self._rows = self._traced.count_rows(self._data, self._start, [*indexes, *[index] * (index is not None)])
        moments, leads = self._traced.moments, self._recipe.leads
        own = common_index(indexes, self._rows, moments.rows)
        if before is None:
            common_index([*indexes, *self._instrument_indexes], self._rows, moments.rows)
        self._index = own if index is None else index

        if self._index is None and before is not None and (before._rows, before.nobs) == (self._rows, moments.rows):
            self._index, old = before._index, before._contract
            labels, dropped, frame_index = old.labels, old.dropped, old.frame_index
        else:
            span = moment_span(self._rows, moments.rows, leads)
            dates = row_labels(self._index, self._rows, moments.rows, leads or 0)
            formula = None if before is None else before._contract.labels.formula
            self._timing = timing_of(given, self._index) if timing is None else timing
            notes = order_notes(self._timing, lagged=moments.rows < self._rows)
            labels = Labels(self._parameters, self._moment_names(), dates, notes, formula)
            if leads is None and moments.rows < (self._rows if self._index is None else len(self._index)):
                labels = dataclasses.replace(labels, notes=(*notes, assumed_dates(labels, self._rows)))
            dropped = span.start, self._rows - span.stop
            frame_index = own[span.start : span.stop] if own is not None and len(own) == self._rows else own
        arrays = self._traced.arrays(self._data)
        self._contract = Contract(moments, arrays, self._start, *self._box, labels, regression, dropped, frame_index)
        if not self._contract.traced:
            check_values(self._contract)

    def _moment_names(self) -> tuple[str, ...]:
        if self._recipe.kind == "loglike":
            return tuple(f"the score of {name}" for name in self.names)
        q = self._traced.moments.q
        named = self._instruments is not None and len(self._instruments) == q
        return tuple(f"moment {j}" + (f" ({self._instruments[j]})" if named else "") for j in range(q))


def contract_of(model: Any) -> Contract:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a gelkit.Model; got {type(model).__name__}.")
    return model._contract
