"""Models drawn at random: one value of each feature, and one sample. The last parameter is the one that may move."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import gelkit as gk

BURN_IN = 100


def arma(rng, rows, ar=(), ma=()):
    """With a variance of one."""
    numerator, denominator = [1, *ma], [1, *(-a for a in ar)]
    responses = lfilter(numerator, denominator, np.arange(500) == 0)
    return lfilter(numerator, denominator, rng.normal(size=rows + BURN_IN))[BURN_IN:] / np.linalg.norm(responses)


def from_share(rows, share):
    return 1.0 * (np.arange(rows) >= round(share * rows))


def wandering(rng, rows):
    path = rng.normal(size=rows).cumsum()
    return (path - path[0]) / np.ptp(path)


UNCORRELATED = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "skewed": lambda rng, rows: rng.exponential(size=rows) - 1,
    "t(3)": lambda rng, rows: rng.standard_t(3, rows) / 3**0.5,
    "stochastic volatility": lambda rng, rows: rng.normal(size=rows) * np.exp(0.5 * arma(rng, rows, [0.95]) - 0.25),
    "moderation": lambda rng, rows: rng.normal(size=rows) * (1.4 - 0.9 * from_share(rows, rng.uniform(0.3, 0.7))),
}
ERRORS = UNCORRELATED | {
    "AR(1) of 0.5": lambda rng, rows: arma(rng, rows, [0.5]),
    "AR(1) of 0.8": lambda rng, rows: arma(rng, rows, [0.8]),
    "a cycle": lambda rng, rows: arma(rng, rows, [1.1, -0.5]),
    "MA(2)": lambda rng, rows: arma(rng, rows, ma=[0.8, 0.5]),
    "MA(1) of -0.5": lambda rng, rows: arma(rng, rows, ma=[-0.5]),
    "seasonal": lambda rng, rows: arma(rng, rows, [0, 0, 0, 0.5]),
}
REGRESSORS = {
    "independent": lambda rng, rows: rng.normal(size=rows),
    "persistent": lambda rng, rows: arma(rng, rows, [0.9]),
    "lognormal": lambda rng, rows: np.exp(0.7 * rng.normal(size=rows)) - 1.3,
    "binary": lambda rng, rows: 2.0 * (rng.permutation(rows) < 0.3 * rows) - 0.6,
    "growing": lambda rng, rows: rng.normal(size=rows) * np.linspace(0.5, 1.5, rows) + np.linspace(-1, 1, rows),
}
# Each runs over a range of one.
SHAPES = {
    "middle": lambda rng, rows: from_share(rows, rng.uniform(0.4, 0.6)),
    "early": lambda rng, rows: from_share(rows, rng.uniform(0.16, 0.25)),
    "late": lambda rng, rows: from_share(rows, rng.uniform(0.86, 0.92)),
    "there and back": lambda rng, rows: from_share(rows, 0.3) - from_share(rows, rng.uniform(0.55, 0.75)),
    "staircase": lambda rng, rows: sum(from_share(rows, share) for share in (0.25, 0.5, 0.75)) / 3,
    "drift": lambda rng, rows: np.linspace(0, 1, rows),
    "hump": lambda rng, rows: np.sin(np.linspace(0, np.pi, rows)),
    "random walk": wandering,
}
FEATURES = {
    "model": ["mean", "regression", "IV", "exponential IV", "logit", "volatility", "autoregression", "predictive"],
    "rows": [60, 120, 250, 500],
    "errors": [*ERRORS],
    "regressors": [*REGRESSORS],
    "slopes": [1, 3],
    "changing": ["all", "one"],
}
LINEAR = ["mean", "regression", "IV"]
UNITS = {"exponential IV": 0.2, "logit": 1.8}  # how far the last parameter moves for a change of one


def choose(rng, features):
    return {name: values[rng.integers(len(values))] for name, values in features.items()}


def draw(rng, **features):
    """A design, without the features that its model does not have."""
    design = choose(rng, FEATURES | features)
    if design["model"] in ("mean", "volatility", "autoregression", "predictive"):
        del design["regressors"], design["slopes"]
    if design["model"] in ("autoregression", "predictive"):  # whose moments need errors that are not predictable
        design |= choose(rng, {"errors": [*UNCORRELATED], "root": [0.6, 0.9, 0.97]})
    if design["model"] == "volatility" and design["errors"] in ("moderation", "stochastic volatility"):
        design["errors"] = "normal"  # or the parameter would move
    if design["model"] == "logit":
        design["rows"] = max(design["rows"], 120)
        del design["errors"]
    return design


def exponential_moments(theta, d):
    return (d["y"] * jnp.exp(-d["x"] @ theta) - 1)[:, None] * d["z"]


def logit_loglike(theta, d):
    index = d["x"] @ theta
    return d["y"] * index - jnp.logaddexp(0, index)


def volatility_moments(theta, y):
    return jnp.stack([y - theta[0], jnp.abs(y - theta[0]) - theta[1]], axis=1)


def build(design, rng, change=0.0):
    """The model. `change` is in standard deviations of the noise, for one of the regressor; or of a log volatility."""
    rows, kind = design["rows"], design["model"]
    error = rng.logistic(size=rows) / 1.8 if kind == "logit" else ERRORS[design["errors"]](rng, rows)
    constant = np.ones((rows, 1))
    if kind == "mean":
        return gk.Model.ols(change + error, constant)
    if kind == "volatility":
        return gk.Model(volatility_moments, np.exp(change) * error, [0.0, 1.0])
    if kind == "autoregression":
        y = lfilter([1], [1, -design["root"]], np.append(rng.normal(size=BURN_IN), change + error))[BURN_IN - 1 :]
        return gk.Model.ols(y[1:], np.c_[y[:-1], constant])
    if kind == "predictive":
        news = np.append(rng.normal(size=BURN_IN), 0.6 * rng.normal(size=rows) - 0.8 * error)
        x = lfilter([(1 - design["root"] ** 2) ** 0.5], [1, -design["root"]], news)[BURN_IN - 1 : -1]
        return gk.Model.ols(change * x + error, np.c_[constant, x])

    x = z = np.column_stack([constant, *(REGRESSORS[design["regressors"]](rng, rows) for _ in range(design["slopes"]))])
    if "IV" in kind:
        z = np.c_[x, rng.normal(size=(rows, 2))]
        x = np.c_[x[:, :-1], 0.8 * x[:, -1] + 0.3 * z[:, -2:].sum(axis=1) + 0.4 * error]
    y = 0.3 * x.sum(axis=1) + change * x[:, -1] + error
    if kind == "logit":
        return gk.Model.from_loglike(logit_loglike, {"y": 1.0 * (y > 0), "x": x}, np.zeros(x.shape[1]))
    if kind == "exponential IV":
        return gk.Model(exponential_moments, {"y": np.exp(0.2 * y), "x": x, "z": z}, np.zeros(x.shape[1]))
    return gk.Model.iv(y, x, z) if kind == "IV" else gk.Model.ols(y, x)


def changing(design, model):
    return {"changing": [len(model.names) - 1]} if design["changing"] == "one" else {}


PANEL_FEATURES = {
    "units": [6, 25, 100],
    "periods": [12, 20, 40],
    "shocks": ["own", "persistent", "common"],
    "effects": ["unit", "unit and period"],
    "rows": ["balanced", "late entry"],
}


def build_panel(design, rng, change=0.0):
    units, periods = design["units"], design["periods"]

    def series():
        own = np.array([arma(rng, periods, [0.7 * (design["shocks"] == "persistent")]) for _ in range(units)])
        common = rng.uniform(0, 1.5, (units, 1)) * rng.normal(size=periods)
        return rng.normal(size=(units, 1)) + own + common * (design["shocks"] == "common")

    x, (unit, period) = series(), np.indices((units, periods))
    columns = {"unit": unit, "period": period, "x": x, "y": (1 + change) * x + series()}
    frame = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    if design["rows"] == "late entry":
        frame = frame[frame.period >= (frame.unit // 3 * 3 * periods) // (2 * units)]
    return gk.Model.from_formula("y ~ x", frame, panel=("unit", "period"), absorb=design["effects"].split(" and "))
