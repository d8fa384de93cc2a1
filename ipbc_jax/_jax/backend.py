"""What the device that JAX computes on can do."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def has_float64() -> bool:
    """Whether the default device computes in float64. A TPU does not."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) in _WITH_FLOAT64


def by_platform(cpu: Callable[..., Any], other: Callable[..., Any], *args: Any) -> Any:
    """`cpu(*args)` in a program compiled for a CPU, and `other(*args)` in any other."""
    return lax.platform_dependent(*args, cpu=cpu, default=other)
