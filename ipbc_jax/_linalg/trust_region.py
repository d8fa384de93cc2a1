"""The global maximum of a quadratic on the unit sphere.

This is the trust-region subproblem on its boundary, solved by Newton's method on the secular
equation (More and Sorensen, 1983; Nocedal and Wright, section 4.3).
"""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import divide, full_precision
from ipbc_jax._linalg.vectors import scale_of, unit, with_derivative_of

_MAX_NEWTON_STEPS = 100


def _newton_step(shift: jax.Array, gaps: jax.Array, g: jax.Array) -> jax.Array:
    """Newton's step on 1 / ||g / (shift + gaps)|| = 1, which never overshoots from below."""
    squares = divide(g, shift + gaps) ** 2
    total = jnp.sum(squares)
    length = jnp.sqrt(jnp.where(total > 0, total, 1.0))
    return divide((length - 1) * total, jnp.sum(divide(squares, shift + gaps)))


def _solve_secular_equation(gaps: jax.Array, g: jax.Array) -> jax.Array:
    """The least shift >= 0 at which ||g / (shift + gaps)|| <= 1."""
    eps = float(jnp.finfo(gaps.dtype).eps)

    def advance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        shift, _, count = carry
        step = jnp.maximum(_newton_step(shift, gaps, g), 0.0)
        return shift + step, step > eps * shift, count + 1

    below = jnp.max(jnp.abs(g) - gaps, initial=0.0)
    start: tuple[jax.Array, ...] = (below, jnp.asarray(True), jnp.int32(0))
    return while_loop(lambda c: c[1] & (c[2] < _MAX_NEWTON_STEPS), advance, start)[0]


@full_precision
def maximize_on_sphere(
    eigenvalues: jax.Array, eigenvectors: jax.Array, linear: jax.Array
) -> jax.Array:
    """The unit x that maximises x'Qx + linear'x, given the eigenpairs of Q in any order.

    In the eigenbasis x = g / (shift + gaps), where the gaps are measured from the top eigenvalue
    and g is half the linear term. Solving for the shift, not the multiplier, keeps the near-hard
    case accurate.
    """
    top = jnp.argmax(eigenvalues)
    gaps, g = eigenvalues[top] - eigenvalues, linear @ eigenvectors / 2
    scale = scale_of(jnp.concatenate([gaps, g]))
    gaps, g = gaps / scale, g / scale
    # A component of g this small cannot change the value, and dividing by it could overflow.
    negligible = jnp.abs(g) < float(jnp.finfo(g.dtype).eps) ** 2
    g = with_derivative_of(jnp.where(negligible, 0.0, g), g)

    shift = _solve_secular_equation(*lax.stop_gradient((gaps, g)))
    is_hard = shift == 0
    shift = with_derivative_of(shift, jnp.where(is_hard, 0.0, _newton_step(shift, gaps, g)))
    x = divide(g, shift + gaps)

    # In the hard case the top eigenvector makes up the missing length.
    missing = 1 - jnp.sum(x**2)
    is_short = is_hard & (missing > 0)
    x = x.at[top].add(jnp.where(is_short, jnp.sqrt(jnp.where(is_short, missing, 1.0)), 0.0))
    return jnp.where(jnp.isnan(jnp.sum(gaps + g)), jnp.nan, unit(eigenvectors @ x))
