"""A dynamic panel as a regression with instruments (Arellano and Bond, 1991; Blundell and Bond, 1998).

The formula is first evaluated in levels. A sparse matrix D then takes out the unit effects, and the first step weighs
by the inverse of Z'D D'Z, which is efficient if the errors in levels are homoskedastic.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gelkit._errors import InputError, choose, flag, is_number, warn
from gelkit._model import redundancy
from gelkit._model.contract import Contract, Dynamics
from gelkit._model.formula import coding
from gelkit._model.formula.design import build, explained, with_constant, without_constant
from gelkit._model.formula.evaluation import Evaluation
from gelkit._model.formula.expressions import Expression
from gelkit._model.formula.table import Table
from gelkit._model.formula.terms import Equation, parse
from gelkit._model.panel import Panel, rows_before
from gelkit._model.recipe import MAX_NUMBERS
from gelkit._model.selection import RowFacts, RowOptions
from gelkit._solvers.linalg import whiten

_TITLES = {
    "difference": "First differences",
    "orthogonal": "Forward orthogonal deviations",
    "system": "Differences and levels",
}


class _Spec(NamedTuple):
    formula: str
    panel: Any
    gmm: dict[str, tuple[int, int | None]]
    transform: str
    time_effects: bool
    collapse: bool


class _Equations(NamedTuple):
    """Transformed rows, from the complete rows in levels."""

    matrix: Any  # D
    rows: np.ndarray  # the row in levels that each stands for
    times: np.ndarray  # the period from which its instruments' lags are counted


@dataclasses.dataclass(frozen=True)
class DynamicPanel:
    spec: _Spec
    table: Table
    formula: str
    rows: np.ndarray  # of the frame
    data: dict[str, pd.DataFrame]
    facts: RowFacts
    dynamics: Dynamics
    setting: str
    notes: list[str]
    is_instrumented = True

    @classmethod
    def of(
        cls, formula: str, frame: Any, panel: Any, gmm: Any, transform: str, time_effects: bool, collapse: bool
    ) -> "DynamicPanel":
        if panel is None:
            raise InputError('A dynamic panel needs panel=(unit, time), as in ("firm", "year").')
        choose("transform", transform, _TITLES)
        spec = _Spec(
            formula, panel, _lag_ranges(gmm), transform, flag("time_effects", time_effects), flag("collapse", collapse)
        )
        with explained(formula, frame):
            return _build(spec, frame)

    def on(self, frame: Any, index: Any, after_own: bool = False) -> "DynamicPanel":
        with explained(self.spec.formula, frame):
            return _build(self.spec, frame)

    def describe(self, contract: Contract) -> Contract:
        contract = self.table.describe(contract, self.rows, self.formula, self.notes)
        labels = dataclasses.replace(contract.labels, setting=f"{contract.labels.setting} {self.setting}")
        return dataclasses.replace(contract, labels=labels, dynamics=self.dynamics)


def _lag_ranges(gmm: Any) -> dict[str, tuple[int, int | None]]:
    def is_range(lags: Any) -> bool:
        if not isinstance(lags, tuple | list) or len(lags) != 2:
            return False
        given = [
            lag for lag in (lags[0], lags[0] if lags[1] is None else lags[1]) if is_number(lag) and lag == int(lag)
        ]
        return len(given) == 2 and 0 <= given[0] <= given[1]

    if not isinstance(gmm, Mapping) or not gmm or not all(isinstance(key, str) and is_range(gmm[key]) for key in gmm):
        raise InputError(f'gmm must give each variable its first and last lag, as in {{"y": (2, None)}}; got {gmm!r}.')
    return {key: (int(first), None if last is None else int(last)) for key, (first, last) in gmm.items()}


def _in_levels(equation: Equation, variables: list[Expression]) -> Equation:
    """With the terms that instrument themselves as its instruments."""

    def holds(term: tuple, variable: Expression) -> bool:
        return variable.mentioned <= set().union(*(factor.mentioned for factor in term))

    # A regressor that mentions a variable of gmm is left to its lags. An instrument in brackets always counts.
    own = [
        term
        for term in equation.instruments or equation.regressors
        if term not in equation.regressors or not any(holds(term, one) for one in variables)
    ]
    for term in own:
        if term in equation.regressors and holds(term, equation.response):
            raise InputError(
                f"{':'.join(factor.text for factor in term)} holds the response, so it cannot instrument itself. "
                f'Add "{equation.response.text}": (2, None) to gmm.'
            )
    return with_constant(dataclasses.replace(equation, instruments=own or [()]))


def _differences(panel: Panel) -> _Equations:
    before = rows_before(panel.units, panel.times, 1)
    rows, identity = np.flatnonzero(before >= 0), sparse.eye_array(len(before), format="csr")
    return _Equations(identity[rows] - identity[before[rows]], rows, panel.times[rows])


def _orthogonal_deviations(panel: Panel) -> _Equations:
    """Each row less the mean of its unit's later ones. It is dated one period on, so that the same lags are valid."""
    order = np.lexsort((panel.periods, panel.units))
    later = np.bincount(panel.units).cumsum()[panel.units[order]] - np.arange(len(order)) - 1
    places, counts = np.flatnonzero(later), later[later > 0]
    equation = np.repeat(np.arange(len(places)), counts + 1)
    ahead = np.arange(len(equation)) - np.repeat((counts + 1).cumsum() - counts - 1, counts + 1)
    values = np.where(ahead == 0, 1, -1 / counts[equation]) * np.sqrt(counts / (counts + 1))[equation]
    matrix = sparse.csr_array((values, (equation, order[places[equation] + ahead])), (len(places), len(order)))
    return _Equations(matrix, order[places], panel.times[order[places]] + 1)


