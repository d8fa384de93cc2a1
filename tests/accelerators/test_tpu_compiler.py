"""Every solver and its gradient compile for a TPU v5e, with XLA's real compiler and no device."""

import importlib.util
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import topologies

import ipbc_jax as ipbc
from ipbc_jax._jax.versions import enable_x64
from tests.accelerators.cases import CASES
from tests.lowering import lowered_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("tpu_route"),
    pytest.mark.skipif(
        importlib.util.find_spec("libtpu") is None, reason="`make test-tpu` installs the compiler"
    ),
]


@pytest.fixture(scope="module")
def v5e(tmp_path_factory):
    """Left alone, libtpu asks a cloud's metadata server what machine this is."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    assert not routes, "Run `make test-tpu`, which gives the compiler no network."
    settings = {
        "TPU_SKIP_MDS_QUERY": "1",
        "ENABLE_RUNTIME_UPTIME_TELEMETRY": "0",
        "TPU_ACCELERATOR_TYPE": "v5litepod-4",
        "TPU_WORKER_HOSTNAMES": "localhost",
        "TPU_WORKER_ID": "0",
        "TPU_LOG_DIR": str(tmp_path_factory.mktemp("logs")),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        yield topologies.get_topology_desc(platform="tpu", topology_name="v5e:2x2").devices[0]


def test_the_compiler_is_the_one_for_tpus(v5e):
    program = lowered_for(v5e, lambda x: x @ x, np.eye(256, dtype=np.float32)).compile().as_text()
    assert "T(8,128)" in program  # a TPU's tiles


# These take long, and other cases compile the same solvers.
@pytest.mark.exhaustive("simulation", "hermitian", "eig_k", "eig_l", "a_product", "a_polyhedron")
@pytest.mark.parametrize("name", CASES)
def test_compiles_in_float32(name, v5e):
    with enable_x64(False):
        function, args = CASES[name]()
        program = lowered_for(v5e, function, *args).compile().as_text()
    assert "f64[" not in program
    assert "callback" not in program


@pytest.mark.parametrize("method", [ipbc.IPBC(), ipbc.TRFM()], ids=["IPBC", "TRFM"])
def test_float32_input_compiles_with_its_gradient_where_float64_is_enabled(method, v5e):
    def loss(A):
        return ipbc.sparse_eig(A, k=3, method=method).x[0]

    lowered_for(v5e, jax.grad(loss), np.eye(20, dtype=np.float32)).compile()
