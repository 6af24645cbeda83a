"""Compiling is most of the suite's time, so it is done with little effort, and once for all workers."""

import gc
import os
import shutil
import tempfile

import pytest

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle BLAS threads spin, on a core that another worker needs

import jax

from vcjax.runtime import compilation

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)


def pytest_addoption(parser):
    parser.addoption(
        "--optimised", action="store_true", help="Compile and run every fit as a large one is, with XLA's optimisation."
    )


def pytest_configure(config):
    # XLA reads its flags when JAX first computes, which is later than this.
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"
    if config.getoption("optimised"):
        compilation._SMALL = -1
    else:
        os.environ["XLA_FLAGS"] += " --xla_backend_optimization_level=0"
    if "VCJAX_TEST_CACHE" not in os.environ:
        folder = os.environ["VCJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="vcjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # Our own disk cache would not notice a test's patches to the code. JAX's does, as it traces first.
    os.environ["VCJAX_CACHE_DIR"] = ""
    jax.config.update("jax_compilation_cache_dir", os.environ["VCJAX_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def compilations():
    """The names, such as "jit(set_up)", of all that JAX compiles from now on. Clear the list to start again.

    A program that is traced and then found in JAX's disk cache counts too.
    """
    names = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and fun_name != "jit(_probe)":  # which tries the options, once
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds hundreds of memory maps, and Linux allows a process 65,530."""
    yield
    try:
        with open("/proc/self/maps") as maps:
            crowded = sum(1 for _ in maps) > 25_000
    except OSError:
        crowded = False
    if crowded:
        jax.clear_caches()
