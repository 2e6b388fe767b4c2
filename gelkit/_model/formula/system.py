"""Several formulas on the rows that all of them have."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gelkit._errors import InputError, warn
from gelkit._model.contract import Contract
from gelkit._model.formula import coding
from gelkit._model.formula.design import Design, build, explained
from gelkit._model.formula.table import Table
from gelkit._model.formula.terms import Equation, parse
from gelkit._model.indexes import PANDAS_LOCK
from gelkit._model.linear import Residuals
from gelkit._model.redundancy import independent
from gelkit._model.selection import RowFacts, RowOptions


@dataclasses.dataclass(frozen=True)
class System:
    designs: dict[str, Design]
    table: Table
    rows: np.ndarray

    @classmethod
    def of(cls, formulas: Any, frame: Any, index: Any, options: RowOptions) -> "System":
        if not isinstance(formulas, Mapping) or len(formulas) < 2 or not all(isinstance(key, str) for key in formulas):
            raise InputError(
                'A system is a dict of two or more formulas by name, as in {"demand": ..., "supply": ...}.'
            )
        with explained(" ".join(map(str, formulas.values())), frame):
            equations = {name: parse(text) for name, text in formulas.items()}
            system = cls._build(equations, Table.of(frame, index, options, _mentioned(equations)), {})
        for caution in (caution for design in system.designs.values() for caution in design.cautions):
            warn(caution)
        return system

    def on(self, frame: Any, index: Any, after_own: bool = False) -> "System":
        equations = {name: design.equation for name, design in self.designs.items()}
        used = [name for design in self.designs.values() for name in design.used] if after_own else None
        with PANDAS_LOCK:
            return self._build(equations, self.table.on(frame, index, _mentioned(equations), used), self.designs)

    @classmethod
    def _build(cls, equations: dict[str, Equation], table: Table, first: dict[str, Design]) -> "System":
        def each(among: np.ndarray | None) -> dict[str, Design]:
            return {name: build(equation, table, first.get(name), among) for name, equation in equations.items()}

        designs = each(None)
        rows = functools.reduce(np.intersect1d, (design.rows for design in designs.values()))
        if not len(rows):
            raise InputError("No row has every value that the system needs.")
        designs = designs if all(len(design.rows) == len(rows) for design in designs.values()) else each(rows)
        for name, design in designs.items():
            if "z" in design.data and design.data["z"].shape[1] < design.data["x"].shape[1]:
                raise InputError(f"The equation {name!r} has fewer instruments than regressors. Add instruments.")
        return cls(designs, table.only([name for design in designs.values() for name in design.used]), rows)

    @property
    def is_instrumented(self) -> bool:
        return any(design.is_instrumented for design in self.designs.values())

    @functools.cached_property
    def _instruments(self) -> list[pd.DataFrame]:
        """With no instruments anywhere, each equation has every regressor as one. That makes GMM into SUR."""
        own = [design.data.get("z", design.data["x"]) for design in self.designs.values()]
        if self.is_instrumented:
            return own
        every = pd.concat(own, axis=1)
        every = every.loc[:, ~every.columns.duplicated()]
        responses = {design.equation.response.name: name for name, design in self.designs.items()}
        for name in responses.keys() & set(every.columns):
            raise InputError(
                f"{name} is the response of {responses[name]!r} and a regressor elsewhere, so it is not exogenous. "
                f"Give it instruments, as in [{name} ~ z]."
            )
        return [every.loc[:, independent(every.to_numpy())]] * len(own)

    @property
    def data(self) -> dict[str, pd.DataFrame]:
        def side_by_side(tables: list[pd.DataFrame]) -> pd.DataFrame:
            names = [f"{name}:{column}" for name, table in zip(self.designs, tables, strict=True) for column in table]
            return coding.named(np.hstack(tables), tables[0].index, names)

        y, x = ([design.data[key] for design in self.designs.values()] for key in "yx")
        return {"y": side_by_side(y), "x": side_by_side(x), "z": side_by_side(self._instruments)}

    @property
    def residuals(self) -> Residuals:
        regressors = [design.data["x"] for design in self.designs.values()]
        return Residuals(
            *(tuple(i for i, table in enumerate(tables) for _ in table) for tables in (regressors, self._instruments))
        )

    @property
    def groups(self) -> list[tuple[str, tuple[int, ...]]]:
        owners = np.array(self.residuals.of_regressors)
        return [(name, tuple(np.flatnonzero(owners == i).tolist())) for i, name in enumerate(self.designs)]

    @property
    def facts(self) -> RowFacts:
        return self.table.facts(self.rows)

    def describe(self, contract: Contract) -> Contract:
        formula = "; ".join(f"{name}: {design.equation}" for name, design in self.designs.items())
        notes = [note for design in self.designs.values() for note in design.notes]
        contract = dataclasses.replace(contract, residuals=tuple(self.designs))
        return self.table.describe(contract, self.rows, formula, notes)


def _mentioned(equations: dict[str, Equation]) -> set[str]:
    return set().union(*(equation.mentioned for equation in equations.values()))
