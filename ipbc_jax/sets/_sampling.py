"""Random starts that cover both ends of a wide range."""

import jax
import jax.numpy as jnp
from jax import lax, random

from ipbc_jax._linalg.numerics import noise
from ipbc_jax._linalg.vectors import clip, scale_of

_DECADES = 5.0


def draw(
    key: jax.Array, like: jax.Array, numbers: int, vectors: int
) -> tuple[jax.Array, jax.Array]:
    """Uniform numbers in (0, 1), and vectors of them, from one call: each is slow to compile."""
    eps = float(jnp.finfo(like.dtype).eps)
    values = random.uniform(key, (numbers + vectors * like.size,), like.dtype, eps, 1 - eps)
    return values[:numbers], values[numbers:].reshape(vectors, like.size)


def to_log_spread(uniform: jax.Array) -> jax.Array:
    """Numbers below 1 whose logarithms are uniform."""
    return 10.0 ** (-_DECADES * uniform)


def to_normal(uniform: jax.Array) -> jax.Array:
    """Standard normal numbers."""
    return 2**0.5 * lax.erf_inv(2 * uniform - 1)


def sample_space(key: jax.Array, like: jax.Array) -> jax.Array:
    """A normal vector from a hundredth to a hundred times the size of `like`, mostly near it."""
    (up, down), (direction,) = draw(key, like, 2, 1)
    return scale_of(like) * 100.0 ** (up - down) * to_normal(direction)


def sample_box(key: jax.Array, lower: jax.Array, upper: jax.Array, scale: jax.Array) -> jax.Array:
    """A log-spread point, a uniform point or a vertex. `scale` stands in for infinite bounds."""
    (kind, exponent), (position, side, role) = draw(key, lower, 2, 3)
    near = clip(jnp.zeros_like(lower), lower, upper)
    reach = jnp.maximum(scale, jnp.abs(near)) * 100.0**exponent
    low = jnp.where(jnp.isinf(lower), near - reach, lower)
    high = jnp.where(jnp.isinf(upper), near + reach, upper)
    far = jnp.where((near == high) | ((near > low) & (side < 0.5)), low, high)

    distance = to_log_spread(position) * (far - near)
    off_bound = jnp.where(role < 0.97, near + distance, far - distance)
    # Optima often switch several entries off, and a local method rarely finds which.
    log_spread = jnp.where(role < 0.35, near, off_bound)
    uniform = (1 - position) * low + position * high
    vertex = jnp.where(side < 0.5, low, high)
    point = jnp.where(kind < 0.7, log_spread, jnp.where(kind < 0.85, uniform, vertex))
    return clip(point, lower, upper)


def sample_corner(
    seed: jax.Array,
    lead: jax.Array,
    is_alone: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    scale: jax.Array,
) -> jax.Array:
    """Most entries off, at their value nearest zero; the rest share one fraction of their range."""
    size = lower.size
    places = jnp.arange(size, dtype=jnp.int32)
    numbers = noise(seed, jnp.arange(2 * size + 2, dtype=jnp.int32), lower.dtype)
    role, side, (count, level) = jnp.split(numbers, [size, 2 * size])
    near = clip(jnp.zeros_like(lower), lower, upper)
    far = jnp.where((near == upper) | ((near > lower) & (side < 0.5)), lower, upper)
    far = jnp.where(jnp.isinf(far), near + jnp.sign(far) * jnp.maximum(scale, jnp.abs(near)), far)
    is_on = (places == lead) | (~is_alone & (role < float(size) ** (count - 1)))
    partly = near + to_log_spread(0.8 * (2 * level - 1)) * (far - near)
    return jnp.where(
        is_on, jnp.where(is_alone | (level < 0.5), far, clip(partly, lower, upper)), near
    )
