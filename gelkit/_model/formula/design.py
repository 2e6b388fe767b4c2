"""A formula on a frame: parsed, evaluated, cut to its complete rows, and coded."""

import copy
import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._model import time_order
from gelkit._model.formula import coding, columns, hints, logicals
from gelkit._model.formula.evaluation import Evaluation
from gelkit._model.formula.rows import unbroken_rows
from gelkit._model.formula.terms import Equation, parse
from gelkit._model.formula.values import Categories
from gelkit._model.indexes import PANDAS_LOCK
from gelkit._model.labels import row_labels
from gelkit._model.timing import continued, order_notes


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula on a frame. Its categories and centring stay those of the first frame."""

    equation: Equation
    frame: pd.DataFrame  # the columns that were used, and those that tell the time
    used: list[str]
    index_column: str | None
    state: dict[str, dict[str, Any]]  # what transforms such as center() have learnt
    levels: dict[str, list[Any]]  # of each factor that has categories
    data: dict[str, pd.DataFrame]  # y, x and perhaps z, without the incomplete rows at the two ends
    dropped: tuple[int, int]  # how many those are
    cautions: tuple[str, ...] = ()  # where R would read the formula otherwise
    order: tuple[str, ...] = ()  # what the frame shows against the order of its rows

    @property
    def understood(self) -> str:
        """The formula with its constant shown and its products multiplied out."""
        return str(self.equation)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = [f"{term[0].text} is written more than once, and enters once." for term in self.equation.repeated]
        counts = [f"{n} at the {where}" for n, where in zip(self.dropped, ("start", "end"), strict=True) if n]
        if counts:
            notes.append(f"Incomplete rows were left out: {' and '.join(counts)}.")
        return tuple(dict.fromkeys([*self.cautions, *self.order, *notes]))

    @classmethod
    def of(cls, text: Any, frame: Any, index: Any) -> "Design":
        index_column = index if isinstance(index, str) else None
        try:
            equation = parse(text)
            with PANDAS_LOCK:
                design = _build(equation, columns.as_pandas(frame, index, equation.mentioned), index_column, None)
        except InputError as error:
            names = frame if isinstance(frame, dict) else getattr(frame, "columns", [])
            if hint := hints.for_unquoted(str(text), [str(name) for name in names]):
                raise InputError(f"{error}{hint}") from error
            raise
        for caution in design.cautions:
            warn(caution)
        return design

    def on(self, frame: Any, index: Any, after_own: bool = False) -> "Design":
        """The same columns from another frame, or from this design's own rows followed by that frame's."""
        if index is None and self.index_column in list(getattr(frame, "columns", [])):
            index = self.index_column
        with PANDAS_LOCK:
            frame = columns.as_pandas(frame, index, self.equation.mentioned)
            return _build(self.equation, self._followed_by(frame) if after_own else frame, self.index_column, self)

    def _followed_by(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name in self.used:
            if name not in frame.columns:
                raise columns.no_such_column(name, frame.columns)
        undated = isinstance(row_labels(self.frame.index, len(self.frame), 1), range)
        if not undated and isinstance(row_labels(frame.index, len(frame), len(frame)), range):
            raise InputError("The model has dates, so the new rows need theirs: give them an index, or pass index=.")
        longer = continued(self.frame, frame, dated=not undated, may_skip=True)  # lags refuse a gap for themselves
        row_labels(longer.index, len(longer), len(longer))
        return longer


def _build(equation: Equation, frame: pd.DataFrame, index_column: str | None, first: Design | None) -> Design:
    evaluation = Evaluation(frame, copy.deepcopy(first.state) if first else {})
    response = evaluation.response(equation.response)
    factors = {factor.name: evaluation.factor(factor) for factor in equation.factors}
    logical = {factor.name for factor in equation.factors if evaluation.is_dummy(factor)}
    _check_factors(equation, factors, logical)
    if evaluation.lagged:
        time_order.check_lags(frame)

    rows = unbroken_rows({**factors, equation.response.name: response}, frame.index)
    labels = frame.index[rows]

    if first is None:
        categorical = {name: value for name, value in factors.items() if isinstance(value, Categories)}
        levels = {name: coding.levels_of(name, value, rows) for name, value in categorical.items()}
    else:
        levels = first.levels
        factors = {name: _of_the_same_kind(name, value, name in levels) for name, value in factors.items()}
    coded = {name: coding.coded(name, value, rows, levels.get(name)) for name, value in factors.items()}
    data = {
        "y": coding.named(response.to_numpy()[rows], labels, [equation.response.name]),
        "x": coding.matrix(equation.regressors, coded, labels),
    }
    if equation.instruments is not None:
        data["z"] = coding.matrix(equation.instruments, coded, labels)
    _check_response(equation, data)

    kept = frame[list(dict.fromkeys(evaluation.used + time_order.time_columns(frame)))].copy()
    dropped = (rows.start, len(frame) - rows.stop)
    cautions = logicals.cautions(equation, logical, set(levels))
    order = () if evaluation.lagged else order_notes(kept, lagged=False)
    return Design(
        equation, kept, evaluation.used, index_column, evaluation.state, levels, data, dropped, cautions, order
    )


def _check_factors(equation: Equation, factors: dict[str, Any], logical: set[str]) -> None:
    names = [factor.name for factor in equation.factors]
    if len(factors) < len(names) or "1" in factors:
        name = "1" if "1" in factors else max(names, key=names.count)
        raise InputError(f"The column {name!r} has the name of another term of the formula. Rename it.")
    for outer, inner in equation.nested:
        if not any(isinstance(factors.get(factor.name), Categories) for factor in outer + inner):
            a, b = outer[0].text, inner[0].text
            if outer[0].name in logical:
                raise InputError(
                    f'On the right of a formula, "/" nests terms within categories, and {a} is logical. '
                    f"Write C({a})/{b} for a slope in each of its levels, or I({a} / {b}) for the ratio."
                )
            raise InputError(
                f'On the right of a formula, "/" nests terms within categories, and {a} is numeric. '
                f"Write I({a} / {b}) for the ratio, or {a} + {a}:{b} for the nesting."
            )


def _check_response(equation: Equation, data: dict[str, pd.DataFrame]) -> None:
    y = data["y"].to_numpy()
    for table in (data[key] for key in "xz" if key in data):
        is_the_response = (table.to_numpy() == y).all(axis=0) & (np.ptp(y) > 0)
        if is_the_response.any():
            raise InputError(
                f"{table.columns[is_the_response.argmax()]}, on the right of the formula, is exactly the response "
                f"{equation.response.text}. Take it out, or lag it. For arithmetic with it, use I()."
            )


def _of_the_same_kind(name: str, value: Any, had_levels: bool) -> Any:
    if had_levels and isinstance(value, pd.Series):
        return Categories.of(value)  # numbered categories may come back as plain numbers
    if not had_levels and isinstance(value, Categories):
        raise InputError(f"{name} held numbers when the model was built, and now holds text or categories.")
    return value
