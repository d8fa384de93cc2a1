"""What the device that JAX computes on can do."""

import jax

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def has_float64() -> bool:
    """Whether the default device computes in float64. A TPU does not."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) in _WITH_FLOAT64
