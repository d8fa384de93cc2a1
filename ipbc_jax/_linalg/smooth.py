"""Smooth stand-ins for maxima and sorting. Each errs by about its width, along the last axis."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import where

_NEWTON_STEPS = 10


def _corner(margin: jax.Array) -> jax.Array:
    """What a hyperbola adds to max(margin, 0). It bends even far away, as Newton's method needs."""
    return 1 / (2 * (jnp.sqrt(margin**2 + 1) + where(margin > 0, margin, -margin)))


def _lean(margin: jax.Array) -> jax.Array:
    """The slope of that hyperbola."""
    return (1 + margin * lax.rsqrt(margin**2 + 1)) / 2


@jax.custom_jvp
def smooth_maximum(a: jax.Array, b: jax.Array, width: jax.Array) -> jax.Array:
    """Entry by entry. The width has no derivative."""
    # Inside a loop JAX may differentiate this formula itself, so both parts take one side at a tie.
    margin = _margin(a, b, width)
    return where((margin > 0) & ~jnp.isnan(b), a, b) + width * _corner(margin)


@smooth_maximum.defjvp
def _maximum_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    lean = _lean(_margin(*primals))
    return smooth_maximum(*primals), lean * tangents[0] + (1 - lean) * tangents[1]


def _margin(a: jax.Array, b: jax.Array, width: jax.Array) -> jax.Array:
    """a - b in widths, kept where its square is finite."""
    margin, most = (a - b) / width, float(jnp.finfo(a.dtype).max) ** 0.25
    return where(jnp.abs(margin) < most, margin, where(b > a, -most, most).astype(a.dtype))


def smooth_running_maximum(values: jax.Array, width: jax.Array) -> jax.Array:
    """Along short runs side by side, and then across their ends, so that few steps are in turn."""

    def running(entries: jax.Array, width: jax.Array) -> jax.Array:
        def include(best: jax.Array, entry: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (smooth_maximum(best, entry, width),) * 2

        entries = jnp.moveaxis(entries, -1, 0)
        return jnp.moveaxis(scan(include, jnp.full_like(entries[0], -jnp.inf), entries)[1], 0, -1)

    *kept, size = values.shape
    side = math.isqrt(size - 1) + 1
    padding = [(0, 0)] * len(kept) + [(0, side**2 - size)]
    within = running(
        jnp.pad(values, padding, constant_values=-jnp.inf).reshape(*kept, side, side), width
    )
    ends = jnp.concatenate([jnp.full_like(width, -jnp.inf), within[..., :-1, -1]], axis=-1)
    whole = smooth_maximum(running(ends, width[..., 0])[..., None], within, width[..., None])
    return whole.reshape(*kept, -1)[..., :size]


def smooth_largest(values: jax.Array, width: jax.Array) -> jax.Array:
    """The last axis is kept, with length 1."""
    fixed, last = lax.stop_gradient(values), values.ndim - 1
    is_top = (
        lax.broadcasted_iota(jnp.int32, values.shape, last)
        == lax.argmax(fixed, last, jnp.int32)[..., None]
    )
    first, second = (
        jnp.max(each, axis=-1, keepdims=True) for each in (fixed, where(is_top, -jnp.inf, fixed))
    )
    return _sum_of_largest(values, jnp.ones_like(first), second, first, width)


def smooth_sorted(falling: jax.Array, counts: jax.Array, width: jax.Array) -> jax.Array:
    """Sorted values, changed so that the sums of the first `counts` of them are smooth."""
    places = lax.broadcasted_iota(jnp.int32, falling.shape, falling.ndim - 1)
    result = falling
    for count in jnp.split(counts, counts.shape[-1], axis=-1):
        above, below = (
            jnp.take_along_axis(lax.stop_gradient(falling), i, -1) for i in (count - 1, count)
        )
        excess = _sum_of_largest(falling, count.astype(falling.dtype), below, above, width)
        excess -= jnp.sum(where(places < count, falling, 0.0), axis=-1, keepdims=True)
        result += where(places == count - 1, excess, 0.0) - where(places == count, excess, 0.0)
    return result


def _sum_of_largest(
    values: jax.Array, count: jax.Array, below: jax.Array, above: jax.Array, width: jax.Array
) -> jax.Array:
    """The least, over t, of count t + sum(max(values - t, 0)). Unsmoothed, t lies in the range."""
    # Across a wide gap, any t will do.
    fixed, below = lax.stop_gradient(values), jnp.maximum(below, above - 1e4 * width)

    def narrow(carry: Any, _: None) -> tuple[Any, None]:
        t, low, high = carry
        surplus, bend = _surplus_and_bend(fixed, count, t, width)
        low, high = where(surplus >= 0, t, low), where(surplus <= 0, t, high)
        newton = t + width * surplus / bend
        return (
            where((newton >= low) & (newton <= high), newton, (low + high) / 2),
            low,
            high,
        ), None

    reach = width * values.shape[-1] ** 0.5
    start = (above + below) / 2, below - reach, above + reach
    return _at_threshold(values, count, scan(narrow, start, length=_NEWTON_STEPS)[0][0], width)


def _surplus_and_bend(
    values: jax.Array, count: jax.Array, t: jax.Array, width: jax.Array
) -> tuple[jax.Array, jax.Array]:
    margin = _margin(values, t, width)
    total, bend = (
        jnp.sum(each, axis=-1, keepdims=True)
        for each in (_lean(margin), lax.rsqrt(margin**2 + 1) ** 3 / 2)
    )
    return total - count, lax.stop_gradient(bend) + jnp.finfo(bend.dtype).eps


@jax.custom_jvp
def _at_threshold(values: jax.Array, count: jax.Array, t: jax.Array, width: jax.Array) -> jax.Array:
    above = jnp.maximum(values - t, 0.0) + width * _corner(_margin(values, t, width))
    return count * t + jnp.sum(above, axis=-1, keepdims=True)


@_at_threshold.defjvp
def _at_threshold_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    values, _, t, width = primals
    # A last Newton step, with its derivative, makes the second derivatives right.
    surplus, bend = _surplus_and_bend(*primals)
    lean = _lean(_margin(values, t, width) - surplus / bend)
    return _at_threshold(*primals), jnp.sum(lean * tangents[0], axis=-1, keepdims=True)
