"""How often each decision is right, over designs drawn at random: python benchmarks/decisions.py [JOB...].

A job is one trial. It returns its design and its outcomes, which are then averaged by each feature.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import random_designs as designs
from designs import DESIGNS
from random_designs import LINEAR, SHAPES

import gelkit as gk

REPS = 199


def rejects(result, rng):
    return result.verdict(reps=REPS, seed=rng.integers(10**6)).pvalue <= 0.05


def with_change(rng, **features):
    """The design, each row's change, and the model."""
    design = designs.draw(rng, **features)
    change = design["size"] * SHAPES[design["shape"]](rng, design["rows"])
    return design, change, designs.build(design, rng, change)


def level(rng):
    design = designs.draw(rng)
    model = designs.build(design, rng)
    tests = gk.score_tests(model, **designs.changing(design, model))
    return design, {"verdict": rejects(tests, rng)}


def power(rng):
    design, _, model = with_change(rng, model=[*LINEAR, "exponential IV"], shape=[*SHAPES], size=[0.5, 1, 3, 10])
    tests = gk.score_tests(model, **designs.changing(design, model))
    return design | {"shape and size": f"{design['shape']}, {design['size']:4}"}, {"verdict": rejects(tests, rng)}


def count(rng):
    shapes = {"middle": 1, "there and back": 2, "staircase": 3}
    design, _, model = with_change(rng, model=LINEAR, rows=[120, 250, 500], shape=[*shapes], size=[0, 0, 3, 10])
    truth = shapes[design["shape"]] * (design["size"] > 0)
    design = {name: design[name] for name in ("model", "rows", "errors")} | {"truth": f"{truth}, {design['size']:2}"}
    outcomes = {}
    for select in ("sequential", "asymptotic"):
        found = gk.multiple_breaks(model, max_breaks=4, select=select, cov=gk.HAC()).n_breaks
        outcomes |= {f"{select}: right": found == truth, f"{select}: too many": found > truth}
    return design, outcomes


def dates(rng):
    features = {"model": [*LINEAR, "exponential IV", "autoregression"], "rows": [120, 250]}
    design, change, model = with_change(rng, **features, shape=["middle", "early"], size=[0.5, 1, 3])
    options, split = designs.changing(design, model), (change == 0).sum()
    scan = gk.break_scan(model, "twostep", cov=gk.HAC(), **options)
    if scan.verdict().pvalue > 0.05:
        return design, {}
    first, last = scan.date_interval()
    error, width = abs(scan.verdict().split - split) / design["rows"], (last - first) / design["rows"]
    return design, {"covers": first <= split <= last, "width": width, "error": error}


def change(rng):
    """Given a rejection. The other parameters do not move."""
    features = {"model": [*LINEAR, "exponential IV", "autoregression", "logit"], "rows": [120, 250, 500]}
    design, _, model = with_change(rng, **features, shape=["middle", "early"], size=[0, 0.3, 0.6, 1, 3])
    scan = gk.break_scan(model, "twostep", **designs.changing(design, model))
    if scan.verdict().pvalue > 0.05:
        return design, {"blames another": False}
    found, truth = scan.change(), design["size"] * designs.UNITS.get(design["model"], 1)
    (lower, upper), usual = found.conf_int()[-1], 1.96 * found.se[-1]
    return design, {
        "covers": lower <= truth <= upper,
        "usual covers": abs(found.estimate[-1] - truth) <= usual,
        "width over usual": (upper - lower) / (2 * usual),
        "names it": found.pvalues[-1] <= 0.05,
        "blames another": (found.pvalues[:-1] <= 0.05).any(),
    }


def detectable(rng):
    """One sample with no change gives the size, and a new one has a change of that size."""
    design = designs.draw(rng, model=[*LINEAR, "exponential IV", "logit", "autoregression"], rows=[120, 250, 500])
    model = designs.build(design, rng)
    options = designs.changing(design, model)
    size = gk.score_tests(model, **options).detectable()[-1] / designs.UNITS.get(design["model"], 1)
    if size == np.inf:
        return design, {"nothing is detectable": True}
    model = designs.build(design, rng, rng.choice([-size, size]) * designs.from_share(design["rows"], 0.5))
    return design, {"nothing is detectable": False, "found": rejects(gk.score_tests(model, **options), rng)}


def wild(rng):
    """Two rows near the end swing by twelve standard deviations, as in 2020; in the regressor too, or not."""
    features = {"wild": ["none", "errors", "both"], "size": [0, 0.6], "errors": [*designs.ERRORS], "slopes": [0, 1, 3]}
    design, rows = designs.choose(rng, features), 200
    swing = 12.0 * (np.arange(rows) == 185) - 12.0 * (np.arange(rows) == 184)
    x = np.c_[np.ones(rows), rng.normal(size=(rows, design["slopes"]))]
    x[:, 1:2] += swing[:, None] * (design["wild"] == "both")
    y = design["size"] * designs.from_share(rows, 0.5) * x[:, -1] + designs.ERRORS[design["errors"]](rng, rows)
    tests = gk.score_tests(gk.Model.ols(y + swing * (design["wild"] != "none"), x))
    design["wild and size"] = f"{design.pop('wild')}, {design['size']}"
    outcomes = {"plain": rejects(tests, rng), "bounded": tests.verdict(reps=REPS, bounded=True).pvalue <= 0.05}
    return design, outcomes | {"named": bool(tests._wild_notes())}


