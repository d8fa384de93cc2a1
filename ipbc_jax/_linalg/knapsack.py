"""Projections onto bounds and one linear constraint: the continuous quadratic knapsack problem.

    minimise ||y - x||^2  subject to  a'y <= b (or = b),  lower <= y <= upper

The answer is y = clip(x - multiplier * a). So a'y is piecewise linear in the multiplier, with a
breakpoint wherever an entry leaves one bound or reaches the other. A search over the breakpoints
brackets the multiplier (Helgason, Kennington and Lall, 1980).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.backend import is_slow_to_compile_sort
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import divide, where
from ipbc_jax._linalg.top_k import ordered_bits
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_from

# Up to this many breakpoints, trying them all beats a sort and a loop.
_FEW_BREAKPOINTS = 49


def bracket(
    breakpoints: jax.Array, is_below_root: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The last breakpoint below the root (0 if none), and the first that is not (inf if none)."""
    size = breakpoints.size
    if size <= _FEW_BREAKPOINTS:
        below = jax.vmap(is_below_root)(breakpoints)
    elif is_slow_to_compile_sort(breakpoints):
        below = _below_root(breakpoints, is_below_root)
    else:
        breakpoints = jnp.sort(breakpoints)

        def bisect(count: jax.Array, width: jax.Array) -> tuple[jax.Array, None]:
            further = jnp.minimum(count + width, size)
            return where(is_below_root(breakpoints[further - 1]), further, count), None

        widths = jnp.array([2**i for i in reversed(range(size.bit_length()))], jnp.int32)
        count, _ = scan(bisect, jnp.int32(0), widths)
        below = jnp.arange(size, dtype=jnp.int32) < count
    return jnp.max(where(below, breakpoints, 0.0)), jnp.min(where(below, jnp.inf, breakpoints))


