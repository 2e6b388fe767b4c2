"""From factors on the chosen rows to a matrix. formulaic codes the categories, multiplies, and names the columns."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm
from formulaic.transforms import C, encode_contrasts

from gelkit._errors import InputError
from gelkit._model.formula.terms import Term
from gelkit._model.formula.values import Basis, Categories

_MOST_DUMMIES = 125e6  # rows times levels; no model with more is within the limit on size
_CODING_ERRORS = (FormulaicError, ValueError, TypeError, LookupError)


def levels_of(name: str, value: Categories, rows: Any) -> list[Any]:
    """The levels that occur in these rows, in order. One that occurs only elsewhere would get a column of zeros."""
    labels = pd.concat([labels.iloc[rows] for _, labels in value.parts])
    levels = pd.Categorical(labels).remove_unused_categories().categories.tolist()
    if value.levels is not None:
        anywhere = set(value.parts[0][1].dropna()) | set(levels)
        if absent := [level for level in value.levels if level not in anywhere]:
            raise InputError(f"{name} lists the level {absent[0]!r}, which no row has.")
        levels = [level for level in value.levels if level in levels]
    if len(levels) < 2:
        raise InputError(f"{name} has fewer than two levels in the rows that are used, so it has no effect to measure.")
    if len(levels) * len(value.parts[0][1].iloc[rows]) > _MOST_DUMMIES:
        raise InputError(
            f"{name} has {len(levels):,} levels, whose dummies would not fit in memory. For fixed effects use absorb=."
        )
    return levels


def chosen_bases(factors: dict[str, Any]) -> list[str]:
    """The names of the dummies of levels that Treatment() gave as a base. An interaction may still have them."""
    bases = {name: getattr(getattr(value, "contrasts", None), "base", None) for name, value in factors.items()}
    return [f"{name}[{base}{end}" for name, base in bases.items() if base is not None for end in ("]", ".0]")]


def coded(name: str, value: Any, rows: Any, levels: list[Any] | None) -> Any:
    """A factor on these rows, in a form that formulaic takes."""
    if isinstance(value, Categories):
        return _coded_categories(name, value, rows, levels or [])
    if isinstance(value, Basis):
        columns = _by_name(value.columns.iloc[rows])
        return FactorValues(columns, kind="numerical", spans_intercept=True, drop_field=value.spare)
    if isinstance(value, pd.DataFrame):
        return FactorValues(_by_name(value.iloc[rows]), kind="numerical")
    return value.to_numpy()[rows]


def matrix(terms: list[Term], factors: dict[str, Any], labels: pd.Index) -> pd.DataFrame:
    """The columns of these terms, in the order in which they were written."""
    formula = Formula([_looked_up(term) for term in terms], _ordering="none")
    rows = pd.DataFrame(index=pd.RangeIndex(len(labels)))
    try:
        made = formula.get_model_matrix(rows, context=factors, na_action="ignore", output="numpy")
    except _CODING_ERRORS as error:
        raise _uncodable(" + ".join(name for name in factors if "C(" in name), error) from error
    names = list(made.model_spec.column_names)
    if len(set(names)) < len(names):
        raise InputError(f"Two regressors would be named {max(names, key=names.count)!r}. Rename the column.")
    return named(np.asarray(made, dtype=float), labels, names)


def named(numbers: np.ndarray, labels: pd.Index, names: list[str]) -> pd.DataFrame:
    # A look-up among names of pandas' own text type touches the global warning filters, which threads must not.
    return pd.DataFrame(numbers, labels, pd.Index(names, dtype=np.dtype(object)))


def _looked_up(term: Term) -> Any:
    factors = [Factor(factor.name, eval_method="lookup") for factor in term]
    return FormulaicTerm(factors or [Factor("1", eval_method="literal")])


def _coded_categories(name: str, value: Categories, rows: Any, levels: list[Any]) -> Any:
    parts = [(sign, _with_levels(name, labels.iloc[rows], levels)) for sign, labels in value.parts]
    if len(parts) == 1:
        return C(parts[0][1], value.contrasts, levels=levels, spans_intercept=value.spans_intercept)

    # The differences of all the dummies add up to zero, so one is left out with or without a constant.
    options = {"levels": levels, "reduced_rank": True, "output": "numpy"}
    try:
        dummies = [(sign, encode_contrasts(labels, value.contrasts, **options)) for sign, labels in parts]
    except _CODING_ERRORS as error:
        raise _uncodable(name, error) from error
    total = sum(sign * np.asarray(columns, dtype=float) for sign, columns in dummies)
    naming = dummies[0][1].__formulaic_metadata__
    table = pd.DataFrame(total, columns=list(naming.column_names))
    return FactorValues(_by_name(table), kind="numerical", format=naming.format)


def _with_levels(name: str, labels: pd.Series, levels: list[Any]) -> pd.Series:
    position = {level: i for i, level in enumerate(levels)}
    for row, label in labels.items():
        if label not in position:
            listed = ", ".join(map(repr, levels))
            raise InputError(f"{name} is {label!r} at row {row}, which is not among the model's levels: {listed}.")
    return pd.Series(pd.Categorical.from_codes([position[label] for label in labels], levels))


def _by_name(table: pd.DataFrame) -> dict[Any, np.ndarray]:
    return {name: column.to_numpy() for name, column in table.items()}


def _uncodable(name: str, error: Exception) -> InputError:
    reason = str(error).split("\n")[0]
    return InputError(f"The contrasts of {name} do not fit the levels in the rows that are used. {reason}")