def _build(spec: _Spec, frame: Any) -> DynamicPanel:
    equation, variables = parse(spec.formula), [Expression.of_code(text) for text in spec.gmm]
    mentioned = equation.mentioned.union(*(variable.mentioned for variable in variables))
    table = Table.of(frame, None, RowOptions(panel=spec.panel), mentioned)
    design, whole = build(_in_levels(equation, variables), table, None, prunes=False), table.panel
    assert whole is not None
    panel = dataclasses.replace(whole, units=whole.units[design.rows], periods=whole.periods[design.rows])
    differences = _differences(panel)
    if not len(differences.rows):
        raise InputError(
            "No unit has two complete periods in a row, so there is nothing to difference. Use fewer lags."
        )
    parts = [_orthogonal_deviations(panel) if spec.transform == "orthogonal" else differences]
    if spec.transform == "system":
        parts.append(
            _Equations(sparse.eye_array(len(panel.units), format="csr"), np.arange(len(panel.units)), panel.times)
        )
    transform, rows = (
        sparse.vstack([part.matrix for part in parts], "csr"),
        np.concatenate([part.rows for part in parts]),
    )

    x, own = (design.data[key].drop(columns="Intercept") for key in "xz")
    effects = _effects(spec, panel, transform, has_constant=() in equation.regressors)
    x, left_out = _varying(x, effects, transform)
    own = pd.concat([own.drop(columns=left_out, errors="ignore"), effects], axis=1)
    regressors = transform @ x.to_numpy()
    evaluation = Evaluation(table.frame, {}, table.before)
    series = {
        text: evaluation.response(variable).to_numpy() for text, variable in zip(spec.gmm, variables, strict=True)
    }
    blocks = _lagged_instruments(
        spec, whole, series, [(panel.units[part.rows], part.times) for part in parts], x.shape[1]
    )
    blocks["the regressors that instrument themselves"] = dict(zip(own, (transform @ own.to_numpy()).T, strict=True))
    z, names, groups, notes = _usable(blocks, transform)
    gone = redundancy.note("Regressors that are collinear with the others or the fixed effects", left_out)

    used = np.unique(panel.units[rows])
    if len(names) > len(used):
        notes.append(
            f"The {len(names)} instruments outnumber the {len(used)} units. They overfit the regressors, and only "
            "'onestep' can be computed. Use collapse=True, or fewer lags."
        )
        warn(notes[-1])
    for caution in (*design.cautions, *gone):
        warn(caution)
    in_levels, y, labels = transform.T @ z, design.data["y"].to_numpy()[:, 0], pd.RangeIndex(len(rows))
    units = np.searchsorted(used, panel.units[differences.rows])
    dynamics = Dynamics(
        whiten(in_levels.T @ in_levels / len(rows)).inverse,
        differences.matrix @ y,
        differences.matrix @ x.to_numpy(),
        units,
        differences.times,
        groups,
    )
    data = {
        "y": coding.named(transform @ y, labels, [equation.response.name]),
        "x": coding.named(regressors, labels, list(x.columns)),
        "z": coding.named(z, labels, names),
    }
    lags = ", ".join(
        f"{text} from lag {first}" + f" to {last}" * (last is not None) for text, (first, last) in spec.gmm.items()
    )
    exogenous = ", ".join(own.columns[: own.shape[1] - effects.shape[1]])
    setting = f"{_TITLES[spec.transform]}, instrumented by {lags}{', collapsed' * spec.collapse}"
    setting += f"; and by {exogenous}." if exogenous else "."
    if "Intercept" not in x:
        equation = without_constant(equation)
    facts = RowFacts(panel=panel.on(rows))
    return DynamicPanel(
        spec,
        table.only([]),
        str(equation),
        design.rows[rows],
        data,
        facts,
        dynamics,
        setting,
        design.notes + gone + notes,
    )


