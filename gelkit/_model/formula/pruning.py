"""A formula's regressors and instruments, less those that the others or the absorbed effects already span."""

import numpy as np
import pandas as pd

from gelkit._model import redundancy
from gelkit._model.absorption import Absorption
from gelkit._model.selection import RowFacts


def redundant(data: dict[str, pd.DataFrame], facts: RowFacts, bases: list[str]) -> dict[str, list[str]]:
    """The names of such columns, in x and in z. Of several that depend on each other the last goes, as in R.

    But instruments go before exogenous regressors do; and first of all a level that was chosen as a base, whose column
    has one of the `bases` in its name.
    """
    weights = np.ones(len(data["y"])) if facts.weights is None else facts.weights
    exogenous = set(data["x"]) & set(data.get("z", data["x"]))
    given = {key: data[key].to_numpy() for key in "xz" if key in data}
    swept = Absorption(facts.absorbed, given, weights).swept() if facts.absorbed and weights.any() else None
    found = {}
    for key, columns in given.items():
        noise = redundancy.rounding(columns, weights)
        left = (
            weights[:, None] ** 0.5 * columns if swept is None else redundancy.after_sweep(columns, swept[key], weights)
        )
        names = data[key].columns
        order = np.lexsort([[any(base in name for base in bases) for name in names], ~names.isin(exogenous)])
        is_kept = redundancy.independent(left[:, order], noise[order])
        found[key] = names[np.sort(order[~is_kept])].tolist()
    return found


def notes(left_out: dict[str, list[str]], has_effects: bool) -> list[str]:
    others = "the others or the fixed effects" if has_effects else "the others"
    instruments = [name for name in left_out.get("z", []) if name not in left_out["x"]]
    return [
        *redundancy.note(f"Regressors that are collinear with {others}", left_out["x"]),
        *redundancy.note(f"Instruments that are collinear with {others}", instruments),
    ]
