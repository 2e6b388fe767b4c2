"""Research models that are hard to fit. Each job is a whole new process, with its imports, beside a loop in R."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def volatile_returns():
    rng, log_variance = np.random.default_rng(3), np.zeros(800)
    for t in range(1, 800):
        log_variance[t] = 0.9 * log_variance[t - 1] + 0.4 * rng.normal()
    return (np.exp(0.5 + log_variance / 2) * rng.normal(size=800))[:, None]


def volatility_scan(gk, data):
    """Log variance is an AR(1). Four absolute moments and five autocovariances are matched."""
    import jax.numpy as jnp

    def moments(theta, size):
        rho, lags, powers = theta[1], np.arange(1, 6), np.arange(1, 5)
        mean, variance = theta[0] / (1 - rho), theta[2] ** 2 / (1 - rho**2)
        normal = np.array([1, 0, 2, 0]) * (2 / np.pi) ** 0.5 + np.array([0, 1, 0, 3])
        levels = normal * jnp.exp(powers * mean / 2 + powers**2 * variance / 8)
        products = jnp.stack([size[5:] * size[5 - lag : -lag] for lag in lags], 1)
        return jnp.hstack(
            [size[5:, None] ** powers - levels, products - levels[0] ** 2 * jnp.exp(rho**lags * variance / 4)]
        )

    model = gk.Model(moments, np.abs(data[:, 0]), [0.1, 0.85, 0.4], bounds=([-9, 0, 0.001], [9, 0.999, 9]), leads=0)
    return gk.break_scan(model, "twostep", cov=gk.HAC(lags=8))


def policy_rates():
    """A rate that adjusts slowly to inflation and the output gap, with two lags of each as instruments."""
    rng, series = np.random.default_rng(3), np.zeros((202, 3))
    for t in range(1, 202):
        series[t, 1:] = 0.8 * series[t - 1, 1:] + rng.normal(size=2)
        series[t, 0] = 0.8 * series[t - 1, 0] + 0.2 * (1 + series[t, 1:] @ [1.5, 0.5]) + 0.5 * rng.normal()
    return np.column_stack([series[2:], np.ones(200), series[1:-1], series[:-2]])


def policy_scan(gk, data):
    def moments(theta, d):
        target = theta[1] + theta[2] * d[:, 1] + theta[3] * d[:, 2]
        return (d[:, 0] - theta[0] * d[:, 4] - (1 - theta[0]) * target)[:, None] * d[:, 3:]

    return gk.break_scan(gk.Model(moments, data, [0.7, 1.0, 1.0, 1.0]), "cue", cov=gk.HAC(lags=8))


def garch_breaks(gk, data):
    import jax
    import jax.numpy as jnp

    def loglike(theta, y):
        variances = jax.lax.scan(lambda h, e: (theta[0] + theta[1] * e**2 + theta[2] * h, h), y.var(), y)[1]
        return -(jnp.log(variances) + y**2 / variances) / 2

    model = gk.Model.from_loglike(loglike, data[:400, 0], [0.3, 0.1, 0.8], bounds=([0, 0, 0], [99, 1, 1]))
    return gk.multiple_breaks(model, max_breaks=2)


# title: the data, gelkit's job, and the task in peers.R
JOBS = {
    "Stochastic volatility: two-step scan with HAC, 9 moments, 800 rows": (
        volatile_returns,
        volatility_scan,
        "volatility",
    ),
    "A policy rule with partial adjustment: CUE scan with HAC, 200 rows": (policy_rates, policy_scan, "policy"),
    "GARCH: up to two breaks, 400 rows": (volatile_returns, garch_breaks, None),
}


def in_r(task, data):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        np.savetxt(file.name, data, delimiter=",")
        return float(subprocess.check_output(["Rscript", HERE / "peers.R", task, file.name, "10"]))


if __name__ == "__main__":
    if sys.argv[1:]:
        import gelkit

        warnings.simplefilter("ignore")
        make, job, _ = JOBS[sys.argv[1]]
        job(gelkit, make()).summary()
        sys.exit()
    print("| Job, with its summary | Whole process | A loop over `gmm::gmm` |\n|---|--:|--:|")
    for title, (make, _, task) in JOBS.items():
        began = time.perf_counter()
        subprocess.run([sys.executable, __file__, title], check=True)
        seconds = time.perf_counter() - began
        peer = task and in_r(task, make())
        print(
            f"| {title} | {seconds:.2g} s | {f'{peer:.3g} s ({peer / seconds:.2g} times)' if peer else ''} |",
            flush=True,
        )
