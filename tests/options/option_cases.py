"""The samples and the settings of `fit` that these tests share. Few shapes are used, since each one is compiled."""

import dataclasses
from functools import cache

import numpy as np
import pandas as pd
import pytest
from textbook import Estimator

import gelkit as gk

ROWS = 120
DATES = pd.period_range("1990Q1", periods=ROWS, freq="Q")
CLUSTERS = np.repeat(np.arange(40), [2, 4, 3, 3] * 10)
WEIGHT = np.array([[2.0, 0.5, 0, 0], [0.5, 1, 0, 0.3], [0, 0, 5, 0], [0, 0.3, 0, 0.4]])


def linear_residual(theta, d):
    return d["y"] - d["x"] @ theta


def curved_residual(theta, d):
    return d["y"] - np.e ** (d["x"] @ theta / 2)


def linear_moments(theta, d):
    return linear_residual(theta, d)[:, None] * d["z"]


def simulate(seed):
    """Errors that are serially correlated, heteroskedastic and endogenous, so that every option moves the numbers."""
    rng = np.random.default_rng(seed)
    series = rng.normal(size=(ROWS, 5))
    for t in range(1, ROWS):
        series[t] += 0.55 * series[t - 1]
    z = np.column_stack([np.ones(ROWS), series[:, :3]])
    x = np.column_stack([np.ones(ROWS), series[:, :3] @ [0.5, 0.4, 0.3] + 0.4 * series[:, 3]])
    errors = 0.3 * (series[:, 4] + 0.4 * series[:, 3]) * np.sqrt(0.5 + 0.5 * z[:, 1] ** 2)
    return x, z, errors


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """`kind` is "iv", "ols", "curved", or "general" for moments with no residual."""

    kind: str
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    clusters = CLUSTERS

    @property
    def data(self):
        return {"y": self.y, "x": self.x, "z": self.z}

    @property
    def start(self):
        return np.full(self.x.shape[1], 0.5)

    @property
    def has_residual(self):
        return self.kind != "general"

    def residual(self, theta):
        return (curved_residual if self.kind == "curved" else linear_residual)(theta, self.data)

    def moments(self, theta):
        return self.residual(theta)[:, None] * self.z

    def head(self, rows):
        return Sample(self.kind, self.y[:rows], self.x[:rows], self.z[:rows])

    def model(self, **options):
        options["index"] = DATES[: len(self.y)]
        if self.kind == "curved":
            return gk.Model.from_residual(curved_residual, self.z, self.data, self.start, **options)
        if self.kind == "general":
            return gk.Model(linear_moments, self.data, self.start, **options)
        if self.kind == "ols":
            return gk.Model.ols(self.y, self.x, **options)
        return gk.Model.iv(self.y, self.x, self.z, **options)


X, Z, ERRORS = simulate(seed=5)
INDEX = X @ [0.4, 0.6] + 0.1 * X[:, 1] * (np.arange(ROWS) >= 70)
SAMPLES = {
    "iv": Sample("iv", INDEX + ERRORS, X, Z),
    "ols": Sample("ols", INDEX + ERRORS, X, X),
    "general": Sample("general", INDEX + ERRORS, X, Z),
    "curved": Sample("curved", np.exp(INDEX / 2) + ERRORS / 2, X, Z),
}
# One parameter, so that a grid finds the global minimum.
SLOPE = Sample("iv", 0.6 * X[:, 1] + ERRORS, X[:, 1:], Z[:, 1:])
SLOPE_BOX = (0.45, 0.75)


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    kind: str
    method: object
    options: dict

    @property
    def sample(self):
        return SAMPLES[self.kind]

    @property
    def cov(self):
        return self.options.get("cov", "robust")

    @property
    def is_automatic(self):
        by_rule = isinstance(self.cov, gk.HAC) and self.cov.lags is None and isinstance(self.cov.bandwidth, str)
        return by_rule or self.options.get("smooth") == "auto"

    @property
    def prewhitens(self):
        return isinstance(self.cov, gk.HAC) and self.cov.prewhiten

    def call(self, function, *arguments, **more):
        return function(self.sample.model(), *arguments, method=self.method, **self.options, **more)

    def __str__(self):
        options = ("weight" if key == "weight" else f"{key}={value}" for key, value in self.options.items())
        return " ".join([self.kind, str(self.method), *options])


