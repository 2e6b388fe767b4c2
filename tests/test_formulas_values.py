"""Columns, missing values, categories and transforms in formulas."""

import datetime

import numpy as np
import pandas as pd
import polars
import pytest

import gelkit as gk
from gelkit._model.formula import Design

RNG = np.random.default_rng(1)
D = pd.DataFrame(RNG.normal(size=(40, 3)), columns=["y", "x", "z"])
D = D.assign(k=RNG.integers(1, 4, 40), g=RNG.choice(list("pqr"), 40), flag=D.z > 0)
NULLABLE = D.convert_dtypes()


def design(terms, frame=D):
    return Design.of(f"y ~ {terms}", frame, None)


def columns(terms, frame=D):
    return design(terms, frame).data["x"].to_numpy()[:, 1:]


def emptied(frame, row):
    return frame.assign(**{name: frame[name].mask(frame.index == row) for name in ("x", "k", "g", "flag")})


TRANSFORMS = """
I(x > 0); I(x != 0); I((x > 0) & (z > 9)); I((x > 0) | (z > -9)); I(~(x > 0)); I(x ** 0); I(1 ** x); I(0 * (x > 0))
np.where(x > 0, 1, 0); np.where(x > 0, 'a', 'b'); np.where(z > -9, x, 0); np.where(z > -9, g, 'b'); x.where(x > 0, 0)
np.select([x > 0, x < -1], [1, 2]); np.maximum(x, 0); np.fmax(x, 0); np.sign(x); np.clip(x, 0, 1); x.clip(0, 1)
np.digitize(x, [0]); np.logical_or(x > 0, z > 0); pd.cut(x, [-9, 0, 9]); I((x > 0).astype(int)); x.between(0, 1)
C(k); C(x > 0); C(k % 2); k.astype(str); k.isin([1]); g; C(g, Sum); I(g == 'p'); g.str.contains('p'); flag; C(flag)
I(!flag); center(x); scale(x > 0); poly(x, 2); bs(x, 3, degree=0); x.apply(lambda v: 1 if v > 0 else 0)
I(x.ewm(span=3).mean())
"""


@pytest.mark.filterwarnings("ignore:Regressors that are collinear")  # some of these are constant
@pytest.mark.parametrize("frame", [D, NULLABLE], ids=["plain", "nullable"])
@pytest.mark.parametrize("terms", TRANSFORMS.strip().replace("\n", "; ").split("; "))
def test_a_missing_value_stays_missing(terms, frame):
    assert design(terms, emptied(frame, 0)).rows.tolist() == list(range(1, len(D)))
    with pytest.raises(gk.InputError, match=r"gap in the middle of the data, at row 7"):
        design(terms, emptied(frame, 7))


@pytest.mark.parametrize("terms", ["I(lag(x) > 0)", "C(diff(x) > 0)", "np.where(lag(g) == 'p', 1, 0)", "diff(x > 0)"])
def test_so_does_one_that_a_lag_made(terms):
    assert design(terms).rows.tolist() == list(range(1, len(D)))


@pytest.mark.parametrize("terms", ["log(p)", "I(1 / p)", "I(log(p) > 0)", "exp(log(p))", "np.maximum(log(p), -5)"])
def test_an_infinity_does_not_turn_into_a_number(terms):
    with pytest.raises(gk.InputError, match="row 7"):
        design(terms, D.assign(p=np.exp(D.x).mask(D.index == 7, 0)))


@pytest.mark.parametrize(
    ("terms", "by_hand"),
    [
        ("x.fillna(0)", lambda d: d.x.fillna(0)),
        ("x.isna()", lambda d: d.x.isna()),
        ("np.isnan(x)", lambda d: d.x.isna()),
        ("np.nan_to_num(x)", lambda d: d.x.fillna(0)),
        ("np.where(pd.isna(x), z, x)", lambda d: d.x.fillna(d.z)),
        ("I(x.notna() & (x > 0))", lambda d: d.x > 0),
        ("I((x > 0).fillna(0))", lambda d: d.x > 0),
        ("I(lag(x).fillna(0))", lambda d: d.x.shift().fillna(0)),
        ("I(g.fillna('none') == 'none')", lambda d: d.g.isna()),
        ("np.where(z > 0, log(z), 0)", lambda d: np.log(d.z.where(d.z > 0, 1))),
    ],
)
def test_the_user_may_treat_missing_values(terms, by_hand):
    frame = emptied(D, 7)
    np.testing.assert_array_equal(columns(terms, frame)[:, 0], by_hand(frame).astype(float))


@pytest.mark.parametrize("inner", ["C(k)", "g", "C(g, Sum)", "C(k, contr.poly)", "scale(x)", "poly(x, 2)", "bs(x, 4)"])
def test_lags_and_differences_of_a_term_are_those_of_its_columns(inner):
    whole = columns(inner)
    np.testing.assert_allclose(columns(f"lag({inner}, 2)"), whole[:-2], atol=1e-14)
    np.testing.assert_allclose(columns(f"diff({inner}, 3)"), whole[3:] - whole[:-3], atol=1e-14)
    np.testing.assert_allclose(columns(f"lag(diff(diff({inner})), -1)"), np.diff(whole, 2, axis=0), atol=1e-14)


