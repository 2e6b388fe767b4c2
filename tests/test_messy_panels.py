"""Untidy panels, against least squares on dummies; and the degrees of freedom, against the errors' true size."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from peers import messy

import gelkit as gk

rank = np.linalg.matrix_rank
designs = st.builds(
    messy.Design, st.integers(0, 10**6), **{name: st.sampled_from(options) for name, options in messy.CHOICES.items()}
)


def dummies(frame, names):
    return np.hstack([pd.get_dummies(frame[name], dtype=float) for name in names])


def without_singletons(frame, names):
    while (alone := np.any([~frame[name].duplicated(keep=False) for name in names], axis=0)).any():
        frame = frame[~alone]
    return frame


def inflation(design, frame):
    """As the manual defines it."""
    spare, kept = len(frame) - rank(dummies(frame, design.absorb)), without_singletons(frame, design.absorb)
    if design.clusters is None:
        return (len(frame) if design.cov == "homoskedastic" else len(kept)) / spare
    free = {
        name: kept[name].where((kept.groupby(name)[design.clusters].transform("nunique") == 1) | (name == "time"), -1)
        for name in design.absorb
    }
    return (len(kept) - rank(dummies(free, design.absorb))) / spare


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(designs)
@pytest.mark.long
def test_estimates_and_errors_are_those_of_least_squares_on_dummies(design):
    frame = design.complete()
    root, effects = frame.weight.to_numpy() ** 0.5, dummies(frame, design.absorb)
    assume(len(frame) > rank(effects) + 8 and (design.clusters is None or frame[design.clusters].nunique() > 3))
    names = []
    for term in design.terms:
        if rank(np.c_[effects, frame[[*names, term]]]) > rank(np.c_[effects, frame[names]]):
            names.append(term)
    lever = np.linalg.pinv(root[:, None] * np.c_[frame[names], effects], 1e-10)
    residual = root * (frame.y - np.c_[frame[names], effects] @ lever @ (root * frame.y)).to_numpy()
    influence = pd.DataFrame((lever[: len(names)] * residual).T)
    if design.clusters is not None:
        influence = influence.groupby(frame[design.clusters].to_numpy()).sum()
    variances = (influence**2).sum()
    if design.cov == "homoskedastic":
        variances = (lever[: len(names)] ** 2).sum(axis=1) * (residual**2).mean()

    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        fit = design.fit()
    assert list(fit.names) == names and fit.nobs == len(frame)
    assert any("collinear" in str(one.message) for one in seen) == (names != design.terms)
    assert_allclose(fit.theta, lever[: len(names)] @ (root * frame.y), 1e-7, 1e-9)
    assert_allclose(fit.se**2, variances * inflation(design, frame), 1e-6)


@pytest.mark.parametrize(
    ("absorb", "cluster"),
    [("unit", "anywhere"), ("unit", "mostly home"), (["unit", "employer"], "unit"), (["unit", "employer"], "employer")],
)
def test_clustered_variances_are_unbiased_however_the_effects_nest(absorb, cluster):
    rng, unit = np.random.default_rng(0), np.arange(600).repeat(2)
    frame = pd.DataFrame({"unit": unit, "anywhere": rng.integers(200, size=1200), "x": rng.normal(size=1200)})
    frame["employer"] = rng.integers(200, size=1200)
    frame["mostly home"] = np.where(rng.random(1200) < 0.05, frame.anywhere, unit // 3)
    exact = np.linalg.pinv(np.c_[frame.x, dummies(frame, np.atleast_1d(absorb))], 1e-10)[0]
    models = (gk.Model.from_formula("y ~ x", frame.assign(y=y), absorb=absorb) for y in rng.normal(size=(25, 1200)))
    variances = [gk.fit(model, "onestep", cov=gk.Cluster(frame[cluster])).cov[0, 0] for model in models]
    assert np.mean(variances) == pytest.approx(exact @ exact, rel=0.12)
