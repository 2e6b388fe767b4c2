"""Seeded data that the tests, the benchmarks and the peers' scripts share. It needs only NumPy and pandas."""

import numpy as np
import pandas as pd


def dynamic_panel(units=120, periods=7, late_share=0.3):
    """y on its lag, an endogenous x and an exogenous w. Some units enter a period late."""
    rng = np.random.default_rng(0)
    effect, (e, v, w) = rng.normal(size=units), rng.normal(size=(3, periods + 20, units))
    x, y = np.zeros((2, periods + 20, units))
    for t in range(1, periods + 20):
        x[t] = 0.5 * x[t - 1] + 0.3 * effect + 0.4 * e[t] + v[t]
        y[t] = 0.5 * y[t - 1] + x[t] - 0.5 * w[t] + effect + e[t]
    year, firm = np.indices((periods, units))
    columns = {"firm": firm + 1, "year": year + 2001, "y": y[20:], "x": x[20:], "w": w[20:]}
    frame = pd.DataFrame({name: values.T.ravel() for name, values in columns.items()})
    return frame[(frame.year > 2001) | (frame.firm > late_share * units)].reset_index(drop=True)


def simulated(rows=500, samples=10):
    """An autoregression, and shocks to simulate it with."""
    rng = np.random.default_rng(0)
    return autoregression([0.3, 0.6, 1.0], rng.normal(size=(1, rows)))[0], rng.normal(size=(samples, rows))


def autoregression(theta, shocks):
    y, last = np.empty(shocks.shape), np.zeros(len(shocks))
    for t in range(shocks.shape[1]):
        y[:, t] = last = theta[0] + theta[1] * last + theta[2] * shocks[:, t]
    return y


def features(y, xp=np):
    return xp.stack([y[..., 2:], y[..., 2:] ** 2, y[..., 2:] * y[..., 1:-1], y[..., 2:] * y[..., :-2]], axis=-1)
