"""Exact selection of the largest entries of a vector."""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.fast_paths import on_cpu
from ipbc_jax._jax.loops import run_if


def top_k_indices(scores: jax.Array, k: int) -> jax.Array:
    """Indices of the `min(k, size)` largest scores. Ties go to, and list first, the lower index."""
    if k >= scores.size:
        return jnp.arange(scores.size, dtype=jnp.int32)
    scores = lax.stop_gradient(scores)
    scores = jnp.where(scores == 0, jnp.zeros_like(scores), scores)  # XLA ranks -0.0 below 0.0

    def rank(values: jax.Array) -> jax.Array:
        return lax.top_k(values, k)[1]

    def rank_in_float32(values: jax.Array) -> jax.Array:
        chosen = rank(values.astype(jnp.float32))
        weakest = jnp.min(values[chosen])
        missed_one = jnp.sum(values > weakest) > jnp.sum(values[chosen] > weakest)
        return run_if(missed_one, lambda _: rank(values), chosen)

    if scores.dtype != jnp.float64:
        return rank(scores)
    # The CPU has a selection kernel for float32 only, and sorts anything else in full.
    return on_cpu("float32 ranking", rank_in_float32, rank, scores)
