"""Random formulas against the same columns made by hand in pandas."""

import numpy as np
import pandas as pd
import pytest

import gelkit as gk
from gelkit._model.formula import Design
from gelkit._model.formula.design import build
from gelkit._model.formula.table import Table
from gelkit._model.formula.terms import parse
from gelkit._model.selection import RowOptions

ROWS = 50


def random_frame(rng):
    frame = pd.DataFrame(rng.normal(size=(ROWS, 5)), columns=["y", "a", "b", "log", "real gdp"])
    frame["g"] = rng.permutation(list("pqrpq") * (ROWS // 5))
    for name in frame.columns:
        empty = rng.choice([0, 1, ROWS - 1, ROWS // 2, -1], p=[0.2, 0.03, 0.2, 0.02, 0.55])
        frame[name] = frame[name].mask(frame.index == empty)
    return frame.set_axis(pd.period_range("1980Q1", periods=ROWS, freq="Q"))


def known(result, *sources):
    return result.astype(float).where(pd.concat(sources, axis=1).notna().all(axis=1))


def expression(rng, frame, depth):
    """Its text, and its value in every row."""
    if depth == 0:
        name = rng.choice(["a", "b", "log", "real gdp"])
        return (f"`{name}`" if " " in name else str(name)), frame[name]
    (s, u), (t, v) = expression(rng, frame, depth - 1), expression(rng, frame, rng.integers(depth))
    k = int(rng.choice([-1, 1, 2]))
    choices = [
        (f"({s} - 2*{t})", u - 2 * v),
        (f"({s} * {t} + 1)", u * v + 1),
        (f"({s} / (1 + {t}^2))", u / (1 + v**2)),
        (f"(-{s}**2)", -(u**2)),
        (f"log(1 + abs({s}))", np.log(1 + u.abs())),
        (f"lag({s}, {k})", u.shift(k)),
        (f"diff({s}, {k})", u - u.shift(k)),
        (f"center({s})", u - u.mean()),
        (f"np.maximum({s}, 0.1)", u.clip(lower=0.1)),
        (f"(1 * ({s} > 0.123))", known(u > 0.123, u)),
        (f"(1 * ({s} > 0.123 & ~({t} > 0.321)))", known((u > 0.123) & (v <= 0.321), u, v)),
        (f"np.where({s} > 0.123, {t}, 2)", known(v.where(u > 0.123, 2), u)),
        (f"({s} * (g == 'p'))", known(u * (frame.g == "p"), frame.g)),
        (f"{s}.fillna(0.5)", u.fillna(0.5)),
    ]
    return choices[rng.integers(len(choices))]


def numeric_term(rng, frame, number):
    """Its text and its columns. The number keeps it apart from every other term."""
    (s, u), (t, v) = (expression(rng, frame, rng.integers(4)) for _ in range(2))
    first, second = f"I({s} + {number})", f"I({t} - {number})"
    u, v = u + number, v - number
    choices = [
        (first, [u]),
        (f"{first}:{second}", [u * v]),
        (f"{first}*{second}", [u, v, u * v]),
        (f"({first} + {second})^2 - {second}", [u, u * v]),
    ]
    return choices[rng.integers(len(choices))]


def categorical_term(rng, frame):
    dummies = [known(frame.g == level, frame.g) for level in "qr"]
    choices = [
        ("g", dummies),
        ("lag(C(g), 2)", [dummy.shift(2) for dummy in dummies]),
        ("C(lag(g, -1))", [dummy.shift(-1) for dummy in dummies]),
        ("diff(C(g))", [dummy.diff() for dummy in dummies]),
    ]
    return choices[rng.integers(len(choices))]


def random_formula(rng, frame):
    """Its text, and the columns of y, x and perhaps z."""
    left, subtracted = expression(rng, frame, rng.integers(3))
    terms = [numeric_term(rng, frame, number) for number in range(1, rng.integers(2, 4))]
    if rng.random() < 0.25:
        terms.insert(0, ("0", []))
    else:
        terms.insert(0, ("1", [pd.Series(1.0, frame.index)]))
        if rng.random() < 0.5:
            terms.append(categorical_term(rng, frame))
    text = f"y - {left} ~ {' + '.join(text for text, _ in terms)}"
    exogenous = [column for _, columns in terms for column in columns]
    if rng.random() < 0.6:
        return text, {"y": [frame.y - subtracted], "x": exogenous}
    (w, endogenous), (z, excluded) = numeric_term(rng, frame, 8), numeric_term(rng, frame, 9)
    return f"{text} + [{w} ~ {z}]", {
        "y": [frame.y - subtracted],
        "x": exogenous + endogenous,
        "z": exogenous + excluded,
    }


@pytest.mark.parametrize("seed", range(150))
def test_a_random_formula_gives_the_columns_made_by_hand(seed):
    rng = np.random.default_rng(seed)
    frame = random_frame(rng)
    text, columns = random_formula(rng, frame)
    by_hand = {key: pd.concat(parts, axis=1) for key, parts in columns.items()}
    rows = np.flatnonzero(pd.concat(by_hand.values(), axis=1).notna().all(axis=1))
    if np.diff(rows).max() > 1:
        with pytest.raises(gk.InputError, match="gap in the middle"):
            Design.of(text, frame, None)
        return
    equation = parse(text)
    design = build(equation, Table.of(frame, None, RowOptions(), equation.mentioned), None, prunes=False)
    assert design.data.keys() == by_hand.keys() and list(design.rows) == list(range(rows[0], rows[-1] + 1))
    for key, table in by_hand.items():
        assert design.data[key].index.equals(frame.index[rows])
        np.testing.assert_allclose(design.data[key], table.iloc[rows], rtol=1e-10, atol=1e-12, err_msg=text)
