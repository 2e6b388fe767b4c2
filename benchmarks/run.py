"""gelkit beside R and linearmodels, as ratios from one run. It needs R's gmm and strucchange, and idle cores."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import workloads as work

import gelkit as gk

HERE = Path(__file__).parent
sys.path.append(str(HERE.parent / "examples" / "replications"))


def seconds(function, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def warm(function, repeats=5):
    function()
    return seconds(function, repeats)


def python(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment
    ).stdout


def in_r(task, *columns, patience=None):
    """Seconds. After `patience` seconds R is stopped, and that is a lower bound."""
    np.savetxt(SCRATCH / "data.csv", np.column_stack(columns), delimiter=",")
    command = ["Rscript", HERE / "peers.R", task, SCRATCH / "data.csv", str(GIVEN.sample)]
    try:
        return float(subprocess.check_output(command, timeout=patience and patience + 15))  # it reads the data first
    except subprocess.TimeoutExpired:
        return patience


def line(what, ours, other, figure, target, met):
    print(f"| {what} | {ours} | {other} | {figure} | {target}{'' if met else ', **missed**'} |", flush=True)


def faster(what, ours, peer, target):
    line(
        what, f"{ours:.3g} s", f"{peer:.3g} s", f"{peer / ours:,.0f} times faster", f"{target:,}", peer / ours >= target
    )


def at_most(what, ours, base, target):
    line(
        what,
        f"{ours:.3g} s",
        f"{base:.3g} s",
        f"{ours / base:.1f} times as long",
        f"at most {target}",
        ours / base <= target,
    )


def memory(what, task, rows, target):
    peak = float(python(HERE / "workloads.py", task, rows))
    line(f"{what}, peak memory", f"{peak:.2f} GiB", "", "", f"under {target} GB", peak * 2**30 < target * 1e9)


def scan():
    peer, model, script = (
        in_r("scan", *work.exponential_data(1000).values()),
        work.exponential(1000),
        HERE / "workloads.py",
    )
    faster("EL scan, 1,000 rows, warm; `gmm::gel` loop", warm(lambda: work.el_scan(model), 15), peer, 500)
    faster("The same as a new process", seconds(lambda: python(script, "scan", 1000), 3), peer, 15)
    faster(
        "The same with the disk cache filled",
        warm(lambda: python(script, "scan", 1000, SCRATCH / "cache"), 3),
        peer,
        30,
    )


def long_scan():
    small, large = (warm(lambda model=model: work.el_scan(model), 1) for model in map(work.exponential, (10**4, 10**5)))
    at_most("EL scan, 100,000 rows; 10,000 rows", large, small, 20)
    memory("EL scan, 10,000 rows", "scan", 10**4, 1.5)
    memory("EL scan, 100,000 rows", "scan", 10**5, 2)


def linear():
    from linearmodels.iv import IVGMM

    def ours(rows, hac, repeats):
        y, x, z = work.exponential_data(rows).values()
        model = gk.Model.iv(y, np.column_stack([z[:, 0], x]), z)
        return warm(lambda: gk.break_scan(model, "twostep", cov=hac), repeats)

    def loop():
        y, x, z = work.exponential_data(1000).values()
        for rows in (side for split in range(150, 851) for side in (slice(split), slice(split, None))):
            model = IVGMM(y[rows], z[rows, :1], x[rows], z[rows, 1:], weight_type="kernel", bandwidth=5)
            model.fit(cov_type="kernel", bandwidth=5)

    at_most(
        "Linear IV scan with HAC, 1,000,000 rows; 100,000 rows", ours(10**6, gk.HAC(), 1), ours(10**5, gk.HAC(), 3), 15
    )
    faster("Linear IV scan with HAC, 1,000 rows; `IVGMM` loop", ours(1000, gk.HAC(lags=5), 101), seconds(loop, 1), 1000)


def one_fit():
    data = work.wide_data(10**5)
    model = gk.Model(lambda t, d: (d["y"] - jnp.exp(d["x"] @ t))[:, None] * d["z"], data, np.full(5, 0.1))
    ours, peer = warm(lambda: gk.fit(model, "el")), in_r("fit", *data.values(), patience=60)
    faster("One EL fit, 100,000 rows, 10 moments; `gmm::gel`" + ", stopped unfinished" * (peer == 60), ours, peer, 30)


def start_up():
    example = warm(lambda: python(HERE.parent / "examples" / "euler_break.py", SCRATCH / "plot.png"), 3)
    at_most(
        "The README's example; importing JAX and pandas",
        example,
        warm(lambda: python("-c", "import jax.numpy, pandas")),
        5,
    )


def papers():
    data, model = work.regression_data(5000), work.exponential(1000)
    regression, peer = gk.Model.ols(*data), in_r("fstats", *data)
    faster(
        "`regression_scan`, 5,000 rows; `Fstats`",
        warm(lambda: gk.regression_scan(regression, bootstrap=None).test(), 31),
        peer,
        500,
    )
    faster("The same with 999 draws; that one call", warm(lambda: gk.regression_scan(regression).test()), peer, 10)
    peer = in_r("windows", *work.exponential_data(1000).values())
    faster(
        "Nonlinear `end_of_sample`, 1,000 rows; `gmm` loop", warm(lambda: gk.end_of_sample(model, 10).test()), peer, 50
    )


def monte_carlo():
    from guay_lamarche import simulator

    def run():
        return gk.monte_carlo(simulator(1), lambda model: gk.break_scan(model, "et"), 1000)

    x = np.random.default_rng(0).normal(size=202)
    faster(
        "One DGP1 replication of 1,000; `gmm::gel` loop", warm(run, 1) / 1000, in_r("dgp1", x[2:], x[1:-1], x[:-2]), 500
    )


def breaks():
    data = work.regression_data(1000, 5)
    model = gk.Model.ols(*data)
    faster(
        "Five breaks, 1,000 rows; `breakpoints`",
        warm(lambda: gk.multiple_breaks(model).n_breaks),
        in_r("breaks", *data),
        100,
    )
    memory("Five breaks, 10,000 rows", "breaks", 10**4, 2)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (scan, long_scan, linear, one_fit, start_up, papers, monte_carlo, breaks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument(
        "--sample", type=int, default=20, help="the splits or windows on which R's loops are timed; 0 for all"
    )
    GIVEN = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n")
    print("| Work; what it is set beside | gelkit | Beside | Ratio | Target |\n|---|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        SCRATCH = Path(folder)
        for name in GIVEN.parts or parts:
            parts[name]()
