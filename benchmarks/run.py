"""gelkit beside its peers, from one run on idle cores. A peer that is not installed is left out."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import workloads as work

HERE = Path(__file__).parent


def python(*arguments):
    """Its output, and the seconds that the new process took."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment)
    return done.stdout, time.perf_counter() - began


def timed(name, rows, *cache):
    """The first call's seconds, a warm call's, and the peak memory in GiB."""
    return [float(x) for x in python(HERE / "workloads.py", name, rows, *cache)[0].split()]


def in_r(task, columns):
    np.savetxt(SCRATCH / "data.csv", np.column_stack(list(columns)), delimiter=",")
    command = ["Rscript", HERE / "peers.R", task, SCRATCH / "data.csv", str(GIVEN.sample)]
    return float(subprocess.run(command, check=True, capture_output=True).stdout)


def ivgmm_loop():
    from linearmodels.iv import IVGMM

    (y, x, z), splits = work.linear_iv(1000), np.arange(150, 851)
    chosen = splits[np.linspace(0, len(splits) - 1, GIVEN.sample or len(splits)).astype(int)]
    began = time.perf_counter()
    for rows in (side for split in chosen for side in (slice(split), slice(split, None))):
        model = IVGMM(y[rows], z[rows, :1], x[rows, 1], z[rows, 1:], weight_type="kernel", bandwidth=5)
        model.fit(cov_type="kernel", bandwidth=5)
    return (time.perf_counter() - began) * len(splits) / len(chosen)


def peers_of(name):
    """The common peer, then the fastest."""
    iv, regression = work.exponential_data(1000).values(), work.regression_data
    x = np.random.default_rng(0).normal(size=202)
    return {
        "el scan": {"`gmm::gel`": partial(in_r, "scan", iv), "melt": partial(in_r, "melt_scan", iv)},
        "el fit": {"`gmm::gel`": partial(in_r, "fit", iv), "melt": partial(in_r, "melt_fit", iv)},
        "many": {"`gmm::gmm`": partial(in_r, "many", work.poisson_iv(3000).values())},
        "linear scan": {"linearmodels": ivgmm_loop},
        "2sls": {"pyfixest": lambda: timed("pyfixest", 10**6)[1]},
        "f scan": {
            "strucchange": partial(in_r, "fstats", regression(5000)),
            "strucchangeRcpp": partial(in_r, "fast_fstats", regression(5000)),
        },
        "breaks": {
            "strucchange": partial(in_r, "breaks", regression(1000, 5)),
            "strucchangeRcpp": partial(in_r, "fast_breaks", regression(1000, 5)),
        },
        "windows": {"`gmm::gmm`": partial(in_r, "windows", iv)},
        "dgp1": {"`gmm::gel`": lambda: 200 * in_r("dgp1", [x[2:], x[1:-1], x[:-2]])},
    }[name]


# title: the work, its rows, and whether its peers are run at that size
ROWS = {
    "EL scan, 1,000 rows": ("el scan", 1000, True),
    "EL scan, 10,000 rows": ("el scan", 10**4, False),
    "EL scan, 100,000 rows": ("el scan", 10**5, False),
    "One EL fit, 1,000 rows": ("el fit", 1000, True),
    "Two-step scan, 15 parameters, 25 moments, 3,000 rows": ("many", 3000, True),
    "Linear IV scan with HAC, 1,000 rows": ("linear scan", 1000, True),
    "Linear IV scan with HAC, 1,000,000 rows": ("linear scan", 10**6, False),
    "2SLS, 1,000,000 rows": ("2sls", 10**6, True),
    "`regression_scan`, 5,000 rows": ("f scan", 5000, True),
    "The verdict, 5 parameters, 400 rows": ("verdict", 400, False),
    "The same for an autoregression with a root near one": ("persistent verdict", 400, False),
    "The count of two breaks, 5 parameters, 400 rows": ("count", 400, False),
    "Five breaks by the classical tests, 1,000 rows": ("breaks", 1000, True),
    "Nonlinear `end_of_sample`, 1,000 rows": ("windows", 1000, True),
    "ET scan with 199 bootstrap draws, 500 rows": ("bootstrap", 500, False),
    "`weak_id_scan`, 500 rows": ("weak", 500, False),
    "Rolling ET, 250 of 10,000 rows": ("rolling", 10**4, False),
    "`monte_carlo` of 200 ET scans, 200 rows": ("dgp1", 200, True),
}


def beside(name, warm):
    for peer, run in peers_of(name).items():
        try:
            seconds = run()
        except (subprocess.CalledProcessError, FileNotFoundError, ImportError):
            print(f"{peer} could not be run.", file=sys.stderr)
            continue
        yield f"{peer} {seconds:.3g} s ({seconds / warm:.3g}\u00d7)"


def start_up():
    example = min(python(HERE.parent / "examples" / "great_moderation.py", SCRATCH / "plot.png")[1] for _ in range(3))
    imports = min(python("-c", "import jax.numpy, pandas, matplotlib.pyplot")[1] for _ in range(3))
    cached = [timed("el scan", 1000, SCRATCH / "cache")[0] for _ in range(2)][-1]
    print(f"\nThe README's example takes {example:.2f} s; importing JAX, pandas and matplotlib, {imports:.2f} s.")
    print(f"With the disk cache filled, the first EL scan of 1,000 rows takes {cached:.2f} s.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows whose titles have one of these")
    parser.add_argument("--sample", type=int, default=10, help="the splits on which slow loops are timed; 0 for all")
    parser.add_argument("--alone", action="store_true", help="run no peers")
    GIVEN = parser.parse_args()
    print(f"JAX {version('jax')}, {os.cpu_count()} cores\n")
    print("| Work | First call | Warm | Memory | Peers, and their time over gelkit's warm one |\n|---|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as folder:
        SCRATCH = Path(folder)
        for title, (name, rows, has_peers) in ROWS.items():
            if any(word in title for word in GIVEN.words or [""]):
                first, warm, memory = timed(name, rows)
                peers = "; ".join(beside(name, warm)) if has_peers and not GIVEN.alone else ""
                print(f"| {title} | {first:.2g} s | {warm:.2g} s | {memory:.2f} GiB | {peers} |", flush=True)
        if not GIVEN.words:
            start_up()
