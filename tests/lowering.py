"""What can be checked about accelerators without one."""

import jax
import jax.export

from ipbc_jax._jax.versions import enable_x64


def assert_lowers_for_accelerators(function, *args):
    """It exports for CUDA and TPU with no host callback, no float64 and no rounded product."""
    with enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert "f64" not in text
    assert "callback" not in text
    assert "xla_cpu" not in text