@cache
def solved(setting):
    """The reference estimator, and its fit on all rows."""
    estimator = Estimator(setting.sample, setting.method, **setting.options)
    return estimator, estimator.fit()


def setting(kind, method, **options):
    return Setting(kind, method, options)


KERNELS = ("bartlett", "parzen", "quadratic-spectral")
CLUSTER = gk.Cluster(CLUSTERS)
# Linear GMM and CUE, which compile next to nothing.
LINEAR = [
    setting("iv", "onestep"),
    setting("iv", "onestep", weight=WEIGHT, cov=gk.HAC(lags=2), center=True),
    setting("iv", "twostep"),
    setting("iv", "twostep", weight=WEIGHT),
    setting("iv", "twostep", center=True),
    setting("iv", "twostep", cov="homoskedastic"),
    setting("iv", "twostep", cov="homoskedastic", center=True, weight=WEIGHT),
    setting("iv", "twostep", cov=gk.HAC("parzen", lags=4)),
    *(setting("iv", "twostep", cov=gk.HAC(kernel, bandwidth=3.5)) for kernel in KERNELS),
    *(setting("iv", "twostep", cov=gk.HAC(kernel, bandwidth="newey-west")) for kernel in KERNELS),
    *(setting("iv", "twostep", cov=gk.HAC(kernel, bandwidth="andrews")) for kernel in KERNELS),
    setting("iv", "iterated"),
    setting("iv", "iterated", cov=gk.HAC()),
    setting("iv", "cue"),
    setting("iv", "cue", center=True),
    setting("iv", "cue", cov="homoskedastic"),
    setting("iv", "cue", cov=gk.HAC(lags=2), center=True),
    setting("iv", "cue", cov=gk.HAC("parzen", bandwidth="andrews")),
    setting("iv", "cue", smooth=1),
    setting("iv", "cue", smooth=1, center=True),
    setting("ols", "onestep"),
    setting("ols", "twostep", cov=gk.HAC(lags=3)),
    setting("general", "onestep"),
    setting("general", "twostep", cov=gk.HAC(lags=3)),
]
LINEAR_CUE = [one for one in LINEAR if one.method == "cue" and one.cov != "robust"]
# These share one compiled program.
SMOOTHED = [
    setting("iv", "et", smooth=1),
    setting("iv", "et", smooth="auto"),
    *(setting("iv", "et", smooth=gk.Smooth(kernel, 2.5)) for kernel in KERNELS[:2]),
]
# Each of the rest compiles for seconds in each function.
COMMON = [
    setting("iv", "twostep", cov=CLUSTER),
    setting("iv", "twostep", cov=gk.HAC(lags=2, prewhiten=True), center=True),
]
OTHER = [
    setting("curved", "twostep", cov=gk.HAC(lags=2), center=True, weight=WEIGHT),
    setting("iv", "el", center=True),
    setting("iv", "etel", smooth=1),
    setting("iv", "hd"),
]
RARE = [
    setting("iv", "twostep", cov=CLUSTER, center=True),
    setting("iv", "twostep", cov=gk.HAC(lags=2, prewhiten=True)),
    setting("iv", "twostep", cov=gk.HAC("parzen", prewhiten=True)),
    setting("iv", "twostep", cov=gk.HAC("quadratic-spectral", bandwidth="andrews", prewhiten=True), center=True),
    setting("iv", "iterated", cov=gk.HAC(bandwidth="andrews", prewhiten=True)),
    setting("iv", "cue", cov=CLUSTER),
    setting("iv", "cue", cov=gk.HAC(lags=2, prewhiten=True)),
    setting("iv", "el"),
    setting("iv", "et", smooth=gk.Smooth("quadratic-spectral", 2.5)),
    setting("iv", gk.CressieRead(0.5)),
    setting("iv", gk.CressieRead(1)),
    setting("ols", "twostep", cov=CLUSTER),
    setting("ols", "et", smooth=1),
    setting("curved", "twostep", cov=gk.HAC(), center=True, weight=WEIGHT),
    setting("curved", "iterated", cov=CLUSTER),
    setting("curved", "el", smooth=1),
]
SETTINGS = LINEAR + SMOOTHED + COMMON + OTHER + RARE


def each_setting(wanted=lambda setting: True):
    return pytest.mark.parametrize("setting", [one for one in SETTINGS if wanted(one)], ids=str)
