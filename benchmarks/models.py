"""Dynamic panels and simulated moments beside their peers, and how costs grow with the rows.

python benchmarks/models.py [PYTHON], where that Python has pydynpd and optimagic; R needs plm and jsonlite.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from workloads import exponential

import gelkit as gk

PEERS = Path(__file__).parent.parent / "tests" / "peers"
sys.path.append(str(PEERS))
import samples  # noqa: E402


def timed(work, *given, calls=3):
    """The first call's seconds, and the best later one's."""
    times = []
    for _ in range(calls):
        began = time.perf_counter()
        work(*given)
        times.append(time.perf_counter() - began)
    return times[0], min(times[1:])


def dynamic(frame):
    lags = {"y": (2, None), "x": (2, 3)}
    model = gk.Model.dynamic_panel("y ~ lag(y, 1) + x + w", frame, panel=("firm", "year"), gmm=lags)
    return gk.fit(model, "twostep", se="windmeijer")


def simulate(theta, shocks):
    return jax.lax.scan(lambda last, e: (theta[0] + theta[1] * last + theta[2] * e,) * 2, 0 * shocks[:, 0], shocks.T)[
        1
    ].T


def scan(method, **options):
    return lambda model: gk.break_scan(model, method, **options)


GROWTH = {
    "EL scan": scan("el"),
    "ETEL scan": scan("etel"),
    "Clustered scan": lambda model: gk.break_scan(model, "twostep", cov=gk.Cluster(np.arange(model.nobs) // 5)),
    "Prewhitened scan": lambda model: gk.break_scan(model, "twostep", cov=gk.HAC(prewhiten=True)),
    "Rolling windows": lambda model: gk.rolling(model, 100, "twostep"),
    "end_of_sample": lambda model: gk.end_of_sample(model, 10),
}

if __name__ == "__main__":
    first, warm = timed(dynamic, samples.dynamic_panel(10_000, 10, 0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    growth = warm / timed(dynamic, samples.dynamic_panel(1000, 10, 0))[1]
    print(f"Dynamic panel: first {first:.2f} s, warm {warm:.2f} s, {peak:.2f} GiB; {growth:.1f} times 1,000 units")
    y, shocks = samples.simulated()
    model = gk.Model.from_simulation(simulate, lambda y: samples.features(y, jnp), y, [0.2, 0.5, 0.8], shocks=shocks)
    simulated = timed(lambda: gk.fit(model, "twostep", center=True).sensitivity(), calls=6)
    print("Simulated moments: first {:.3f} s, warm {:.3f} s".format(*simulated), flush=True)
    for python in sys.argv[1:]:
        for peer, seconds in json.loads(
            subprocess.check_output([python, PEERS / "panel_and_simulation.py", "time"])
        ).items():
            own = simulated[1] if peer == "estimagic" else warm
            print(f"{peer}: {seconds:.3g} s, {seconds / own:.3g} times as long")
    model = exponential(1000)
    plain = timed(gk.fit, model, "twostep", calls=9)[1]
    for se in ("windmeijer", "misspecified"):
        print(f"se={se}: {timed(lambda se=se: gk.fit(model, 'twostep', se=se), calls=9)[1] / plain:.2f} warm fits")
    for title, work in GROWTH.items():
        short, long = (timed(work, exponential(rows), calls=2)[1] for rows in (5000, 50_000))
        print(f"{title}: {short:.2f} s for 5,000 rows, and {long / short:.1f} times that for 50,000", flush=True)
