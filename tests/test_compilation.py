import gc
import signal
import subprocess
import sys
import time

import cases
import jax.numpy as jnp
import numpy as np
import pytest

import gelkit as gk
from gelkit._sums.tile import Tile


@pytest.mark.parametrize(("method", "options"), [("et", {"smooth": "auto"}), ("twostep", {"cov": gk.HAC()})])
def test_a_second_call_with_the_same_shapes_compiles_nothing(compilations, method, options):
    calls = []

    def moments(theta, data):
        calls.append(1)
        return cases.exponential_moments(theta, data)

    model = gk.Model(moments, cases.exponential_data(), [0, 0])
    first = gk.break_scan(model, method, **options)
    with compilations() as seen:
        second = gk.break_scan(model.with_data(cases.exponential_data(seed=3, shift=0.5)), method, trim=0.2, **options)
        second.summary()
    assert (first.fit.smooth, first.fit.bandwidth) != (second.fit.smooth, second.fit.bandwidth)
    assert seen == [] and len(calls) == 1


def test_a_model_built_again_reuses_its_program_and_another_does_not(compilations):
    gk.fit(cases.exponential(), "el")
    with compilations() as seen:
        gk.fit(gk.Model(lambda t, d: cases.exponential_moments(t, d), cases.exponential_data(seed=1), [0, 0]), "el")
    assert not [event for event, _ in seen if event == "backend_compile_duration"]
    with compilations() as seen:
        gk.Model(lambda t, y: y - 1.25 * t, np.arange(7.0), 0.0)
    assert [event for event, _ in seen if event == "backend_compile_duration"]


def test_a_regression_and_its_bootstrap_compile_nothing(compilations):
    y, x = np.random.default_rng(0).normal(size=(2, 83))
    with compilations() as seen:
        gk.multiple_breaks(gk.Model.ols(y, cases.with_constant(x)), max_breaks=2, null="bootstrap", reps=19)
    assert [name for event, name in seen if "compile" in event] == []


def test_using_gelkit_changes_no_jax_setting():
    code = """
import jax, numpy as np
before = dict(jax.config.values)
import gelkit as gk
gk.Model.ols(np.arange(9.0), np.ones(9))
assert before.items() <= jax.config.values.items() and jax.numpy.ones(1).dtype == 'float32'
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


def test_results_keep_their_digits_in_float32_mode():
    theta = gk.fit(cases.okun(), "twostep").theta
    assert jnp.ones(1).dtype == np.float32
    assert np.abs((theta * 3 + 1 - 1) / 3 - cases.R["okun theta"]).max() < 1e-11


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_long_scan():
    code = """
import numpy as np, gelkit as gk
y = np.random.default_rng(0).normal(size=200_000)
model = gk.Model(lambda t, y: y - t**3, y, 1.0)
gk.break_scan(model, at=1000)
print(flush=True)
gk.break_scan(model, at=list(range(1000, 199_000, 2)), exact=True)
"""
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    with subprocess.Popen(
        [sys.executable, "-c", restore + code], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as run:
        try:
            run.stdout.readline()
            time.sleep(2)
            run.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]  # the scan would take many minutes
        finally:
            run.kill()


def compiled(seen):
    return [name for event, name in seen if event == "backend_compile_duration"]


def test_further_methods_and_options_compile_nothing(compilations):
    model = cases.exponential(210)
    gk.break_scan(model, "twostep")
    with compilations() as seen:
        for method, options in [("el", {}), ("et", {"smooth": 2}), ("cue", {}), ("twostep", {"cov": gk.HAC()})]:
            gk.fit(model, method, **options)
            gk.break_scan(model, method, trim=0.3, **options)
        gk.rolling(model, 150, "hd")
    assert compiled(seen) == []


CACHED = """
import sys, jax, numpy as np, gelkit as gk
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
gk.use_disk_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
factor = float(sys.argv[2])
theta = gk.fit(gk.Model(lambda t, y: y - factor * t**3, np.arange(17.0), 1.0), "twostep").theta
print(np.ravel(theta)[0], any(hits))
"""


@pytest.mark.long
def test_the_disk_cache_is_read_and_repaired_and_never_gives_another_model_s_program(tmp_path):
    def run(factor):
        done = subprocess.run([sys.executable, "-c", CACHED, tmp_path, str(factor)], capture_output=True, text=True)
        theta, hit = done.stdout.split()
        assert float(theta) == pytest.approx((8 / factor) ** (1 / 3), rel=1e-10)
        return hit == "True", "damaged" in done.stderr

    assert [run(1.0), run(1.0)] == [(False, False), (True, False)]
    for file in tmp_path.glob("*-cache"):
        file.write_bytes(file.read_bytes()[:-9])
    assert [run(1.0), run(1.0)] == [(False, True), (True, False)]
    run(1.00000001)


def test_a_scan_leaves_no_rows_for_the_collector():
    model = cases.exponential()
    gk.break_scan(model, "el")
    gc.collect()
    gc.disable()
    try:
        gk.break_scan(model, "el")
        assert not [one for one in gc.get_objects() if isinstance(one, Tile)]
    finally:
        gc.enable()
