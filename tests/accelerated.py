"""Run by test_devices. The second of two CPU devices stands for an accelerator, and every job counts as large."""

import contextlib

import cases
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import gelkit as gk
from gelkit import _hardware
from gelkit._estimation import many
from gelkit._sums import batching

_, DEVICE = jax.devices()
_hardware.is_accelerator = lambda device: device == DEVICE
_hardware._LARGE = 1e5


@contextlib.contextmanager
def watched():
    """What goes to the device, what comes back from it, and how many sets its programs fit."""
    log, fit = {"sent": 0, "trips": 0, "sets": 0}, many._compiled_batch

    def send(arrays):
        log["sent"] += not _hardware.on_cpu()
        return _hardware.send(arrays)

    def fetch(arrays):
        log["trips"] += jax.tree.leaves(arrays)[0].devices() == {DEVICE}
        return _hardware.fetch(arrays)

    def counted(estimation, sets, *starts):
        jax.debug.callback(lambda begin: log.update(sets=log["sets"] + len(begin)), sets.begin)
        return fit(estimation, sets, *starts)

    with pytest.MonkeyPatch.context() as patch, jax.default_device(DEVICE):
        for module in (many, batching):
            patch.setattr(module, "send", send)
            patch.setattr(module, "fetch", fetch)
        patch.setattr(many, "_compiled_batch", counted)
        yield log


def compare_scan(model, method):
    fitted, batch = [], many._batch
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(many, "_batch", lambda *given: fitted.append(len(given[1].begin)) or batch(*given))
        right = gk.break_scan(model, method)
    with watched() as log:
        found = gk.break_scan(model, method)
    assert log["sent"] == log["trips"] == 1 and 0 < log["sets"] <= 2 * sum(fitted), (log, sum(fitted))
    assert_allclose(found.path("lr"), right.path("lr"), rtol=1e-4, atol=1e-5)


compare_scan(cases.exponential(600), "twostep")
compare_scan(cases.euler(), "cue")  # whose short sides have several minima

with watched() as log:  # small jobs and running sums
    gk.fit(cases.euler(), "el")
    gk.break_scan(cases.phillips(), "twostep")
assert log["sent"] == log["trips"] == 0


def drawn():
    return gk.regression_scan(cases.okun(), reps=9999).test("f").critical_values[0.05]


right = drawn()
with watched() as log:
    assert_allclose(drawn(), right, rtol=1e-9)
assert log["sent"] == 1 and 0 < log["trips"] < 50


def simulated():
    """Each replication needs about a megabyte."""
    return gk.monte_carlo(lambda key: jax.random.normal(key, (2**17,)), lambda z: jnp.sort(z)[1000], 64).values


right, _hardware._MEMORY = simulated(), 2**24
with watched() as log:
    assert_allclose(simulated(), right, rtol=1e-9)
assert 4 <= log["trips"] < 50, log

_hardware._has_float64 = lambda device: False
with watched(), pytest.raises(gk.InputError, match="float64"):
    simulated()
print("equal")
