"""A likelihood's estimate is its maximum under every method; the options decide the covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from option_cases import CLUSTER, ROWS, SAMPLES, Sample, X
from scipy import optimize
from textbook import Estimator

import gelkit as gk

COUNTS = np.floor(2 * np.exp(SAMPLES["ols"].y))
START = np.full(2, 0.5)


def poisson(theta, d):
    return d["y"] * (d["x"] @ theta) - np.e ** (d["x"] @ theta)


class Scores(Sample):
    def residual(self, theta):
        return self.y - np.exp(self.x @ theta)


def maximum(rows):
    return optimize.root(lambda t: X[rows].T @ (COUNTS - np.exp(X @ t))[rows], START, tol=1e-13).x


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("twostep", {"cov": gk.HAC("parzen", bandwidth="andrews"), "center": True}),
        ("onestep", {"cov": CLUSTER, "weight": np.diag([1.0, 9])}),
        ("cue", {"cov": gk.HAC(lags=2, prewhiten=True)}),
        ("el", {}),
    ],
    ids=["twostep", "onestep", "cue", "el"],
)
def test_a_poisson_regression(method, options):
    model, sample = gk.Model.from_loglike(poisson, {"y": COUNTS, "x": X}, START), Scores("general", COUNTS, X, X)
    estimator, scan = Estimator(sample, method, **options), gk.rolling(model, 70, method, step=50, **options)
    everything = np.arange(ROWS)
    found = [(scan.fit.theta, scan.fit.se), *zip(scan.theta, scan.se, strict=True)]
    for got, rows in zip(found, [everything, everything[:70], everything[50:]], strict=True):
        theta = maximum(rows)
        bread = np.linalg.inv(X[rows].T * np.exp(X[rows] @ theta) @ X[rows])
        se = np.sqrt(np.diag(len(rows) * bread @ estimator.omega(theta, rows) @ bread))
        assert_allclose(got, [theta, se], rtol=1e-6)

    theta = maximum(everything)
    sums = sample.moments(theta).cumsum(axis=0)
    l_c = np.sum(sums @ np.linalg.inv(ROWS * estimator.omega(theta, everything)) * sums) / ROWS
    assert gk.score_tests(model, method, at=60, **options).test("l_c").statistic == pytest.approx(l_c, rel=1e-6)
