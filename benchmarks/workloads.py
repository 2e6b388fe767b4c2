"""The models that the benchmarks and simulations share. As a script: one piece of work in a new process."""

import re
import sys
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


def wide_data(rows):
    """Five regressors and ten instruments, with an exponential mean."""
    rng = np.random.default_rng(0)
    z = np.column_stack([np.ones(rows), rng.normal(size=(rows, 9))])
    x = np.column_stack([z[:, 0], 0.4 * (z[:, 1:5] + z[:, 5:9])])
    return {"y": np.exp(0.2 * x.sum(1)) + rng.normal(size=rows), "x": x, "z": z}


def regression_data(rows, breaks=0):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 4))])
    return x.sum(1) * (np.arange(rows) * (breaks + 1) // rows % 2) + rng.normal(size=rows), x


def el_scan(model, **options):
    """All six statistics at every split, each with its sup test."""
    scan = gk.break_scan(model, "el", **options)
    return [scan.test(name).pvalue for name in scan.names]


if __name__ == "__main__":
    work, rows, *cache = sys.argv[1:]
    if cache:
        gk.use_disk_cache(cache[0])
    if work == "scan":
        el_scan(exponential(int(rows)))
    else:
        gk.multiple_breaks(gk.Model.ols(*regression_data(int(rows), 5))).summary()
    # getrusage would report the parent's peak if that is higher.
    status = Path("/proc/self/status")
    print(int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**20 if status.exists() else "nan")
