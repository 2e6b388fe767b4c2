"""The models that the benchmarks and simulations share. As a script: the times and memory of one piece of work."""

import importlib
import re
import sys
import time
from pathlib import Path

import numpy as np

import gelkit as gk


def exponential_moments(theta, d):
    return (d["y"] - np.e ** (theta[0] + theta[1] * d["x"]))[:, None] * d["z"]


def exponential_data(rows, seed=0, shift=0.0):
    """Nonlinear IV with two parameters and four moments. `shift` is added to the slope, and may vary by row."""
    rng = np.random.default_rng(seed)
    z, v = rng.normal(size=(rows, 3)), rng.normal(size=rows)
    x = 0.4 * z.sum(1) + 0.5 * v
    y = np.exp(0.2 + (0.3 + shift) * x) + 0.5 * v + rng.normal(size=rows)
    return {"y": y, "x": x, "z": np.column_stack([np.ones(rows), z])}


def exponential(rows, **design):
    return gk.Model(exponential_moments, exponential_data(rows, **design), np.zeros(2))


def poisson_iv(rows):
    """Fifteen parameters and twenty-five moments."""
    rng = np.random.default_rng(0)
    w, z, v = rng.normal(size=(rows, 13)), rng.normal(size=(rows, 11)), rng.normal(size=rows)
    x = np.column_stack([np.ones(rows), 0.2 * z.sum(1) + 0.5 * v, w])
    y = rng.poisson(np.exp(x @ np.linspace(0.3, -0.2, 15) + 0.4 * v))
    return {"y": 1.0 * y, "x": x, "z": np.column_stack([np.ones(rows), w, z])}


def poisson_moments(theta, d):
    return (d["y"] * np.e ** -(d["x"] @ theta) - 1)[:, None] * d["z"]


def regression_data(rows, breaks=0):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
    return x.sum(1) * (np.arange(rows) * (breaks + 1) // rows % 2) + rng.normal(size=rows), x


def autoregression_data(rows):
    """Four lags and a constant, which breaks. The verdict's draws must rebuild such regressors."""
    y = np.random.default_rng(0).normal(size=rows + 4) + 2 * (np.arange(rows + 4) > rows / 2)
    for t in range(1, len(y)):
        y[t] += 0.95 * y[t - 1]
    return y[4:], np.column_stack([np.ones(rows), *(y[4 - lag : -lag] for lag in range(1, 5))])


def verdict(data):
    """From the data on. With a break it takes all its draws."""
    return gk.score_tests(gk.Model.ols(*data)).verdict()


def el_scan(model, **options):
    """All six statistics at every split, each with its sup test."""
    scan = gk.break_scan(model, "el", **options)
    return [scan.test(name).pvalue for name in scan.names]


def linear_iv(rows):
    y, x, z = exponential_data(rows).values()
    return y, np.column_stack([z[:, 0], x]), z


def two_sls_by_pyfixest(frame):
    import pyfixest

    return pyfixest.feols("y ~ 1 | x ~ z1 + z2 + z3", frame, vcov="hetero").se()


def as_frame(rows):
    import pandas as pd

    return pd.DataFrame(np.column_stack(list(exponential_data(rows).values())), columns="y x one z1 z2 z3".split())


def dgp1(_):
    sys.path.append(str(Path(__file__).parent.parent / "examples" / "replications"))
    from guay_lamarche import simulator

    return gk.monte_carlo(simulator(1), lambda model: gk.break_scan(model, "et"), 200)


def exponential_model(data):
    return gk.Model(exponential_moments, data, np.zeros(2))


# name: what makes the data from a number of rows, and the work that is timed, from building the model on.
WORK = {
    "el scan": (exponential_data, lambda d: el_scan(exponential_model(d))),
    "el fit": (exponential_data, lambda d: gk.fit(exponential_model(d), "el")),
    "many": (poisson_iv, lambda d: gk.break_scan(gk.Model(poisson_moments, d, np.zeros(15)), "twostep").test()),
    "linear scan": (linear_iv, lambda d: gk.break_scan(gk.Model.iv(*d), "twostep", cov=gk.HAC(lags=5)).test()),
    "2sls": (linear_iv, lambda d: gk.fit(gk.Model.iv(*d), "onestep")),
    "pyfixest": (as_frame, two_sls_by_pyfixest),
    "f scan": (regression_data, lambda d: gk.regression_scan(gk.Model.ols(*d), bootstrap=None).test()),
    "verdict": (lambda rows: regression_data(rows, 1), verdict),
    "persistent verdict": (autoregression_data, verdict),
    "count": (lambda rows: regression_data(rows, 2), lambda d: gk.multiple_breaks(gk.Model.ols(*d)).n_breaks),
    "breaks": (
        lambda rows: regression_data(rows, 5),
        lambda d: gk.multiple_breaks(gk.Model.ols(*d), select="asymptotic").n_breaks,
    ),
    "windows": (exponential_data, lambda d: gk.end_of_sample(exponential_model(d), 10).test()),
    "bootstrap": (
        exponential_data,
        lambda d: gk.break_scan(exponential_model(d), "et", null="bootstrap", reps=199).test(),
    ),
    "weak": (exponential_data, lambda d: gk.weak_id_scan(exponential_model(d), "et").test()),
    "rolling": (exponential_data, lambda d: gk.rolling(exponential_model(d), 250, "et")),
    "dgp1": (lambda rows: None, dgp1),
}

if __name__ == "__main__":
    name, rows, *cache = sys.argv[1:]
    if cache:
        gk.use_disk_cache(cache[0])
    make, work = WORK[name]
    data, times = make(int(rows)), []
    importlib.import_module("pyfixest" if name == "pyfixest" else "gelkit._public")  # imports are not timed
    while len(times) < 2 or (len(times) < 8 and sum(times[1:]) < 2):
        began = time.perf_counter()
        work(data)
        times.append(time.perf_counter() - began)
    # getrusage would report the parent's peak if that is higher.
    status = Path("/proc/self/status")
    peak = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20 if status.exists() else float("nan")
    print(times[0], np.median(times[1:]), peak)
