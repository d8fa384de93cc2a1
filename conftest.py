"""Settings for the tests and the docstring examples: strict promotion, float64 unless asked."""

import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from ipbc_jax._jax import cpu_kernel
from ipbc_jax._jax.versions import enable_x64

# Compiling is most of the suite's time. To test fully optimised code, set XLA_FLAGS to "".
# Level 0 is quicker still, but in JAX 0.10 it miscompiles some vmapped loops, which never end.
QUICK_COMPILATION = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    QUICK_COMPILATION += " --xla_cpu_use_fusion_emitters=false"
    QUICK_COMPILATION += " --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)

gc.set_threshold(100_000)  # tracing makes objects by the million

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Most users have one device, so despite the four here, tests take the route that they do.
HAS_A_LONE_CPU, cpu_kernel._has_a_lone_cpu = cpu_kernel._has_a_lone_cpu, lambda: True


def pytest_addoption(parser):
    parser.addoption("--sampled", action="store_true", help="leave out the exhaustive cases")


def pytest_collection_modifyitems(config, items):
    def is_exhaustive(item):
        mark, case = item.get_closest_marker("exhaustive"), item.name.partition("[")[2]
        return mark is not None and any(part in case for part in mark.args or [""])

    if config.getoption("--sampled"):
        config.hook.pytest_deselected(items=[*filter(is_exhaustive, items)])
        items[:] = [item for item in items if not is_exhaustive(item)]


@pytest.fixture
def several_devices(monkeypatch):
    """The route for sharded input, which is also that of accelerators."""
    monkeypatch.setattr(cpu_kernel, "_has_a_lone_cpu", HAS_A_LONE_CPU)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Each precision, configured as its users have it."""
    with enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(scope="session")
def data_dir():
    if "IPBC_DATA_DIR" not in os.environ:
        pytest.skip("set IPBC_DATA_DIR to the folder of reference data")
    return Path(os.environ["IPBC_DATA_DIR"])


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    # Thousands of live executables exhaust the process's memory mappings.
    yield
    jax.clear_caches()
