"""The projection onto a box with one linear budget: a continuous quadratic knapsack.

The answer is clip(x - price * weights) at the least price that meets the budget. It is linear
in the price between the knots, where an entry leaves one bound or reaches the other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import divide
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_of

# Up to this many knots, trying them all beats a sort and a loop.
_FEW_KNOTS = 49


def bracket(
    knots: jax.Array, overspends: Callable[[jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The last knot that overspends (0 if none) and the first that does not (inf if none)."""
    if knots.size <= _FEW_KNOTS:
        over = jax.vmap(overspends)(knots)
    else:
        knots = jnp.sort(knots)

        def advance(count: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
            further = jnp.minimum(count + stride, knots.size)
            return jnp.where(overspends(knots[further - 1]), further, count), None

        strides = jnp.array([2**i for i in reversed(range(knots.size.bit_length()))], jnp.int32)
        count, _ = scan(advance, jnp.int32(0), strides)
        over = jnp.arange(knots.size, dtype=jnp.int32) < count
    return jnp.max(jnp.where(over, knots, 0.0)), jnp.min(jnp.where(over, jnp.inf, knots))


def _meet_budget(
    point: jax.Array, free: jax.Array, weights: jax.Array, budget: jax.Array
) -> jax.Array:
    """The nearest point that spends the budget exactly, moving only the free entries."""
    normal = jnp.where(free, weights, 0.0)
    scale = scale_of(normal)
    normal = normal / scale
    excess = jnp.where(jnp.any(free), jnp.sum(weights * point) - budget, 0.0)
    return point - normal * divide(excess / scale, jnp.sum(normal**2))


def _solve(
    x: jax.Array, lower: jax.Array, upper: jax.Array, weights: jax.Array, budget: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The projection, which entries the budget moves, and x less the price of each entry."""
    costly, cheap = jnp.where(weights > 0, upper, lower), jnp.where(weights > 0, lower, upper)
    leaves = jnp.where(weights == 0, -jnp.inf, (x - costly) / weights)
    arrives = jnp.where(weights == 0, jnp.inf, (x - cheap) / weights)

    def point_at(price: jax.Array) -> jax.Array:
        # Comparing prices keeps entries exactly on their bounds, however large x is.
        between = jnp.where(price <= leaves, costly, clip(x - price * weights, lower, upper))
        return jnp.where(price >= arrives, cheap, between)

    knots = jnp.concatenate([jnp.zeros(1, x.dtype), leaves, arrives])
    knots = jnp.where((knots > 0) & (knots < jnp.inf), knots, 0.0)
    low, high = bracket(knots, lambda price: jnp.sum(weights * point_at(price)) > budget)
    bracketed = high < jnp.inf
    over, within = point_at(low), point_at(jnp.where(bracketed, high, low))

    # Interpolating from the feasible end avoids x - price * weights, which cancels for large x.
    saving = jnp.sum(weights * (over - within))
    gradient = divide(over - within, saving)
    slack = jnp.where(saving > 0, budget - jnp.sum(weights * within), 0.0)
    point = within + slack * gradient

    # Past the last knot only entries without a cheap bound still move.
    unbounded = ~bracketed & (weights != 0) & jnp.isinf(cheap)
    free = jnp.where(bracketed, over != within, unbounded)
    point = _meet_budget(_meet_budget(point, unbounded, weights, budget), free, weights, budget)
    return (
        clip(point, lower, upper),
        free,
        x - (low + jnp.where(bracketed, high, low)) / 2 * weights,
    )


@jax.jit
def project_within_budget(
    x: jax.Array, lower: jax.Array, upper: jax.Array, weights: jax.Array, budget: jax.Array
) -> jax.Array:
    """The nearest point of {y : lower <= y <= upper, weights'y <= budget}."""
    scale = scale_of(weights)
    weights, budget = weights / scale, budget / scale
    point, free, pushed = _solve(*lax.stop_gradient((x, lower, upper, weights, budget)))
    at_lower = (point <= lower) & ((point < upper) | (pushed <= lower))
    held = jnp.where(at_lower, lower, jnp.where(point >= upper, upper, x))
    return with_derivative_of(point, _meet_budget(jnp.where(free, x, held), free, weights, budget))
