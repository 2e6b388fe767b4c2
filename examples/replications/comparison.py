"""What the replication scripts share: options, the papers' figures, and the table of paper against gelkit."""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

DISTRIBUTIONS = ("normal", "chi-squared", "t", "uniform")


def figures(name):
    return np.loadtxt(Path(__file__).with_name("figures") / f"{name}.txt")


def cell(block, name, null, paper, ours, paper_reps, reps, rounding):
    """A rate is near the paper's if within three standard errors of the difference, plus the paper's rounding."""
    pooled = np.average([paper, ours], weights=[paper_reps, reps])
    error = np.sqrt(pooled * (1 - pooled) * (1 / paper_reps + 1 / reps))
    near = abs(ours - paper) <= 3 * error + rounding
    return {
        "block": block,
        "cell": name,
        "null": null,
        "paper": paper,
        "gelkit": float(ours),
        "error": error,
        "near": near,
    }


def main(replicate):
    """Print every cell, then how many of each block are near the paper's figure."""
    parser = argparse.ArgumentParser(description=replicate.__doc__)
    parser.add_argument("--quick", action="store_true", help="a few designs, with fewer replications")
    cells = pd.DataFrame(replicate(parser.parse_args().quick))
    print(cells.to_string(index=False, float_format="{:.4f}".format), end="\n\n")
    blocks = cells.assign(gap=cells["gelkit"] - cells["paper"]).groupby(["block", "null"], sort=False)
    print(blocks.agg(cells=("near", "size"), near=("near", "sum"), mean_gap=("gap", "mean")).round(4))
    null = cells["near"][cells["null"]]
    print(f"\n{null.sum()} of {len(null)} null cells ({null.mean():.1%}) are near the paper's figure.")


def autoregression(slope, shocks):
    """x_t = slope x_(t-1) + shock_t along the first axis, from zero. The slope may vary with t."""
    slopes = jnp.broadcast_to(slope, shocks.shape[:1])
    return jax.lax.scan(lambda x, now: (now[0] * x + now[1],) * 2, jnp.zeros(shocks.shape[1:]), (slopes, shocks))[1]


def stationary_series(key, distribution, rho, shape):
    """AR(1) series whose innovations have mean zero and variance one, started with their stationary variance."""

    def student(key):
        normal = jax.random.normal(key, (4, *shape))
        return normal[0] / jnp.sqrt((normal[1:] ** 2).sum(axis=0))

    draws = [
        lambda key: jax.random.normal(key, shape),
        lambda key: jax.random.exponential(key, shape) - 1,
        student,
        lambda key: (jax.random.uniform(key, shape) - 0.5) * 12**0.5,
    ]
    shocks = jax.lax.switch(distribution.astype(int), draws, key)
    return autoregression(rho, shocks.at[0].divide(jnp.sqrt(1 - rho**2)))
