"""The verdict's level and power beside sup-Wald's: python benchmarks/verdict.py [DESIGN...] [--samples N]."""

import argparse
import warnings

import numpy as np
from designs import DESIGNS

import gelkit as gk


def outcomes(name, size, samples):
    """For each sample that can be fitted: sup-Wald, its asymptotic p-value, and the verdict's."""
    _, build, method, options = DESIGNS[name]
    found = []
    for seed in range(samples):
        model = build(np.random.default_rng([size, seed]), size)
        dates = np.linspace(0.15 * model.nobs, 0.85 * model.nobs, 15).astype(int)
        is_quick = method == "twostep" and model._contract.regression is not None and not model._contract.bounded
        try:
            scan = gk.break_scan(model, method, **options, at=None if is_quick else dates)
        except gk.ConvergenceError:
            continue
        found.append([scan.test().statistic, scan.test().pvalue, scan.verdict(seed=seed, reps=199).pvalue])
    return np.array(found).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=400, help="with no break; half as many have one")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gk.GelkitWarning)
    for name in given.names or DESIGNS:
        null, broken = outcomes(name, 0, given.samples), outcomes(name, 1, given.samples // 2)
        rates = null[1] <= 0.05, null[2] <= 0.05, broken[0] > np.quantile(null[0], 0.95), broken[2] <= 0.05
        print(f"| {DESIGNS[name][0]} |", " | ".join(f"{100 * rate.mean():.1f}" for rate in rates), "|", flush=True)
