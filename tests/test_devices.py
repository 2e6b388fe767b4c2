import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import cases
import jax
import numpy as np
import pytest

import gelkit as gk
from gelkit import _hardware
from gelkit._sums import batching

SCRIPT = Path(__file__).with_name("sharded.py")


@pytest.mark.parametrize("script", [SCRIPT, SCRIPT.with_name("accelerated.py")], ids=["sharded", "accelerated"])
@pytest.mark.long
def test_forced_cpu_devices_give_the_same_results(script):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, timeout=400)
    assert run.stdout.strip() == "equal", run.stderr


@pytest.mark.long
def test_two_processes_give_the_same_results():
    # The collectives choose their address from the host name, so they get a network with only loopback in it.
    setup = "ip link set lo up && hostname localhost"
    if (
        not shutil.which("unshare")
        or subprocess.run(["unshare", "-nu", "sh", "-c", setup], capture_output=True).returncode
    ):
        pytest.skip("needs a private network namespace: unshare, iproute2 and the right to use them")
    both = f'{setup} && (timeout 380 "$0" "$1" 0 & timeout 380 "$0" "$1" 1; wait)'
    command = ["unshare", "-nu", "sh", "-c", both, sys.executable, SCRIPT]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()} | {"JAX_PLATFORMS": "cpu"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert run.stdout.count("equal") == 2, run.stderr


def test_bad_devices_are_refused():
    with pytest.raises(gk.InputError, match=r"jax\.devices\(\)"):
        gk.break_scan(cases.okun(), "twostep", devices="gpu")


def bounded():
    return cases.exponential(bounds=([-1, -1], [1, 1]))


KERNELS = {
    "GEL scan": (bounded, lambda model: gk.break_scan(model, "et", smooth=1).test().statistic),
    "GMM windows": (bounded, lambda model: gk.end_of_sample(model, 5, cov=gk.HAC()).test().statistic),
    "weak identification": (bounded, lambda model: gk.weak_id_scan(model, at=100).test().statistic),
    "running sums": (cases.phillips, lambda model: gk.rolling(model, 80, "cue").theta),
    "bootstrap": (cases.okun, lambda model: gk.regression_scan(model).test().pvalue),
}


@pytest.mark.parametrize("name", KERNELS)
def test_the_kernels_lower_for_cuda(name, x64, monkeypatch):
    build, function = KERNELS[name]
    model = build()
    monkeypatch.setattr(_hardware, "is_accelerator", lambda _: True)  # for the wide chunks that a GPU gets
    jax.clear_caches()
    try:
        exported = jax.export.export(jax.jit(lambda d: function(model.with_data(d))), platforms=["cuda"])(model.data)
    finally:
        jax.clear_caches()
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()
    assert exported.out_avals[0].dtype == np.float64


def test_a_job_on_another_thread_ends_once_its_caller_is_interrupted():
    rounds, ended = [], threading.Event()

    def job(number):
        if number == 0:
            time.sleep(0.1)
            raise KeyboardInterrupt
        try:
            for _ in range(1000):
                rounds.extend(batching.in_parallel(time.sleep, [0.01]))
        finally:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        batching.in_parallel(job, [0, 1])
    assert (not rounds or ended.wait(30)) and len(rounds) < 1000
