"""Run by test_devices, alone on forced CPU devices or as one of two processes: sharded results equal plain ones."""

import sys

import jax
import numpy as np

if len(sys.argv) > 1:
    jax.distributed.initialize("127.0.0.1:29517", 2, int(sys.argv[1]), coordinator_bind_address="127.0.0.1:29517")

import cases

import gelkit as gk

assert jax.device_count() == 2


def numbers(devices):
    scan = gk.break_scan(cases.exponential(), "el", devices=devices)
    draws = gk.regression_scan(cases.okun(), reps=1999, devices=devices).test("f")
    run = gk.monte_carlo(jax.random.normal, lambda z: z, 50, devices=devices)
    return np.concatenate([scan.path("lr"), [draws.pvalue, *draws.critical_values.values()], run.values])


np.testing.assert_allclose(numbers(jax.devices()), numbers(None), rtol=1e-9)
print("equal")
