"""A formula on a frame: parsed, evaluated, cut to its complete rows, and coded."""

import contextlib
import copy
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._model.contract import Contract
from gelkit._model.formula import coding, hints, logicals, pruning
from gelkit._model.formula.evaluation import Evaluation
from gelkit._model.formula.rows import chosen_rows
from gelkit._model.formula.table import Table
from gelkit._model.formula.terms import CONSTANT, Equation, parse
from gelkit._model.formula.values import Categories, missing
from gelkit._model.indexes import PANDAS_LOCK
from gelkit._model.selection import RowFacts, RowOptions
from gelkit._model.timing import order_notes


@dataclasses.dataclass(frozen=True)
class Design:
    """A formula on a frame. Its categories and centring stay those of the first frame."""

    equation: Equation
    table: Table  # with the columns that were used, and those that tell the time
    used: list[str]
    state: dict[str, dict[str, Any]]  # what transforms such as center() have learnt
    levels: dict[str, list[Any]]  # of each factor that has categories
    data: dict[str, pd.DataFrame]  # y, x and perhaps z
    rows: np.ndarray  # of the frame, which those have
    cautions: tuple[str, ...]  # where R would read the formula otherwise, and the columns that were left out
    order: tuple[str, ...]  # what the frame shows against the order of its rows
    redundant: dict[str, list[str]]  # the columns that x and z lack, since they were collinear in the first frame

    @classmethod
    def of(cls, text: Any, frame: Any, index: Any, options: RowOptions | None = None) -> "Design":
        with explained(text, frame):
            equation = parse(text)
            design = build(equation, Table.of(frame, index, options or RowOptions(), equation.mentioned), None)
        for caution in design.cautions:
            warn(caution)
        return design

    def on(self, frame: Any, index: Any, after_own: bool = False) -> "Design":
        """The same columns from another frame, or from this design's own rows followed by that frame's."""
        with PANDAS_LOCK:
            table = self.table.on(frame, index, self.equation.mentioned, self.used if after_own else None)
            return build(self.equation, table, self)

    @property
    def is_instrumented(self) -> bool:
        return "z" in self.data

    @property
    def facts(self) -> RowFacts:
        return self.table.facts(self.rows)

    @property
    def notes(self) -> list[str]:
        repeated = [f"{term[0].text} is written more than once, and enters once." for term in self.equation.repeated]
        return [*self.cautions, *self.order, *repeated]

    def describe(self, contract: Contract) -> Contract:
        """With the formula as it was understood: its constant shown, and its products multiplied out."""
        equation = without_constant(self.equation) if self.table.absorbed else self.equation
        return self.table.describe(contract, self.rows, str(equation), self.notes)


@contextlib.contextmanager
def explained(text: Any, frame: Any) -> Iterator[None]:
    try:
        with PANDAS_LOCK:
            yield
    except InputError as error:
        names = frame if isinstance(frame, dict) else getattr(frame, "columns", [])
        if hint := hints.for_unquoted(str(text), [str(name) for name in names]):
            raise InputError(f"{error}{hint}") from error
        raise


def with_constant(equation: Equation) -> Equation:
    """So that categories are coded without the level that unit effects hold."""

    def added(terms: list) -> list:
        return terms if CONSTANT in terms else [CONSTANT, *terms]

    instruments = equation.instruments and added(equation.instruments)
    return dataclasses.replace(equation, regressors=added(equation.regressors), instruments=instruments)


def without_constant(equation: Equation) -> Equation:
    instruments = equation.instruments and [term for term in equation.instruments if term]
    return dataclasses.replace(
        equation, regressors=[term for term in equation.regressors if term], instruments=instruments
    )


def build(
    equation: Equation, table: Table, first: Design | None, among: np.ndarray | None = None, prunes: bool = True
) -> Design:
    """`among` are the rows to use, if a system has chosen them. It `prunes` the columns that are redundant."""
    evaluation = Evaluation(table.frame, copy.deepcopy(first.state) if first else {}, table.before)
    response = evaluation.response(equation.response)
    factors = {factor.name: evaluation.factor(factor) for factor in equation.factors}
    logical = {factor.name for factor in equation.factors if evaluation.is_dummy(factor)}
    _check_factors(equation, factors, logical)
    if evaluation.lagged:
        table.check_lags()

    needed = {**table.also_needed, **factors, equation.response.name: response}
    rows = chosen_rows(needed, table.frame.index, table.may_skip) if among is None else among
    labels = table.labels(rows) if table.panel is None else pd.RangeIndex(len(rows))

    if first is None:
        categorical = {name: value for name, value in factors.items() if isinstance(value, Categories)}
        levels = {name: coding.levels_of(name, value, rows) for name, value in categorical.items()}
    else:
        levels = first.levels
        factors = {name: _of_the_same_kind(name, value, name in levels) for name, value in factors.items()}
    coded = {name: coding.coded(name, value, rows, levels.get(name)) for name, value in factors.items()}
    terms = with_constant(equation) if table.absorbed else equation
    data = {
        "y": coding.named(response.to_numpy()[rows], labels, [equation.response.name]),
        "x": coding.matrix(terms.regressors, coded, labels),
    }
    if terms.instruments is not None:
        data["z"] = coding.matrix(terms.instruments, coded, labels)
    _check_response(equation, data)
    if table.absorbed:
        data = {key: columns.drop(columns="Intercept", errors="ignore") for key, columns in data.items()}
        if data["x"].empty:
            raise InputError("The fixed effects absorb the constant, so the formula needs another regressor.")
    if first is not None or not prunes:
        redundant = first.redundant if first else {"x": []}
    else:
        redundant = pruning.redundant(data, table.facts(rows), coding.chosen_bases(factors))
    data = {
        key: columns.drop(columns=redundant[key]) if redundant.get(key) else columns for key, columns in data.items()
    }
    left_out = pruning.notes(redundant, bool(table.absorbed))
    if left_out and data["x"].shape[1] not in range(1, data.get("z", data["x"]).shape[1] + 1):
        raise InputError(
            f"{' '.join(left_out)} That leaves too few {'regressors' if data['x'].empty else 'instruments'}."
        )

    kept = table.only(evaluation.used)
    cautions = logicals.cautions(equation, logical, set(levels)) + _undefined(equation, needed, table) + tuple(left_out)
    order = () if evaluation.lagged or table.panel else order_notes(kept.frame, lagged=False)
    return Design(equation, kept, evaluation.used, evaluation.state, levels, data, rows, cautions, order, redundant)


def _undefined(equation: Equation, evaluated: dict[str, Any], table: Table) -> tuple[str, ...]:
    """Leaving out the rows in which a term is undefined selects the sample, which a missing value need not."""
    found = []
    for one in (equation.response, *equation.factors) if table.may_skip else ():
        is_given = table.frame[[name for name in table.frame if name in one.mentioned]].notna().all(axis=1).to_numpy()
        count = (missing(evaluated[one.name]) & is_given).sum()
        if (
            count
            and not isinstance(evaluated[one.name], Categories)
            and not re.search(r"lag|diff|shift|rolling|pct_", one.text)
        ):
            found.append(f"{one.text} is undefined in {count:,} rows that lack no value. They were left out.")
    return tuple(found)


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
