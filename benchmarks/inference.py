"""Coverage and size in simulations: python benchmarks/inference.py [NAME...] [--samples N]."""

import argparse
import itertools
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
from designs import exponential_iv, with_constant

import gelkit as gk


def report(title, names, outcome, samples):
    """The percentage of the samples that can be fitted in which each part of outcome(rng) is true."""
    found = []
    for seed in range(samples):
        try:
            found.append(outcome(np.random.default_rng(seed)))
        except gk.ConvergenceError:
            continue
    rates = ", ".join(f"{name} {100 * rate:.1f}" for name, rate in zip(names, np.mean(found, axis=0), strict=True))
    print(f"{title} ({len(found)} samples): {rates}", flush=True)


def covers(fit, truth):
    return abs(fit.theta - truth) <= 1.96 * fit.se


def features(y):
    return jnp.stack([y, y**2, jnp.tanh(y), jnp.cos(y)], axis=1)


def simulate(theta, shocks):
    return theta[0] + jnp.exp(theta[1]) * shocks


def simulation(samples):
    for count in (1, 10):

        def outcome(rng, count=count):
            shocks, y = rng.normal(size=(count, 1000)), 0.5 + rng.normal(size=1000)
            scan = gk.break_scan(
                gk.Model.from_simulation(simulate, features, y, [0.4, 0], shocks=shocks), "twostep", at=500
            )
            pvalues = np.array([scan.fit.pvalue, scan.test("wald").pvalue, scan.test("o").pvalue])
            return [*covers(scan.fit, [0.5, 0]), *(pvalues <= 0.05)]

        report(f"{count} simulated samples", ["mean", "scale", "J", "Wald", "O"], outcome, samples)


def quantiles(samples):
    from scipy import stats

    for tau, law, formula in [
        (0.5, stats.norm, "y ~ z"),
        (0.9, stats.norm, "y ~ z"),
        (0.25, stats.t(3), "y ~ z"),
        (0.25, stats.expon, "y ~ z"),
        (0.5, stats.norm, "y ~ [x ~ z]"),
    ]:

        def outcome(rng, tau=tau, law=law, formula=formula):
            z, v, e = rng.normal(size=(3, 400))
            x = z + v if "[" in formula else z
            frame = pd.DataFrame({"z": z, "x": x, "y": x + law.ppf(stats.norm.cdf(0.6 * v + 0.8 * e))})
            return covers(gk.fit(gk.Model.from_formula(formula, frame, quantile=tau), "twostep"), [law.ppf(tau), 1])

        report(f"{formula}, quantile {tau}, {getattr(law, 'dist', law).name}", ["intercept", "slope"], outcome, samples)


def errors(samples):
    def many_moments(rng):
        z = rng.normal(size=(100, 12))
        x = z.sum(axis=1) / 2 + rng.normal(size=100)
        return gk.Model.iv(x + rng.normal(size=100) * (0.5 + abs(z[:, 0])), x, z), 1.0

    def false_moments(rng):  # by symmetry every weight has the same limit
        z = rng.normal(size=(500, 2))
        x = 0.5 * z.sum(axis=1) + rng.normal(size=500)
        return gk.Model.iv(x + 0.4 * (z[:, 0] - z[:, 1]) + rng.normal(size=500), x, z), 1.0

    def nonlinear(rng):
        z = rng.normal(size=(100, 12))
        data = {"x": z.sum(axis=1) / 8, "z": with_constant(z)}
        data["y"] = np.exp(0.3 * data["x"]) + 0.3 * rng.normal(size=100)
        return gk.Model.from_residual(lambda t, d: d["y"] - jnp.exp(t[0] * d["x"]), data["z"], data, [0.0]), 0.3

    kinds = ["asymptotic", "windmeijer", "misspecified", "bootstrap"]
    for build, method in [
        (many_moments, "twostep"),
        (nonlinear, "twostep"),
        (many_moments, "cue"),
        (false_moments, "twostep"),
        (false_moments, "et"),
    ]:

        def outcome(rng, build=build, method=method):
            model, truth = build(rng)
            return [
                covers(gk.fit(model, method, se=se, **{"reps": 49} if se == "bootstrap" else {}), truth)[0]
                for se in kinds
            ]

        report(f"{build.__name__}, {method}", kinds, outcome, samples // 2)


def paths(samples):
    for size in (0, 10, 25):

        def outcome(rng, size=size):
            x = with_constant(rng.normal(size=300))
            theta = size / 300 * rng.normal(size=(300, 2)).cumsum(axis=0)
            found = gk.parameter_path(gk.Model.ols((x * theta).sum(axis=1) + rng.normal(size=300), x))
            return found.test().pvalue <= 0.05, covers(found, theta).mean()

        report(f"A random walk of size {size}", ["qLL", "bands"], outcome, samples)
    report(
        "Nonlinear IV",
        ["qLL"],
        lambda rng: [gk.parameter_path(exponential_iv(rng, 300, 0)).test().pvalue <= 0.05],
        samples,
    )


def panels(samples):
    for (units, periods), absorb in itertools.product([(300, 8), (20, 100)], [None, "unit"]):

        def outcome(rng, units=units, periods=periods, absorb=absorb):
            x, error = rng.normal(size=(2, units, periods)) + rng.normal(size=(2, units, 1))
            for t in range(1, periods):
                x[:, t], error[:, t] = 0.5 * x[:, t - 1] + x[:, t], 0.5 * error[:, t - 1] + error[:, t]
            frame = pd.DataFrame(itertools.product(range(units), range(periods)), columns=["unit", "time"])
            model = gk.Model.from_formula(
                "y ~ x", frame.assign(x=x.ravel(), y=(x + error).ravel()), panel=("unit", "time"), absorb=absorb
            )
            at = range(15, 86, 14) if absorb and periods > 8 else None
            scan = gk.break_scan(model, "twostep", at=at, reps=99, seed=rng.integers(10**6))
            return np.array([scan.test().pvalue, scan.test().asymptotic_pvalue]) <= 0.05

        report(
            f"{units} units, {periods} periods, absorb={absorb}",
            ["sup-Wald", "on the grid"],
            outcome,
            samples // 2,
        )


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (simulation, quantiles, errors, paths, panels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(jobs))
    parser.add_argument("--samples", type=int, default=1000, help="errors and panels take half as many")
    given = parser.parse_args()
    warnings.simplefilter("ignore", gk.GelkitWarning)
    for name in given.names or jobs:
        jobs[name](given.samples)
