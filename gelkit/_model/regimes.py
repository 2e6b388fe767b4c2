"""A model with known breaks: each regime has its own values of the changing parameters."""

import dataclasses
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from gelkit._arrays import Array, namespace
from gelkit._errors import InputError
from gelkit._model.checks import check_values
from gelkit._model.contract import Contract
from gelkit._model.derived import Columns, with_columns, with_parameters, with_program
from gelkit._model.moments import Arrays
from gelkit._solvers.linalg import dependent_rows


@dataclasses.dataclass(frozen=True)
class Regimes:
    splits: tuple[int, ...]  # which count rows, or a panel's periods
    changing: tuple[int, ...]
    idle: tuple[int, ...] = ()  # of the regimes' instruments, those that are zero or repeat others there

    @classmethod
    def of(cls, model: Contract, at: Any, date: Any, changing: Any) -> "Regimes":
        _check_kind(model)
        if (at is None) == (date is None):
            raise InputError("Give with_breaks either at or date: each says where a regime ends.")
        parameters = model.labels.parameters
        moving = range(len(parameters)) if changing is None else sorted(parameters.positions(changing, "changing"))
        regimes = cls(model.calendar.splits(at, date), tuple(moving))
        if model.regression is None or model.regression.z is None or model.traced:
            return regimes
        z = model.regression.z
        is_idle = [dependent_rows(z[rows].T @ z[rows]) for rows in regimes._rows(model)]
        return dataclasses.replace(regimes, idle=tuple(np.flatnonzero(is_idle).tolist()))

    def apply(self, model: Contract) -> Contract:
        is_own, names, count = self._rows(model), model.labels.parameters.names, len(self.splits) + 1
        common = [k for k in range(len(names)) if k not in self.changing]
        new_names = [f"{names[k]}[{i + 1}]" for i in range(count) for k in self.changing] + [names[k] for k in common]
        broken = with_parameters(model, count * [*self.changing] + common, new_names, self._in_words(model))
        if model.regression is None:
            broken = self._of_program(broken, is_own, common)
        else:
            broken = self._of_regression(broken, is_own, common)
        broken = dataclasses.replace(broken, labels=self._with_moment_names(broken, model))
        if not broken.traced:
            check_values(broken)
        return broken

    def _rows(self, model: Contract) -> np.ndarray:
        """(R, T) whether each regime has each row."""
        calendar, noun = model.calendar, "rows" if model.panel is None else "periods"
        if self.splits[0] < 1 or self.splits[-1] >= len(calendar.index):
            raise InputError(
                f"A break must leave {noun} on both sides. The splits that work run from 1 to "
                f"{len(calendar.index) - 1}; got {list(self.splits)}."
            )
        times = np.arange(model.moments.rows) if model.panel is None else model.panel.periods
        is_own = np.searchsorted(self.splits, times, side="right") == np.arange(len(self.splits) + 1)[:, None]
        least = 1 + (model.moments.q if self._copies_moments(model) else len(self.changing))
        if (sizes := is_own.sum(axis=1)).min() < least:
            raise InputError(f"Regime {sizes.argmin() + 1} has {sizes.min()} rows, and this model needs {least}.")
        return is_own

    @staticmethod
    def _copies_moments(model: Contract) -> bool:
        """Least squares and a likelihood stay what they are. Other moments hold in each regime (Andrews, 1993)."""
        return model.moments.kind != "loglike" and (model.regression is None or model.regression.z is not None)

    def _of_regression(self, model: Contract, is_own: np.ndarray, common: list[int]) -> Contract:
        def by_regime(x: Array) -> list[Array]:
            return [x * rows[:, None] for rows in is_own]

        def interacted(columns: Columns) -> Columns:
            x, xp = columns["x"], namespace(columns)
            found = columns | {"x": xp.hstack([*by_regime(x[:, np.array(self.changing)]), x[:, np.array(common, int)]])}
            if "z" in columns:
                found["z"] = xp.delete(xp.hstack(by_regime(columns["z"])), np.array(self.idle, int), axis=1)
            return found

        if (absorption := model.absorption) is None:
            return with_columns(model, interacted)
        broken = with_columns(dataclasses.replace(model, absorption=absorption.within(is_own.argmax(0))), interacted)
        assert broken.absorption is not None
        assert broken.regression is not None
        broken.absorption.check({"x": broken.regression.x}, {"x": broken.labels.parameters.names})
        return broken

    def _of_program(self, model: Contract, is_own: np.ndarray, common: list[int]) -> Contract:
        """Each regime's parameters are run over the whole sample, as on one side of a scan."""
        moments, (count, r) = model.moments, (len(is_own), len(self.changing))
        places = np.empty((count, moments.p), int)
        places[:, list(self.changing)] = np.arange(count * r).reshape(count, r)
        places[:, common] = count * r + np.arange(len(common))

        def on_own_rows(outputs: tuple[Array, ...]) -> list[Array]:
            return [jnp.where(rows, x.T, 0.0).T for rows, x in zip(is_own, outputs, strict=True)]

        def program(theta: Array, arrays: Arrays) -> list[Array]:
            outputs = [moments.program(theta[own], arrays) for own in places]
            first, *instruments = map(on_own_rows, zip(*outputs, strict=True))
            if moments.kind == "moments":
                return [jnp.hstack(first)]
            pieced = jnp.stack(first).sum(axis=0)  # one residual or log-likelihood for the whole sample
            pieced = jnp.tile(pieced, count) if moments.kind == "system" else pieced
            return [pieced, *map(jnp.hstack, instruments)]

        return with_program(model, program, count)

    def _with_moment_names(self, broken: Contract, model: Contract) -> Any:
        if model.moments.kind == "loglike":
            return broken.labels
        names, notes = broken.labels.parameters.names, broken.labels.notes
        if self._copies_moments(model):
            old = [name or f"moment {j}" for j, name in enumerate(model.labels.instruments)]
            every = [f"{name}[{i + 1}]" for i in range(len(self.splits) + 1) for name in old]
            names = tuple(name for j, name in enumerate(every) if j not in self.idle)
            if idle := ", ".join(every[j] for j in self.idle):
                notes += (f"Instruments that are zero or repeat others in their regime were left out: {idle}.",)
        moments = tuple(f"moment {j} ({name})" for j, name in enumerate(names))
        return dataclasses.replace(broken.labels, moments=moments, notes=notes)

    def _in_words(self, model: Contract) -> str:
        edges = itertools.pairwise((0, *self.splits, len(model.calendar.index)))
        spans = (f"[{i}] is {model.calendar.span(begin, end - 1)}" for i, (begin, end) in enumerate(edges, 1))
        own_effects = " Each has fixed effects of its own." * (model.absorption is not None)
        return f"Known regimes: {'; '.join(spans)}.{own_effects}"


def _check_kind(model: Contract) -> None:
    model.check_has_rows("with_breaks")
    if model.dynamics is not None:
        raise InputError(
            "with_breaks does not take a dynamic panel, whose equations span two periods. Interact the regressor with "
            "a dummy for the regime in its formula."
        )
    if model.simulated_rows < np.inf:
        raise InputError(
            "with_breaks does not take simulated moments that are not paired, whose noise all regimes would share. "
            "Use break_scan with at= or date=, and its change()."
        )
    if model.absorption is not None and model.panel is None:
        raise InputError("With absorb=, with_breaks needs panel=(unit, time) too, to know the periods.")