@pytest.mark.parametrize("outer", ["center({})", "standardize({})", "poly(center({}), 2)", "bs({}, 4)", "C({} > 0)"])
def test_a_transform_of_a_difference_is_that_of_the_column_made_first(outer):
    np.testing.assert_array_equal(
        columns(outer.format("diff(x)")), columns(outer.format("v"), D.assign(v=D.x.diff())[1:])
    )


@pytest.mark.parametrize(
    "terms", ["center(lag(x))", "lag(scale(diff(x)))", "diff(poly(x, 2))", "lag(C(g, Sum))", "center(x):center(z)"]
)
def test_state_is_kept_on_other_rows(terms):
    whole, early = design(terms), design(terms, D[:30])
    np.testing.assert_allclose(whole.on(D[:30], None).data["x"], whole.data["x"].loc[:29], rtol=1e-14)
    longer = early.on(D[30:], None, after_own=True)
    np.testing.assert_allclose(longer.data["x"].loc[:29], early.data["x"], rtol=1e-14)
    pd.testing.assert_frame_equal(longer.data["x"], early.on(D, None).data["x"])


def test_new_rows_must_fit_the_first():
    first = design("g + x")
    for frame, message in [
        (D.assign(g="new"), "'new' at row 40, which is not among"),
        (D.drop(columns="x"), "no column 'x'"),
    ]:
        with pytest.raises(gk.InputError, match=message):
            first.on(frame, None, after_own=True)
    with pytest.raises(gk.InputError, match="now holds text"):
        first.on(D.assign(x=D.g), None)


@pytest.mark.parametrize("terms", ["g", "C(g)", "C(g, levels=['a', 'p', 'q', 'r'])"])
@pytest.mark.parametrize("kind", [object, "category"])
def test_a_level_of_rows_that_are_left_out_gets_no_column(terms, kind):
    frame = D.assign(g=D.g.mask(D.index == 0, "a").astype(kind))
    np.testing.assert_array_equal(columns(f"{terms} + lag(x)", frame)[:, :-1], pd.get_dummies(D.g[1:], drop_first=True))


def test_one_level_is_refused():
    with pytest.raises(gk.InputError, match="fewer than two levels"):
        design("x + g", D.assign(g="p"))


@pytest.mark.parametrize(
    "text",
    [
        [f"{1000 + 37 * i:,}" for i in range(40)],
        [f"{i}%" for i in range(40)],
        [f"${i}.50" for i in range(40)],
        [f"{i},5" for i in range(40)],
        [f"USD {i}.5" for i in range(40)],
        ["."] * 30 + list(map(str, range(10))),
        ["withheld"] * 30 + list(map(str, range(10))),
        ["0", "1", "n/a", "?", "."] * 8,
    ],
)
def test_numbers_held_as_text_do_not_become_categories(text):
    frame = D.assign(v=text)
    for terms in ("v", "lag(v)", "v.str.strip()"):
        with pytest.raises(gk.InputError, match="numbers"):
            design(terms, frame)
    assert columns("C(v)", frame).shape[1] == len(set(text)) - 1


def test_text_that_is_plainly_numbers_or_labels_is_taken_as_such():
    np.testing.assert_allclose(columns("v", D.assign(v=D.x.map(repr))), columns("x"), rtol=1e-12)
    np.testing.assert_allclose(columns("v", D.assign(v=pd.Categorical(D.x.map(repr)))), columns("x"), rtol=1e-12)
    assert columns("v", D.assign(v=["1st", "2nd", "18-24", "F001"] * 10)).shape[1] == 3
    assert design("g", D.assign(g=D.g.mask(D.index == 0, " "))).rows.tolist() == list(range(1, len(D)))


@pytest.mark.parametrize("empty", [np.nan, None, ""])
def test_an_empty_column_is_named(empty):
    with pytest.raises(gk.InputError, match="'z' is empty"):
        design("x + lag(z)", D.assign(z=empty))


def test_unused_columns_do_no_harm():
    born = [datetime.date(1950, 1, 1) + datetime.timedelta(int(days)) for days in RNG.integers(0, 9000, 40)]
    plain = {"y": D.y.to_numpy(), "x": D.x.to_numpy(), "time": [[1, 2]] * 40, "month": [1, 2, 3, 4] * 10}
    wide = pd.DataFrame(plain).assign(born=born, fetched=pd.Timestamp("2020"), lag=np.nan, period=[0] * 20 + [1] * 20)
    wide = pd.concat([wide, D.z, D.z, D.z.rename(3)], axis=1)
    for frame in (wide, polars.DataFrame(plain), {**plain, "draws": np.ones(7), "table": np.ones((40, 2)), "no": None}):
        np.testing.assert_array_equal(columns("lag(x)", frame), columns("lag(x)"))
