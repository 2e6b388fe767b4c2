"""What a formula's text means: nothing that was typed vanishes or changes its meaning."""

import concurrent.futures
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import gelkit as gk
from gelkit._model.formula import Design

RNG = np.random.default_rng(0)
D = pd.DataFrame(RNG.uniform(0.5, 2, (40, 8)), columns=["y", "x", "z", "w", "a", "b", "c", "real gdp"])
D = D.assign(g=list("pqrq") * 10, k=[1, 2, 3, 3, 1] * 8)


def design(formula, frame=D):
    return Design.of(formula, frame, None)


@pytest.mark.parametrize(
    ("left", "by_hand"),
    [
        ("y - z", D.y - D.z),
        ("y/z", D.y / D.z),
        ("y*z", D.y * D.z),
        ("a + b", D.a + D.b),
        ("y - 1", D.y - 1),
        ("-y^2", -(D.y**2)),
        ("2*y^2 + 1", 2 * D.y**2 + 1),
        ("(a + b)^2", (D.a + D.b) ** 2),
        ("100*diff(log(y))", 100 * np.log(D.y).diff()[1:]),
        ("y > 1", D.y > 1),
        ("y > 1 & z < 1 | !(a > 1)", ((D.y > 1) & (D.z < 1)) | (D.a <= 1)),
        ("(~(y > 1))", D.y <= 1),
        ("(y > 1) + (z > 1)", 1 * (D.y > 1) + 1 * (D.z > 1)),
        ("g == 'q'", D.g == "q"),
        ("`real gdp` - y", D["real gdp"] - D.y),
        ("exp10(y) + log(z, 2)", 10**D.y + np.log2(D.z)),
    ],
)
def test_the_left_side_and_the_inside_of_a_function_are_arithmetic(left, by_hand):
    np.testing.assert_allclose(design(f"{left} ~ x").data["y"].iloc[:, 0], by_hand.astype(float), rtol=1e-13)
    np.testing.assert_allclose(design(f"x ~ I({left})").data["x"].iloc[:, 1], by_hand.astype(float), rtol=1e-13)


@pytest.mark.parametrize("left", ["g", "C(k)", "poly(y, 2)", "lag(g)"])
def test_a_response_is_one_column_of_numbers(left):
    with pytest.raises(gk.InputError, match="one numeric term"):
        design(f"{left} ~ x")


VANISHING = (
    "x + x**2; x^2; x*x; x:x; x*(x + z); x - z; 2*x; 2:x; x/100; x/z; -x; x + 2; log(x)^2; x^0.5; (a*b)^2; x > 0"
)


@pytest.mark.parametrize("place", ["y ~ {}", "y ~ c + [w ~ {}]", "y ~ [{} ~ c + w + k]"])
@pytest.mark.parametrize("terms", [*VANISHING.split("; "), "(x - 1):z", "x + (z - 1)", "y", "x*y", "offset(x)"])
def test_what_would_vanish_is_refused(terms, place):
    with pytest.raises(gk.InputError, match=r"I\("):
        design(place.format(terms))


