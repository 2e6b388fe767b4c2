"""What a formula says where R or Stata would read it otherwise."""

import re

import numpy as np
import pandas as pd
import pytest

import gelkit as gk
from gelkit._model.formula import Design

D = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=["y", "x", "z", "w"])
D = D.assign(b=D.z > 0, g=list("pqrq") * 10, k=[1, 2, 3, 3, 1] * 8, **{"Mkt-RF": D.w**2, "RF": D.x**2})
D = D.assign(held=D.b.astype(object), nullable=D.b.astype("boolean"))


@pytest.mark.parametrize(
    ("right", "logical"),
    [
        *[(right, "b") for right in ("x:b", "0 + b", "0 + x + b", "b + x:b", "b:g", "x + [w ~ z:b]")],
        *[(f"x:{name}", name) for name in ("held", "nullable", "lag(b)")],
        ("x:I(b)", "b"),
    ],
)
def test_a_logical_that_r_gives_two_columns_is_warned_of(right, logical):
    with pytest.warns(gk.GelkitWarning, match=re.escape(f"C({logical}) for R's meaning, or I(1*{logical})")) as caught:
        design = Design.of(f"y ~ {right}", D, None)
    assert str(caught[0].message) in design.notes


def test_the_remedies_for_a_comparison_can_be_typed():
    with pytest.warns(gk.GelkitWarning, match=re.escape("C(z > 0) for R's meaning, or I(1*(z > 0))")):
        Design.of("y ~ I(z>0) + x:I(z>0)", D, None)


@pytest.mark.parametrize("right", ["b", "x*b", "x + x:b", "x:b + x", "0 + g + b", "g*b", "x:C(b)", "x:I(1*b)", "x:k"])
def test_nothing_is_said_where_r_agrees(right):
    assert Design.of(f"y ~ {right}", D, None).notes == []


def test_a_logical_keeps_its_one_column_and_the_remedies_give_what_they_say():
    with pytest.warns(gk.GelkitWarning):
        model = gk.Model.from_formula("y ~ x:b", D)
    np.testing.assert_array_equal(model.data["x"][:, 1], D.x * D.b)
    np.testing.assert_array_equal(Design.of("y ~ x:I(1*b)", D, None).data["x"], model.data["x"])
    nested = np.column_stack([np.ones(40), D.b, D.x * ~D.b, D.x * D.b])
    np.testing.assert_array_equal(Design.of("y ~ C(b)/x", D, None).data["x"], nested)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ b/x", "C(b)/x"),
        *[(f"y ~ {name}(k)", "C(x)") for name in ("factor", "as.factor")],
        ("y ~ i.k", "write C(k)"),
        ("y ~ L.x", "write lag(x, 1)"),
        ("y ~ log(L2.x)", "write lag(x, 2)"),
        ("D.y ~ x", "write diff(y)"),
        ("y ~ L.D.x", "write lag(diff(x), 1)"),
        ("y ~ lead(x)", "lag(x, -1)"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where("),
        ("y ~ ln(k)", "log(x)"),
        *[(f"y ~ {name}(x, 0)", "np.maximum(") for name in ("pmax", "max")],
        *[(f"y ~ {name}(x, 0)", "np.minimum(") for name in ("pmin", "min")],
        *[(formula, "`Mkt-RF`") for formula in ("y ~ Mkt-RF", "Mkt-RF ~ x", "y ~ RF + lag(Mkt - RF)")],
    ],
)
def test_other_spellings_are_pointed_to_ours(formula, advice):
    with pytest.raises(gk.InputError, match=re.escape(advice)) as caught:
        Design.of(formula, D, None)
    assert not re.search("lambda|Did you mean", str(caught.value))
