"""For the owner of a GPU: the same work on the CPU and on the accelerators, in one run. It needs no peer."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import workloads as work
from run import warm

import gelkit as gk


def measure():
    from guay_lamarche import simulator

    devices = jax.devices() if jax.device_count() > 1 else None
    model, regression = work.exponential(12_000), gk.Model.ols(*work.regression_data(5000))

    def replications():
        run = gk.monte_carlo(simulator(1), lambda model: gk.break_scan(model, "et"), 512, devices=devices)
        return run.values["sup-wald"].statistic

    tasks = {
        "Exact EL scan, 12,000 rows": lambda: work.el_scan(model, exact=True, devices=devices),
        "9,999 bootstrap draws": lambda: gk.regression_scan(regression, reps=9999, devices=devices).test().pvalue,
        "512 replications of DGP1": replications,
    }
    return {name: [warm(task, 1), np.ravel(task()).tolist()] for name, task in tasks.items()}


if __name__ == "__main__":
    if sys.argv[1:] == ["--json"]:
        print(json.dumps(measure()))
        sys.exit()
    cpu = json.loads(
        subprocess.check_output([sys.executable, __file__, "--json"], env=os.environ | {"JAX_PLATFORMS": "cpu"})
    )
    print(f"Default devices: {jax.devices()}")
    for name, (seconds, values) in measure().items():
        gap = np.nanmax(np.abs(np.subtract(values, cpu[name][1])))
        print(
            f"{name}: {seconds:.3g} s, {cpu[name][0] / seconds:.2f} times the CPU's speed; results differ by {gap:.1g}"
        )