def _below_root(
    breakpoints: jax.Array, is_below_root: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Which are, by bisection over the bits of a float32, which needs no sort."""
    keys, limits = ordered_bits(breakpoints), jnp.iinfo(jnp.int32)

    def bisect(ends: tuple, _: None) -> tuple[tuple, None]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        last = jnp.max(where(keys <= middle, breakpoints, -jnp.inf))
        is_below = ~jnp.any(keys <= middle) | is_below_root(last)
        return (where(is_below, middle, low), where(is_below, high, middle)), None

    return keys <= scan(bisect, (jnp.int32(limits.min), jnp.int32(limits.max)), length=32)[0][0]


def _onto_hyperplane(y: jax.Array, is_free: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """The nearest point with a'y = b, moving only the free entries."""
    normal = where(is_free, a, 0.0)
    scale = scale_of(normal)
    normal = normal / scale
    excess = where(jnp.any(is_free), jnp.sum(a * y) - b, 0.0)
    return y - normal * divide(excess / scale, jnp.sum(normal**2))


def _solve(
    x: jax.Array, lower: jax.Array, upper: jax.Array, a: jax.Array, b: jax.Array, is_equality: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The projection, which entries the constraint moves, and x - multiplier * a."""
    if is_equality:  # it acts as the inequality that the nearest point of the box violates
        is_short = jnp.sum(a * clip(x, lower, upper)) < b
        a, b = where(is_short, -a, a), where(is_short, -b, b)
    is_positive, is_zero = a > 0, a == 0
    first, last = where(is_positive, upper, lower), where(is_positive, lower, upper)
    leaves = where(is_zero, -jnp.inf, (x - first) / a)
    arrives = where(is_zero, jnp.inf, (x - last) / a)

    def point_at(multiplier: jax.Array) -> jax.Array:
        # Comparing multipliers keeps entries exactly on their bounds, however large x is.
        between = where(multiplier <= leaves, first, clip(x - multiplier * a, lower, upper))
        return where(multiplier >= arrives, last, between)

    breakpoints = jnp.concatenate([jnp.zeros(1, x.dtype), leaves, arrives])
    breakpoints = where((breakpoints > 0) & (breakpoints < jnp.inf), breakpoints, 0.0)
    low, high = bracket(breakpoints, lambda multiplier: jnp.sum(a * point_at(multiplier)) > b)
    is_bracketed = high < jnp.inf
    high = where(is_bracketed, high, low)
    outside, inside = point_at(low), point_at(high)

    # Interpolating from the nearer end avoids the cancellation in x - multiplier * a.
    excess, slack = jnp.sum(a * outside) - b, b - jnp.sum(a * inside)
    share = divide(where(excess < slack, -excess, slack), excess + slack)
    y = where(excess < slack, outside, inside) + share * (outside - inside)

    # Past the last breakpoint, only entries with no bound ahead of them still move.
    is_unbounded = ~is_bracketed & ~is_zero & jnp.isinf(last)
    is_free = where(is_bracketed, outside != inside, is_unbounded)
    if is_equality:  # it is active even where its multiplier is zero
        is_free |= (lower < y) & (y < upper) & ~is_zero
    y = _onto_hyperplane(_onto_hyperplane(y, is_unbounded, a, b), is_free, a, b)
    if is_equality:  # at a degenerate vertex, the entry that is nearest to leaving its bound
        distances = jnp.minimum(jnp.abs(leaves - low), jnp.abs(arrives - low))
        distances = where(lower < upper, distances, jnp.inf)
        is_nearest = jnp.arange(x.size, dtype=jnp.int32) == lax.argmin(distances, 0, jnp.int32)
        is_free |= ~jnp.any(is_free) & is_nearest & (distances < jnp.inf)
    return clip(y, lower, upper), is_free, x - (low + high) / 2 * a


def _on_active_set(solution: tuple[jax.Array, ...], *data: jax.Array) -> jax.Array:
    """The projection as a smooth function of the data, with the active set held fixed."""
    (y, is_free, unclipped), (x, lower, upper, a, b) = solution, data
    at_lower = (y <= lower) & ((y < upper) | (unclipped <= lower))
    fixed = where(at_lower, lower, where(y >= upper, upper, x))
    return _onto_hyperplane(where(is_free, x, fixed), is_free, a, b)


@functools.partial(jax.jit, static_argnames="is_equality")
def project_on_knapsack(
    x: jax.Array, lower: jax.Array, upper: jax.Array, a: jax.Array, b: jax.Array, is_equality: bool
) -> jax.Array:
    """The nearest y between the bounds with a'y <= b, or with a'y = b."""
    scale = scale_of(a)
    data = x, lower, upper, a / scale, b / scale
    solution = _solve(*lax.stop_gradient(data), is_equality)
    return with_derivative_from(_on_active_set, solution[0], solution, *data)


def project_on_simplex(x: jax.Array, total: jax.Array) -> jax.Array:
    """max(x - multiplier, 0) with this total, by one sort (Held, Wolfe and Crowder, 1974)."""
    # Shifting changes nothing exactly, and keeps the total from being lost beside large entries.
    shifted = x - lax.stop_gradient(jnp.max(x))
    gaps = -lax.stop_gradient(shifted)
    if is_slow_to_compile_sort(gaps):
        is_kept = _below_root(gaps, lambda gap: jnp.sum(jnp.maximum(gap - gaps, 0)) < total)
        is_zero = ~is_kept & (shifted < 0)
    else:
        counts = jnp.arange(1, x.size + 1, dtype=x.dtype)
        multiplier = jnp.max((jnp.cumsum(-jnp.sort(gaps)) - total) / counts)
        is_zero = (shifted <= multiplier) & (shifted < 0)
    count = jnp.sum(~is_zero, dtype=x.dtype)

    def with_total(y: jax.Array) -> jax.Array:
        return where(is_zero, 0.0, y - (jnp.sum(y) - total) / count)

    # The second pass removes the first one's rounding, which adds up over a long support.
    y = with_total(with_total(where(is_zero, 0.0, shifted)))
    return where(y < 0, 0.0, y)
