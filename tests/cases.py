"""Models and data that the tests share. Few shapes are used, since each new one is compiled."""

import json
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import gelkit as gk

R = json.loads((Path(__file__).parent / "peers" / "values.json").read_text())


def with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def head(data, rows):
    return {key: value[:rows] for key, value in data.items()}


def euler_moments(theta, d):
    return (theta[0] * d["ret"] * d["growth"] ** -theta[1] - 1)[:, None] * d["z"]


def linear_moments(theta, d):
    return (d["y"] - d["x"] @ theta)[:, None] * d["z"]


def exponential_moments(theta, d):
    return (d["y"] - np.e ** (theta[0] + theta[1] * d["x"]))[:, None] * d["z"]


@cache
def macro():
    return gk.datasets.load("us_macro")


def euler_data():
    frame = macro()
    c, cpi = (frame["realcons"] / frame["pop"]).to_numpy(), frame["cpi"].to_numpy()
    growth, ret = c[1:] / c[:-1], (1 + frame["tbilrate"].to_numpy()[:-1] / 400) * cpi[:-1] / cpi[1:]
    return {"growth": growth[1:], "ret": ret[1:], "z": with_constant(growth[:-1], ret[:-1])}


def euler(start=(1.0, 1.0), **options):
    return gk.Model(euler_moments, euler_data(), start, index=macro().index[2:], **options)


def phillips_data():
    i, u = macro()["infl"].to_numpy()[1:], macro()["unemp"].to_numpy()[1:]
    return {"y": i[2:-1], "x": with_constant(i[3:], u[2:-1]), "z": with_constant(i[1:-2], i[:-3], u[1:-2], u[:-3])}


def phillips():
    return gk.Model.iv(*phillips_data().values())


def okun_data():
    growth = 100 * np.diff(np.log(macro()["realgdp"].to_numpy()))
    return np.diff(macro()["unemp"].to_numpy())[1:], with_constant(growth[1:], growth[:-1])


def okun():
    return gk.Model.ols(*okun_data())


def consumption():
    frame = np.log(macro()[["realcons", "realdpi"]])
    return gk.Model.ols(frame["realcons"], frame[["realdpi"]].assign(constant=1.0))


def exponential_data(rows=200, seed=0, shift=0.0):
    """Nonlinear IV with two parameters and four moments; the slope moves by `shift` at 60%."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    x = 0.4 * z.sum(1) + 0.5 * v
    slope = 0.3 + shift * (np.arange(rows) >= 0.6 * rows)
    return {"y": np.exp(0.2 + slope * x) + 0.5 * v + rng.normal(size=rows), "x": x, "z": with_constant(z)}


def exponential(rows=200, seed=0, shift=0.0, **options):
    return gk.Model(exponential_moments, exponential_data(rows, seed, shift), np.zeros(2), **options)


def garch_loglike(theta, returns):
    def step(variance, r):
        return theta["omega"] + theta["alpha"] * r**2 + theta["beta"] * variance, variance

    variance = jax.lax.scan(step, returns.var(), returns)[1]
    return -0.5 * (jnp.log(variance) + returns**2 / variance)


def garch_returns(rows, seed, late_omega=0.1):
    shocks, variance, returns = np.random.default_rng(seed).normal(size=rows), 1.0, np.empty(rows)
    for t in range(rows):
        returns[t] = np.sqrt(variance) * shocks[t]
        variance = (0.1 if t < rows / 2 else late_omega) + 0.25 * returns[t] ** 2 + 0.65 * variance
    return returns


def logit_loglike(theta, d):
    index = d["x"] @ theta
    return d["y"] * index - jnp.logaddexp(0, index)


def logit_data(rows=200, seed=0, shift=0.0):
    rng = np.random.default_rng(seed)
    x = with_constant(rng.normal(size=rows))
    index = 0.3 + x[:, 1] * (1 + shift * (np.arange(rows) >= rows / 2))
    return {"y": (rng.uniform(size=rows) < 1 / (1 + np.exp(-index))).astype(float), "x": x}
