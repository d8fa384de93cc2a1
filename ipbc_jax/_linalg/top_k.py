"""Exact selection of the largest entries of a vector."""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.backend import is_slow_to_compile_sort
from ipbc_jax._jax.fast_paths import on_cpu
from ipbc_jax._jax.loops import run_if, scan

_MOST_SELECTED_IN_TURN = 512


def top_k(values: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """`lax.top_k`, by k passes of `argmax` where a sort would be slow to compile."""
    if k > _MOST_SELECTED_IN_TURN or not is_slow_to_compile_sort(values):
        return lax.top_k(values, k)
    taken = jnp.iinfo(jnp.int32).min
    places = lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)

    def take_largest(keys: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        index = lax.argmax(keys, keys.ndim - 1, jnp.int32)
        return jnp.where(places == index[..., None], taken, keys), index

    # As integers, the entries that were taken can rank below -inf.
    keys = jnp.maximum(ordered_bits(values), taken + 1)
    indices = jnp.moveaxis(scan(take_largest, keys, length=k)[1], 0, -1)
    return jnp.take_along_axis(values, indices, -1), indices


def ordered_bits(values: jax.Array) -> jax.Array:
    """Integers that are in the order of these float32 numbers."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int32)
    return jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int32).max, bits)


def top_k_indices(scores: jax.Array, k: int) -> jax.Array:
    """Indices of the `min(k, size)` largest scores. Ties go to, and list first, the lower index."""
    if k >= scores.size:
        return jnp.arange(scores.size, dtype=jnp.int32)
    scores = lax.stop_gradient(scores)
    scores = jnp.where(scores == 0, jnp.zeros_like(scores), scores)  # XLA ranks -0.0 below 0.0

    def rank(values: jax.Array) -> jax.Array:
        return top_k(values, k)[1]

    def rank_in_float32(values: jax.Array) -> jax.Array:
        chosen = rank(values.astype(jnp.float32))
        weakest = jnp.min(values[chosen])
        missed_one = jnp.sum(values > weakest) > jnp.sum(values[chosen] > weakest)
        return run_if(missed_one, lambda _: rank(values), chosen)

    if scores.dtype != jnp.float64:
        return rank(scores)
    # The CPU has a selection kernel for float32 only, and sorts anything else in full.
    return on_cpu("float32 ranking", rank_in_float32, rank, scores)
