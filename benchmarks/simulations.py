"""Seeded simulations of size, power and coverage. Name some of them to run only those; all take about half an hour."""

import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import workloads as work
from scipy.signal import lfilter

import gelkit as gk

sys.path.append(str(Path(__file__).parent.parent / "examples" / "replications"))


def show(what, hits):
    rate = np.mean(hits)
    print(f"{what}: {rate:.3f} (se {np.sqrt(rate * (1 - rate) / len(hits)):.3f}, {len(hits)} samples)", flush=True)


def show_tests(what, run):
    rates, errors = run.rejection_rate(), run.rejection_se()
    cells = ", ".join(f"{name} {rate:.3f} ({errors[name]:.3f})" for name, rate in rates.items())
    print(f"{what}: {cells}; {run.n_failed} of {run.reps} with a failure", flush=True)


def endogenous(strength, change=0.0, rows=200):
    """y = x + error, with three instruments. The error's correlation with x's own noise is 0.9."""

    def simulate(key):
        pull, shift = jnp.asarray(np.array([strength, change]))
        *z, v, e = jax.random.normal(key, (5, rows))
        x = pull * sum(z) + v
        y = (1 + shift * (np.arange(rows) >= rows // 2)) * x + 0.9 * v + 0.19**0.5 * e
        return gk.Model.iv(y, x, jnp.stack(z, axis=1), bounds=([-9.0], [11.0]))

    return simulate


def weak_identification():
    def tests(model):
        robust, usual = gk.weak_id_scan(model, "et"), gk.break_scan(model, "twostep")
        return {f"sup-{name}": robust.test(name) for name in robust.names} | {"ordinary sup-wald": usual.test("wald")}

    designs = {"irrelevant, no break": (0.0, 0.0), "strong, no break": (0.6, 0.0), "strong, break of 0.7": (0.6, 0.7)}
    for seed, (name, design) in enumerate(designs.items()):
        show_tests(name, gk.monte_carlo(endogenous(*design), tests, 500, seed=seed))


def confidence_sets():
    def tests(model):
        sets = {method: gk.confidence_set(model, method, grid={0: [1.0]}) for method in ("cue", "et", "el")}
        robust = {f"{method} {test}": found.pvalue(test)[0] for method, found in sets.items() for test in "sk"}
        return robust | {"wald": gk.fit(model, "twostep").test({0: 1.0})}

    show_tests("sets miss the truth, irrelevant instruments", gk.monte_carlo(endogenous(0.0), tests, 5000))


def bootstrap():
    from guay_lamarche import simulator

    def tests(sample):
        scan = gk.break_scan(sample[0], "et", null="bootstrap", reps=19, seed=sample[1])
        found = {name: scan.test(name) for name in ("wald", "lr")}
        return found | {f"asymptotic {name}": test.asymptotic_pvalue for name, test in found.items()}

    for dgp in (1, 2, 3):

        def simulate(key, dgp=dgp):
            key, other = jax.random.split(key)
            return simulator(dgp)(key), jax.random.randint(other, (), 0, 2**31)

        show_tests(f"bootstrap sup, DGP{dgp}", gk.monte_carlo(simulate, tests, 1000, seed=dgp, chunk=4))


def date_intervals():
    late, limits = np.arange(300) >= 120, []
    for seed in range(1000):
        x, e = np.random.default_rng(seed).normal(size=(2, 300))
        model = gk.Model.ols(late * (0.7 + 0.7 * x) + (1 + 0.5 * late) * e, np.column_stack([np.ones(300), x]))
        limits.append(gk.multiple_breaks(model, max_breaks=1, select="asymptotic").intervals(1)[0])
    low, high = np.transpose(limits)
    show(f"date intervals, median width {np.median(high - low):.0f}", (low <= 120) & (high >= 120))


def trends():
    t, x = np.arange(200.0), np.column_stack([np.ones(200), np.arange(200.0)])
    designs = {"kink": (0.1, 0.0, 0.0), "kink and jump": (0.1, 1.5, 0.0), "kink, AR(1) errors": (0.1, 0.0, 0.5)}
    for name, (slope, jump, rho) in designs.items():
        limits, cov = [], gk.HAC() if rho else "robust"
        for seed in range(300):
            errors = lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=200))
            model = gk.Model.ols(0.1 * t + (t >= 100) * (jump + slope * (t - 99.5)) + errors, x)
            limits.append(gk.multiple_breaks(model, max_breaks=1, select="asymptotic", cov=cov).intervals(1)[0])
        low, high = np.transpose(limits)
        show(f"{name}, median width {np.median(high - low):.0f}", (low <= 100) & (high >= 100))


def two_breaks():
    middle, counts, near = (np.arange(450) >= 150) & (np.arange(450) < 300), [], []
    for seed in range(200):
        model = work.exponential(450, seed=seed, shift=0.8 * middle)
        found = gk.multiple_breaks(model, max_breaks=3, select="asymptotic")
        counts.append(found.n_breaks)
        near.append(np.abs(found.partition(2) - [150, 300]).max() <= 22)
    show("at least two breaks chosen", np.array(counts) >= 2)
    show("exactly two chosen", np.array(counts) == 2)
    show("both dates within 5% of the sample", near)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gk.GelkitWarning)
    parts = weak_identification, confidence_sets, bootstrap, date_intervals, trends, two_breaks
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
