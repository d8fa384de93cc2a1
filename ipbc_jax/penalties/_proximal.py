"""Proximal maps of the l0 and l1 norms on flat vectors.

Each minimises cost * norm(y) + ||y - x||^2 / 2 over its set.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.knapsack import project_on_simplex
from ipbc_jax._linalg.numerics import divide
from ipbc_jax._linalg.vectors import clip, polar, scale_of, unit


def soft_threshold(x: jax.Array, cost: jax.Array) -> jax.Array:
    """l1 with no constraint."""
    return jnp.where(jnp.abs(x) < cost, 0.0, x - jnp.sign(x) * cost)


def hard_threshold(x: jax.Array, cost: jax.Array) -> jax.Array:
    """l0 with no constraint."""
    return jnp.where(jnp.abs(x) < jnp.sqrt(2 * cost), 0.0, x)


def l0_on_box(x: jax.Array, cost: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Each entry is clipped, or zero if that is allowed and cheaper."""
    y = clip(x, lower, upper)
    root_of_gain = jnp.sqrt(jnp.abs(y)) * jnp.sqrt(jnp.abs(x - y / 2))
    return jnp.where(
        (lower <= 0) & (upper >= 0) & (y != 0) & (root_of_gain < jnp.sqrt(cost)), 0.0, y
    )


def _is_first_peak(sizes: jax.Array) -> jax.Array:
    return jnp.arange(sizes.size) == jnp.argmax(sizes)


def l1_on_sphere(x: jax.Array, cost: jax.Array) -> jax.Array:
    """On the unit sphere: shrink and normalise, or keep the largest entry if none survives."""
    length, direction = polar(soft_threshold(x, cost))
    axis = jnp.where(_is_first_peak(jnp.abs(x)), jnp.where(x < 0, -1.0, jnp.ones_like(x)), 0.0)
    return jnp.where(length == 0, axis, direction)


def _best_support(sizes: jax.Array, cost: jax.Array) -> jax.Array:
    """The support that maximises ||sizes on it|| - cost * its count, found without a sort.

    An entry is worth keeping if it passes a threshold that rises with the squares kept before it.
    So the cut lies between any pivot and the threshold that the entries above that pivot set.
    """

    def squares_above(pivot: jax.Array) -> jax.Array:
        return jnp.sum(jnp.where(sizes > pivot, sizes**2, 0.0))

    def threshold(squares: jax.Array) -> jax.Array:
        return jnp.sqrt(cost) * jnp.sqrt(cost + 2 * jnp.sqrt(squares))

    def narrow(undecided: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        least, most = undecided
        middle = (least + most) / 2
        pivot = jnp.where(middle < most, jnp.maximum(middle, least), least)
        level = threshold(squares_above(pivot))
        low, high = jnp.fmin(pivot, level), jnp.fmax(pivot, level)
        return (
            jnp.maximum(least, jnp.min(jnp.where(sizes > low, sizes, jnp.inf))),
            jnp.minimum(most, jnp.max(jnp.where(sizes <= high, sizes, -1.0))),
        )

    least, most = while_loop(lambda u: u[0] < u[1], narrow, (jnp.min(sizes), jnp.max(sizes)))
    # What is still undecided is one group of equal entries, taken in the order of their indices.
    tied = (sizes >= least) & (sizes <= most)
    earlier = jnp.cumsum(tied, dtype=sizes.dtype) - 1
    return (sizes > most) | (tied & (sizes > threshold(squares_above(most) + earlier * most**2)))


def l0_on_sphere(x: jax.Array, cost: jax.Array) -> jax.Array:
    """On the unit sphere: keep the largest entries while each adds more length than it costs."""
    scale = scale_of(x)
    sizes, cost = lax.stop_gradient((jnp.abs(x) / scale, cost / scale))
    return unit(jnp.where(_best_support(sizes, cost) | _is_first_peak(sizes) | (cost == 0), x, 0.0))


def _leading(order: jax.Array, count: jax.Array) -> jax.Array:
    """A mask of the first `count` indices in `order`."""
    return jnp.zeros(order.size, bool).at[order].set(jnp.arange(order.size) < count)


def l0_support_in_ball(x: jax.Array, cost: jax.Array, radius: jax.Array) -> jax.Array:
    """A mask of the entries to keep before projecting onto a ball around the origin."""
    scale = scale_of(x)
    order = jnp.argsort(-jnp.abs(x))
    lengths = jnp.sqrt(jnp.cumsum((x[order] / scale) ** 2))
    reached = jnp.minimum(lengths * scale, radius)
    # In units of scale * reached[-1], so that no product overflows.
    gains = divide(reached, reached[-1]) * (lengths - reached / scale / 2)
    penalty = divide(cost / scale, reached[-1])
    net_gains = gains - penalty * jnp.arange(1, x.size + 1, dtype=x.dtype)
    return _leading(order, jnp.where(jnp.max(net_gains) > 0, jnp.argmax(net_gains) + 1, 0)) | (
        cost == 0
    )


def l0_on_simplex(x: jax.Array, cost: jax.Array, total: jax.Array) -> jax.Array:
    """Project the best number of largest entries onto the simplex."""
    order = jnp.argsort(-x)
    ranked = divide(x[order] - jnp.max(x), total)
    counts = jnp.arange(1, x.size + 1, dtype=x.dtype)
    levels = (jnp.cumsum(ranked) - 1) / counts
    penalty = divide(divide(cost, total), total)
    losses = (counts * levels**2 - jnp.cumsum(ranked**2)) / 2 + penalty * counts
    count = jnp.argmin(jnp.where(ranked > levels, losses, jnp.inf)) + 1
    return project_on_simplex(jnp.where(_leading(order, count) | (cost == 0), x, -jnp.inf), total)