def bounded_level(rng):
    design = designs.draw(rng)
    model = designs.build(design, rng)
    tests = gk.score_tests(model, **designs.changing(design, model))
    return design, {"bounded": tests.verdict(reps=REPS, bounded=True).pvalue <= 0.05}


def panel_change(rng):
    design = designs.choose(rng, designs.PANEL_FEATURES | {"size": [0.2, 0.5, 2]})
    step = designs.from_share(design["periods"], 0.5)
    size = gk.break_scan(designs.build_panel(design, rng), "onestep", null="grid").detectable()[0]
    outcomes = {"nothing is detectable": size == np.inf}
    if size < np.inf:
        scan = gk.break_scan(designs.build_panel(design, rng, size * step), "onestep", null="grid")
        outcomes["detectable is found"] = rejects(scan, rng)
    scan = gk.break_scan(designs.build_panel(design, rng, design["size"] * step), "onestep", null="grid")
    if scan.verdict().pvalue <= 0.05:
        lower, upper = scan.change().conf_int()[0]
        outcomes["covers"] = lower <= design["size"] <= upper
    return design, outcomes


def monitor(rng):
    features = {"model": [*LINEAR, "autoregression"], "regressors": ["independent", "persistent", "lognormal"]}
    design = designs.draw(rng, **features, rows=[500], history=[60, 120, 250], size=[0, 0, 0, 1, 3], ends=[True, False])
    start = design["history"] + 50
    model = designs.build(design, rng, design["size"] * (np.arange(500) >= start))
    alarm = gk.monitor(model, design["history"], horizon=500 - design["history"] if design["ends"] else None).alarm
    if not design["size"]:
        return design, {"false alarm": alarm is not None}
    delay = {} if alarm is None or alarm < start else {f"delay at {design['size']}": (alarm - start) / 100}
    return design, {f"alarm at {design['size']}": alarm is not None} | delay


def panel(rng):
    design = designs.choose(rng, designs.PANEL_FEATURES | {"size": [0, 0, 0, 0.5, 2]})
    model = designs.build_panel(design, rng, design["size"] * designs.from_share(design["periods"], 0.6))
    return design, {f"rejects at {design['size']}": rejects(gk.break_scan(model, "onestep", null="grid"), rng)}


def research(rng):
    title, build, method, options = [*DESIGNS.values()][rng.integers(len(DESIGNS))]
    size = int(rng.random() < 1 / 3)
    tests = gk.score_tests(build(rng, size), method, **options)
    return {"model": title}, {"finds a break" if size else "false break": rejects(tests, rng)}


def unsettled(rng):
    """No change, in series that look as if they had one."""
    series = {
        "ARMA(1, 1) of 0.9 and -0.7": lambda: designs.arma(rng, 200, [0.9], [-0.7]),
        "AR(1) of 0.95": lambda: designs.arma(rng, 200, [0.95]),
        "a random walk": lambda: rng.normal(size=200).cumsum(),
        "AR(1) of 0.8 in 30 rows": lambda: designs.arma(rng, 30, [0.8]),
    }
    design = designs.choose(rng, {"errors": [*series]})
    y = series[design["errors"]]()
    return design, {"verdict": rejects(gk.score_tests(gk.Model.ols(y, np.ones(len(y)))), rng)}


TRIALS = {level: 3000, power: 2400, count: 600, dates: 600, monitor: 1200, panel: 600, research: 3000, unsettled: 800}
TRIALS |= {change: 1500, detectable: 1200, wild: 1800, bounded_level: 1500, panel_change: 400}


def run(job, trials, seed):
    """A frame of designs and one of outcomes. A sample that cannot be fitted is counted, and left out."""
    found = []
    for trial in range(trials):
        try:
            found.append(job(np.random.default_rng([seed, trial])))
        except gk.ConvergenceError:
            continue
    print(f"\n## {job.__name__}: {len(found)} trials, and {trials - len(found)} that could not be fitted")
    return pd.DataFrame([design for design, _ in found]), pd.DataFrame([row for _, row in found], dtype=float)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in TRIALS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(jobs))
    parser.add_argument("--trials", type=int)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", gk.GelkitWarning)
    for job in map(jobs.get, given.names or jobs):
        features, outcomes = run(job, given.trials or TRIALS[job], given.seed)
        tables = {"all": outcomes.groupby(lambda _: "")} | {name: outcomes.groupby(features[name]) for name in features}
        rates = pd.concat({name: (100 * by.mean()).assign(trials=by.size()) for name, by in tables.items()})
        print(rates.round(1).to_string(), flush=True)
