"""Random starts that cover both ends of a wide range."""

import jax
import jax.numpy as jnp
from jax import random

from ipbc_jax.sets._vectors import clip, scale_of

_DECADES = 5.0


def log_fractions(key: jax.Array, like: jax.Array) -> jax.Array:
    """Numbers below 1 whose logarithms are uniform."""
    return 10.0 ** (-_DECADES * random.uniform(key, like.shape, like.dtype))


def normal_like(key: jax.Array, like: jax.Array) -> jax.Array:
    """Standard normal entries."""
    return random.normal(key, like.shape, like.dtype)


def sample_space(key: jax.Array, like: jax.Array) -> jax.Array:
    """A normal vector from a hundredth to a hundred times the size of `like`, mostly near it."""
    size_key, direction_key = random.split(key)
    exponent = jnp.sum(random.uniform(size_key, (2,), like.dtype, -1.0, 1.0))
    return scale_of(like) * 10.0**exponent * normal_like(direction_key, like)


def sample_box(key: jax.Array, lower: jax.Array, upper: jax.Array, scale: jax.Array) -> jax.Array:
    """A log-spread point, a uniform point or a vertex. `scale` stands in for infinite bounds."""
    start_key, entry_key, log_key = random.split(key, 3)
    kind, stretch = random.uniform(start_key, (2,), lower.dtype)
    position, side, role = random.uniform(entry_key, (3, lower.size), lower.dtype)

    near = clip(jnp.zeros_like(lower), lower, upper)
    reach = jnp.maximum(scale, jnp.abs(near)) * 100.0**stretch
    low = jnp.where(jnp.isinf(lower), near - reach, lower)
    high = jnp.where(jnp.isinf(upper), near + reach, upper)
    far = jnp.where((near == high) | ((near > low) & (side < 0.5)), low, high)

    distance = log_fractions(log_key, lower) * (far - near)
    log_spread = jnp.where(role < 0.1, near, jnp.where(role < 0.9, near + distance, far - distance))
    uniform = (1 - position) * low + position * high
    vertex = jnp.where(side < 0.5, low, high)
    point = jnp.where(kind < 0.7, log_spread, jnp.where(kind < 0.85, uniform, vertex))
    return clip(point, lower, upper)
