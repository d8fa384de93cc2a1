"""What can be checked about accelerators without one."""

import jax
import jax.export

from ipbc_jax._jax.versions import enable_x64


def lowered_for(device, function, *args):
    """`function(*args)` for a device that is only described. The arguments give their types."""
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type, sharding=there),
        jax.eval_shape(lambda: args),
    )
    return jax.jit(function, out_shardings=there).lower(*shapes)


def assert_lowers_for_accelerators(function, *args):
    """It exports for CUDA and TPU with no host callback, no float64 and no rounded product."""
    with enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert "f64" not in text
    assert "callback" not in text
    assert "xla_cpu" not in text
