"""Models that the random designs leave out. Each takes a generator and a size of break, which is 0 or 1."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import gelkit as gk

DESIGNS = {}


def design(title, method, **options):
    def register(build):
        DESIGNS[build.__name__] = title, build, method, options
        return build

    return register


def late(rows):
    return np.arange(rows) >= 0.6 * rows


def with_constant(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def autoregression(rng, rows, slope):
    """With a variance of one."""
    return lfilter([(1 - slope**2) ** 0.5], [1, -slope], rng.normal(size=rows + 200))[200:]


def regression(x, error, change):
    return gk.Model.ols(1 + (1 + change * late(len(x))) * x + error, with_constant(x))


def exponential_moments(theta, d):
    return (d["y"] - jnp.exp(theta[0] + theta[1] * d["x"]))[:, None] * d["z"]


def exponential_iv(rng, rows, change):
    z, v = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    x = 0.4 * z.sum(axis=1) + 0.5 * v
    y = np.exp(0.2 + (0.3 + change * late(rows)) * x) + 0.5 * v + rng.normal(size=rows)
    return gk.Model(exponential_moments, {"y": y, "x": x, "z": with_constant(z)}, np.zeros(2))


@design("Linear IV, 20,000 rows", "twostep")
def long(rng, size):
    z, v = rng.normal(size=(20_000, 2)), rng.normal(size=20_000)
    x = z.sum(axis=1) + v
    y = (1 + 0.04 * size * late(20_000)) * x + 0.5 * v + rng.normal(size=20_000)
    return gk.Model.iv(y, with_constant(x), with_constant(z))


@design("OLS on a trend, 150 rows", "twostep")
def trend(rng, size):
    t = np.arange(150) / 150
    return gk.Model.ols(t + 1.05 * size * late(150) + rng.normal(size=150), with_constant(t))


@design("OLS with lognormal errors, 100 rows; EL", "el")
def skewed(rng, size):
    return regression(rng.normal(size=100), rng.lognormal(size=100), 1.5 * size)


@design("Three regressors with roots of 0.6 to 0.9, errors with 0.8, 300 rows; HAC", "twostep", cov=gk.HAC())
def several_correlated(rng, size):
    x = np.column_stack([autoregression(rng, 300, root) for root in (0.9, 0.6, 0.8)])
    y = x.sum(axis=1) + 1.2 * size * late(300) * x[:, 0] + autoregression(rng, 300, 0.8)
    return gk.Model.ols(y, with_constant(x))


@design("Overlapping twelve-month returns, 400 rows; HAC", "twostep", cov=gk.HAC(lags=12))
def overlapping(rng, size):
    error = np.convolve(rng.normal(size=411), np.ones(12) / 12**0.5, "valid")
    return regression(autoregression(rng, 400, 0.9), error, 1.4 * size)


@design("OLS in 40 clusters of 10 rows", "twostep", cov=gk.Cluster(np.arange(400) // 10))
def clustered(rng, size):
    x, error = rng.normal(size=(2, 400)) + np.repeat(rng.normal(size=(2, 40)), 10, axis=1)
    return regression(x, error, 0.9 * size)


@design("IV with a first-stage F near 4, 200 rows", "twostep")
def weak(rng, size):
    z, v = rng.normal(size=(200, 4)), rng.normal(size=200)
    x = 0.125 * z.sum(axis=1) + v
    y = x + 0.45 * size * late(200) + 0.8 * v + 0.6 * rng.normal(size=200)
    return gk.Model.iv(y, with_constant(x), with_constant(z))


def pricing_errors(b, d):
    return d["excess"] * (1 - d["factors"] @ b)[:, None]


@design("A discount factor for 25 returns, 600 rows", "twostep")
def many_moments(rng, size):
    factors = 0.04 * rng.normal(size=(600, 3)) + 0.005 + np.outer(late(600), [0.014 * size, 0, 0])
    excess = factors @ (rng.uniform(-0.5, 1, (3, 25)) + np.eye(3, 1)) + 0.015 * rng.normal(size=(600, 25))
    return gk.Model(pricing_errors, {"excess": excess, "factors": factors}, np.zeros(3))


def garch_loglike(theta, r):
    mean, omega, alpha, beta = theta
    squares = (r - mean) ** 2
    variance = jax.lax.scan(lambda last, square: (omega + alpha * square + beta * last, last), r.var(), squares)[1]
    return -(jnp.log(variance) + squares / variance) / 2


@design("GARCH(1, 1) with bounds, 1,000 rows", "twostep")
def garch(rng, size):
    r, variance = rng.normal(size=1200), 1.0
    for t in range(1200):
        r[t] *= variance**0.5
        variance = 0.2 * (1 + 0.8 * size * (t >= 800)) + 0.15 * r[t] ** 2 + 0.65 * variance
    return gk.Model.from_loglike(garch_loglike, r[200:], [0, 0.1, 0.1, 0.8], bounds=([-5, 0, 0, 0], [5, 5, 1, 1]))


def poisson_moments(theta, d):
    return (d["y"] - jnp.exp(d["x"] @ theta))[:, None] * d["x"]


@design("Counts with 10 parameters, 400 rows", "twostep")
def many_parameters(rng, size):
    x = with_constant(rng.normal(size=(400, 9)))
    y = rng.poisson(np.exp(0.5 + 0.1 * x.sum(axis=1) + 0.35 * size * late(400) * x[:, 1]))
    return gk.Model(poisson_moments, {"y": y, "x": x}, np.zeros(10))


@design("OLS with a slope on its bound, 200 rows", "twostep")
def on_bound(rng, size):
    x = with_constant(rng.normal(size=200))
    return gk.Model.ols(0.55 * size * late(200) + rng.normal(size=200), x, bounds=([-9, 0], [9, 9]))


def phillips_moments(theta, d):
    (stickiness, indexed), inflation, gap = theta, d["inflation"], d["gap"]
    slope = (1 - stickiness) ** 2 / stickiness
    change = inflation[1:] - indexed * inflation[:-1]
    error = change[2:-1] - 0.99 * change[3:] - slope * gap[3:-1]
    lags = [series[3 - j : -1 - j] for series in (inflation, gap) for j in (1, 2, 3)]
    return error[:, None] * jnp.stack([jnp.ones_like(error), *lags], axis=1)


@design("A Phillips curve in structural parameters, 200 rows; HAC", "twostep", cov=gk.HAC())
def phillips(rng, size):
    gap, stickiness = autoregression(rng, 204, 0.8), 0.75 - 0.25 * size * late(204)
    change = (1 - stickiness) ** 2 / stickiness * gap / (1 - 0.99 * 0.8) + 0.5 * rng.normal(size=204)
    data = {"inflation": lfilter([1], [1, -0.4], change), "gap": gap}
    return gk.Model(phillips_moments, data, [0.7, 0.3], bounds=([0.05, -1], [1, 1]), leads=1)
