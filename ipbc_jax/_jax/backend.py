"""What the device that JAX computes on can do."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax

from ipbc_jax._jax.versions import enable_x64

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
_LONGEST_QUICK_SORT = 1024


def has_float64() -> bool:
    """Whether the default device computes in float64. A TPU does not."""
    return _platform() in _WITH_FLOAT64


def require_precision(dtype: Any) -> None:
    """Refuse float64 on a TPU, whose compiler emulates it slowly and rejects some operations."""
    if dtype == np.float64 and not has_float64():
        raise ValueError(
            f"The input is float64, and the default device ({_platform()}) computes in float32. "
            "Pass float32 arrays or turn jax_enable_x64 off; for float64, solve under "
            'jax.default_device(jax.devices("cpu")[0]).'
        )


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Whatever JAX's configuration, and on the host if the default device has no float64."""
    place = contextlib.nullcontext() if has_float64() else jax.default_device("cpu")
    # A function may close over float32 data, which strict promotion would refuse.
    with enable_x64(True), jax.numpy_dtype_promotion("standard"), place:
        yield


def is_slow_to_compile_sort(values: jax.Array) -> bool:
    """A TPU's compiler takes seconds over a long sort, and over `top_k`, which it makes one."""
    is_long = values.shape[-1] > _LONGEST_QUICK_SORT
    return is_long and values.dtype == np.float32 and _platform() == "tpu"


def _platform() -> str:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def by_platform(cpu: Callable[..., Any], other: Callable[..., Any], *args: Any) -> Any:
    """`cpu(*args)` in a program compiled for a CPU, and `other(*args)` in any other."""
    return lax.platform_dependent(*args, cpu=cpu, default=other)


def unfused(array: jax.Array) -> jax.Array:
    """The array, written out in full before whatever reads it."""
    return lax.optimization_barrier(array)