def _effects(spec: _Spec, panel: Panel, transform: Any, has_constant: bool) -> pd.DataFrame:
    """In levels: the time effects, each against the first period; and a system's constant."""
    has_constant = has_constant and spec.transform == "system"
    periods = np.unique(panel.periods) if spec.time_effects else np.zeros(0, int)
    dummies = 1.0 * (panel.periods[:, None] == periods)
    name = spec.panel[1] if isinstance(spec.panel[1], str) else "period"
    columns = {f"{name}[{panel.period_labels[period]}]": dummies[:, i] for i, period in enumerate(periods)}
    columns = pd.DataFrame(columns | ({"Intercept": 1.0} if has_constant else {}), pd.RangeIndex(len(dummies)))
    # Taken from the last, those that the others already span are the first period's, and any after a gap in all units.
    reversed_columns = transform @ columns.to_numpy(float)[:, ::-1]
    return columns.loc[:, redundancy.independent(reversed_columns)[::-1]] if columns.shape[1] else columns


def _varying(x: pd.DataFrame, effects: pd.DataFrame, transform: Any) -> tuple[pd.DataFrame, list[str]]:
    """The regressors and the effects, less the regressors that add nothing once they are transformed; and those."""
    columns = np.hstack([effects.to_numpy(float), x.to_numpy()])
    left = redundancy.after_sweep(columns, transform @ columns)
    is_kept = redundancy.independent(left, redundancy.rounding(columns))[effects.shape[1] :]
    if not is_kept.any():
        raise InputError("No regressor varies within units, so the transform removes them all. Use transform='system'.")
    return pd.concat([x.loc[:, is_kept], effects], axis=1), x.columns[~is_kept].tolist()


def _lagged_instruments(
    spec: _Spec, whole: Panel, series: dict[str, np.ndarray], parts: list[tuple[np.ndarray, np.ndarray]], p: int
) -> dict[str, dict[str, np.ndarray]]:
    """Columns by group and name. `parts` has the units and periods of the transformed rows, then of those in levels."""
    total, span = sum(len(units) for units, _ in parts), whole.period_times[-1] + 2
    labels = dict(zip(whole.period_times.tolist(), whole.period_labels, strict=True))
    blocks: dict[str, dict[str, np.ndarray]] = {}
    for text, values in series.items():
        first, last = spec.gmm[text]
        grid = np.full((len(whole.unit_labels), span), np.nan)
        grid[whole.units, whole.times] = np.where(np.isfinite(values), values, np.nan)
        sources = [(text, f"lag({text}, {{}})", grid, range(first, span if last is None else min(last + 1, span)))]
        changes = np.diff(grid, axis=1, prepend=np.nan)
        sources.append(("levels", f"lag(diff({text}), {{}})", changes, range(max(first - 1, 0), max(first, 1))))
        for offset, (units, times), (group, name, table, lags) in zip(
            (0, len(parts[0][0])), parts, sources, strict=False
        ):
            for period in [None] if spec.collapse else np.unique(times).tolist():
                own = np.flatnonzero((times == period) | (period is None))
                for lag in lags:
                    known = own[times[own] >= lag]
                    if np.isnan(table[:, np.unique(times[known]) - lag]).all():  # before the sample began
                        continue
                    if (p + 1) * total * sum(map(len, blocks.values())) > MAX_NUMBERS:
                        raise InputError(
                            "So many instruments would not fit in memory. Use collapse=True, or fewer lags."
                        )
                    column = np.zeros(total)
                    column[offset + known] = np.nan_to_num(table[units[known], times[known] - lag])
                    when = "" if period is None else f" in {labels.get(period, period)}"
                    blocks.setdefault(group, {})[name.format(lag) + when] = column
        if text not in blocks:
            raise InputError(f"The panel is too short for lag {first} of {text}. Give it an earlier first lag in gmm.")
    return blocks


def _usable(
    blocks: dict[str, dict[str, np.ndarray]], transform: Any
) -> tuple[np.ndarray, list[str], dict[str, tuple[int, ...]], list[str]]:
    """The instruments less those that are zero or repeat others; their names and groups; and notes on the rest."""
    owners = np.array([group for group, columns in blocks.items() for _ in columns])
    names = np.array([name for columns in blocks.values() for name in columns])
    z = np.array([column for columns in blocks.values() for column in columns.values()]).T
    kept = redundancy.independent(transform.T @ z[:, ::-1])[::-1]  # the moments are (D'Z)' times the errors in levels
    notes = redundancy.note("Instruments that are zero or collinear with the others", names[~kept].tolist())
    groups = {group: tuple(np.flatnonzero(owners[kept] == group).tolist()) for group in blocks}
    return (
        z if kept.all() else z[:, kept],
        names[kept].tolist(),
        {key: own for key, own in groups.items() if own},
        notes,
    )
