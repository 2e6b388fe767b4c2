from functools import partial

import cases
import numpy as np
import pytest
import reference
from numpy.testing import assert_allclose

import gelkit as gk


def definitions(scores, changing, variance=lambda m: m.T @ m):
    """LM at every row and L_C, by equations (9) and (15)."""
    block, whole, path = np.ix_(changing, changing), variance(scores), []
    sums = np.cumsum(scores, axis=0)[:, changing]
    for t in range(1, len(scores) + 1):
        part = variance(scores[:t])
        star = (part - part @ np.linalg.solve(whole, part))[block]
        full_rank = len(changing) <= t <= len(scores) - len(changing)
        path.append(sums[t - 1] @ np.linalg.solve(star, sums[t - 1]) if full_rank else np.nan)
    return np.array(path), np.sum(sums @ np.linalg.inv(whole[block]) * sums) / len(scores)


def okun_scores():
    y, x = cases.okun_data()
    return x * (y - x @ cases.R["okun theta"])[:, None]


@pytest.mark.parametrize("changing", [[0, 1, 2], [1, 2], [2]])
def test_least_squares(changing):
    tests = gk.score_tests(cases.okun(), changing=changing)
    path, l_c = definitions(okun_scores(), changing)
    assert_allclose(tests.path("lm"), path[29:171], rtol=1e-6)
    assert_allclose([tests.test("l_c").statistic, tests.test("l_w").statistic], [l_c, np.nansum(path) / 201], rtol=1e-6)
    assert tests.test("l_w").n_failed == 0 and tests.test("l_c").df == len(changing)


def test_l_c_matches_strucchange_and_each_parameter_gets_its_own():
    tests = gk.score_tests(cases.okun())
    assert_allclose(tests.test("l_c").statistic, cases.R["okun l_c"][0], rtol=1e-9)
    assert_allclose(tests.individual()["l_c"], [definitions(okun_scores(), [k])[1] for k in range(3)], rtol=1e-7)
    assert "196 rows where the variance has full rank" in " ".join(tests.summary().split())


def test_gmm_with_hac_uses_weighted_scores():
    rows = partial(cases.exponential_moments, d=cases.exponential_data(shift=0.3))
    theta, _, weight = reference.gmm(rows, np.zeros(2), omega=lambda g: reference.bartlett(g, 4))
    scores = rows(theta) @ weight @ reference.jacobian(lambda t: rows(t).mean(0), theta)
    path, l_c = definitions(scores, [1], lambda m: len(m) * reference.bartlett(m, 4))
    tests = gk.score_tests(cases.exponential(shift=0.3), cov=gk.HAC(lags=3), changing=[1])
    assert_allclose([*tests.path("lm"), tests.test("l_c").statistic], [*path[29:170], l_c], rtol=1e-5, atol=1e-7)


def test_a_likelihood_uses_its_scores():
    data = cases.logit_data(shift=1)
    tests = gk.score_tests(gk.Model.from_loglike(cases.logit_loglike, data, [0, 0]), changing=[1])
    scores = data["x"] * (data["y"] - 1 / (1 + np.exp(-data["x"] @ tests.fit.theta)))[:, None]
    assert_allclose(tests.path("lm"), definitions(scores, [1])[0][29:170], rtol=1e-6)


def test_with_homoskedastic_errors_lm_is_a_function_of_f():
    f = np.array(cases.R["okun f"])
    assert_allclose(gk.score_tests(cases.okun(), cov="homoskedastic").path("lm"), 201 * f / (195 + f), rtol=1e-8)


def test_gel_agrees_with_gmm_to_first_order():
    model = cases.exponential(seed=2)
    gel, gmm = gk.score_tests(model, "el"), gk.score_tests(model)
    assert_allclose(gel.test("l_c").statistic, gmm.test("l_c").statistic, rtol=0.1)
    assert gel.path("l_c")[-1] < 1e-20