@pytest.mark.parametrize(
    ("formula", "understood"),
    [
        ("y-z~x+lag(y,1)", "y - z ~ 1 + x + lag(y, 1)"),
        ("y ~ x - 1", "y ~ 0 + x"),
        ("y ~ (a + b + c)^2", "y ~ 1 + a + a:b + a:c + b + b:c + c"),
        ("y ~ a*b - b:a", "y ~ 1 + a + b"),
        ("y ~ a*b + a*c", "y ~ 1 + a + b + a:b + c + a:c"),
        ("y ~ g/x", "y ~ 1 + g + g:x"),
        ("y ~ x %in% g", "y ~ 1 + g:x"),
        ("y ~ `real gdp` + I(x^2)", "y ~ 1 + `real gdp` + I(x ** 2)"),
        ("y ~ [w ~ z + x] + x", "y ~ 1 + x + [w ~ z]"),
        ("y ~ 0 + [w ~ 0 + z]", "y ~ 0 + [w ~ z]"),
        ("y ~ 0 + [w ~ 1 + z]", "y ~ 0 + [w ~ 1 + z]"),
        ("y ~ x*[w ~ z]", "y ~ 1 + x + [w + x:w ~ z + x:z]"),
        ("y ~ x*[w ~ z] - x:w", "y ~ 1 + x + [w ~ z + x:z]"),
    ],
)
def test_the_formula_as_understood_gives_the_same_columns(formula, understood):
    first, again = design(formula), design(understood)
    assert str(first.equation) == str(again.equation) == understood
    for key, table in first.data.items():
        pd.testing.assert_frame_equal(table, again.data[key], check_like=True)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ .", "Name each"),
        ("y ~ [w ~ 0 + z]", "constant is set inside"),
        ("y ~ [w ~ z - 1]", "constant is set inside"),
        ("y ~ [w ~ 1 + z] - 1", "constant is set inside"),
        ("y ~ lag(w,1) + [lag(`w`, 1) ~ z]", "both endogenous and exogenous"),
        ("y ~ a:b + [b : a ~ z]", "both endogenous and exogenous"),
        ("y ~ x*w + [w ~ z]", "both endogenous and exogenous"),
        ("y ~ x:w + x:[w ~ z]", "both endogenous and exogenous"),
        ("y ~ [w ~ w + z]", "both endogenous and exogenous"),
        ("y ~ [w ~ z] + [a ~ b]", "more than one bracket"),
        ("y ~ lag(y, 0)", "exactly the response"),
        ("y ~ lag(x, 1.5)", "one whole number"),
        ("y ~ lag(x, [1, 2])", "one whole number"),
        ("y ~ lag(x, 1:4)", "no ranges"),
        ("y ~ diff(x, 0)", "always 0"),
        ("y ~ I(x[1:] - x[:-1])", "drops or reorders"),
        ("y ~ np.log(x, z)", "takes 1 argument"),
        ("y ~ I(k == '1')", "numbers with text"),
        ("y ~ X", "Did you mean 'x'?"),
        ("y ~ log(realgdp)", "Did you mean 'real gdp'?"),
        ("y ~ Lag(x)", "Did you mean 'lag'?"),
        ("y ~ scale", "no column 'scale'"),
    ],
)
def test_other_refusals(formula, message):
    with pytest.raises(gk.InputError, match=re.escape(message)):
        design(formula)


def test_a_term_written_twice_gets_a_note():
    assert design("y ~ lag(x,1) + lag(x, 1)").notes[0] == "lag(x, 1) is written more than once, and enters once."
    assert design("y ~ a*b + a*c + a").notes == []


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(k) + g", ["C(k)[T.2]", "C(k)[T.3]", "g[T.q]", "g[T.r]"]),
        ("C(k % 2) + C(x > 1)", ["C(k % 2)[T.1]", "C(x > 1)[T.True]"]),
        ("C(lag(k, 1))", ["C(lag(k, 1))[T.2.0]", "C(lag(k, 1))[T.3.0]"]),
        ("C(k, Sum) + poly(x, 2)", ["C(k, Sum)[S.1]", "C(k, Sum)[S.2]", "poly(x, 2)[1]", "poly(x, 2)[2]"]),
        ("I(x>1) + lag(z>1,1)", ["I(x > 1)", "lag(z > 1, 1)[T.True]"]),
        ("log(`real gdp`) + log(`x`) + {x+1}", ["log(`real gdp`)", "log(`x`)", "x + 1"]),
        ('Q("real gdp")', ["Q('real gdp')"]),
    ],
)
def test_names_are_those_of_formulaic(terms, names):
    assert list(design(f"y ~ {terms}").data["x"]) == ["Intercept", *names]


@pytest.mark.parametrize("name", ["C", "I", "lag", "log", "Q", "np", "pd", "yield", "lambda", "real.gdp", "10yr", "µ"])
def test_a_column_may_have_any_name(name):
    formula = "{0} - y ~ {0} + I({0}^2) + lag({0}, 1) + np.log({0}) + log(x) + C(k) + Q('real gdp')"
    named, plain = design(formula.format(name), D.rename(columns={"z": name})), design(formula.format("z"))
    for key in "yx":
        np.testing.assert_array_equal(named.data[key], plain.data[key])


def test_a_column_named_like_another_term_is_refused():
    for name, formula in [("Intercept", "y ~ Intercept"), ("log(x)", "y ~ log(x) + `log(x)`")]:
        with pytest.raises(gk.InputError, match="Rename"):
            design(formula, D.rename(columns={"z": name}))


def test_a_design_survives_a_pickle():
    first = design(
        "y ~ lag(C(g, Sum)) + x.apply(lambda v: v * v) + [center(w) ~ bs(z, 4)]", D.assign(f=[lambda: 0] * 40)
    )
    again = pickle.loads(pickle.dumps(first)).on(D[20:], None)
    for key in "yxz":
        pd.testing.assert_frame_equal(again.data[key], first.data[key][20:], check_index_type=False)


def test_threads_leave_the_warning_filters_alone():
    design("y ~ g + lag(y, 1)")
    before = list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(design, ["y ~ g + lag(y, 1)"] * 40))
    assert warnings.filters == before
