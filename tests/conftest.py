"""Compiling is most of the suite's time, so it is done with little effort, and once for all workers."""

import gc
import os
import shutil
import tempfile

import pytest

os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle BLAS threads spin, on a core that another worker needs

import jax

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)


def pytest_configure(config):
    if "VCJAX_TEST_CACHE" not in os.environ:
        folder = os.environ["VCJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="vcjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["VCJAX_CACHE_DIR"] = ""  # the tests of the command's own cache give it a folder
    jax.config.update("jax_compilation_cache_dir", os.environ["VCJAX_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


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
