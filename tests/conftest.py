import contextlib
import os
import tempfile

# The workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and subprocesses inherit this folder, so each program is compiled once in a run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ |= {"JAX_COMPILATION_CACHE_DIR": _cache.name, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.3"}

import jax
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture
def x64():
    """For tests that make JAX arrays of their own."""
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """`with compilations() as seen` lists what JAX traces or compiles, on any thread."""

    @contextlib.contextmanager
    def record():
        seen = []

        def listen(event, _, **details):
            if event.endswith(("jaxpr_trace_duration", "backend_compile_duration")):
                seen.append((event.rsplit("/", 1)[1], details.get("fun_name")))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return record


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
