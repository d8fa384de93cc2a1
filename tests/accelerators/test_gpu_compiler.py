"""Every solver compiles for an NVIDIA A100, with XLA's real compiler and no device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

from tests.accelerators.cases import CASES
from tests.lowering import lowered_for

pytest.importorskip("jax_cuda12_plugin", reason="`make test-gpu` installs the GPU compiler")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("gpu_route")]

A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-40GB"
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  device_memory_size: 42949672960  memory_bandwidth: 1555000000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


def compile_for_gpu(function, *args):
    """The optimised HLO of `function(*args)`. Only the arguments' shapes and types matter."""
    jax.devices()  # loads the plug-in
    a100 = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    lowered = lowered_for(a100.devices[0], function, *args)
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()  # tuning needs a device


def test_the_compiler_is_the_one_for_gpus():
    assert "cusolver" in compile_for_gpu(jnp.linalg.eigh, np.eye(3))


# Compiling takes seconds a case. So each solver has a case in both precisions, and its other
# cases take one in turn.
IN_BOTH = {
    "constrained_gradient",
    "eig_k_with_B",
    "multistart_gradient",
    "optax_step",
    "solve_analytic_by_IPBC",
    "solve_by_TRFM",
    "solve_sum_of_ratios",
}
WITH_A_STIEFEL_SET = {"projections", "solve_on_stiefel_with_a_coupling"}
PAIRS = [
    (name, dtype)
    for number, name in enumerate(CASES)
    for side, dtype in enumerate((np.float32, np.float64))
    if name in IN_BOTH or (number + number // 2) % 2 == side
]


@pytest.mark.parametrize(("name", "dtype"), PAIRS, indirect=["dtype"])
def test_compiles_in_its_own_precision_with_no_call_to_the_host(name, dtype):
    function, args = CASES[name]()
    program = compile_for_gpu(function, *args)
    assert ("f64[" in program) == (dtype is np.float64)
    assert "gesvd" not in program or name in WITH_A_STIEFEL_SET
    for only_on_a_cpu in ("python_gpu_callback", "xla_cpu", "lapack_"):
        assert only_on_a_cpu not in program
