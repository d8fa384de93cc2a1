"""The global maximum of a quadratic on the unit sphere."""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import divide, full_precision
from ipbc_jax._linalg.vectors import scale_of, unit, with_derivative_of

_MAX_NEWTON_STEPS = 100


def _newton_step(shift: jax.Array, gaps: jax.Array, pull: jax.Array) -> jax.Array:
    """Newton's step on 1 / ||pull / (shift + gaps)|| = 1, which never overshoots from below."""
    squares = divide(pull, shift + gaps) ** 2
    total = jnp.sum(squares)
    length = jnp.sqrt(jnp.where(total > 0, total, 1.0))
    return divide((length - 1) * total, jnp.sum(divide(squares, shift + gaps)))


def _solve_secular_equation(gaps: jax.Array, pull: jax.Array) -> jax.Array:
    """The least shift >= 0 at which ||pull / (shift + gaps)|| <= 1."""
    eps = float(jnp.finfo(gaps.dtype).eps)

    def advance(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        shift, _, count = carry
        step = jnp.maximum(_newton_step(shift, gaps, pull), 0.0)
        return shift + step, step > eps * shift, count + 1

    below = jnp.max(jnp.abs(pull) - gaps, initial=0.0)
    start: tuple[jax.Array, ...] = (below, jnp.asarray(True), jnp.int32(0))
    return while_loop(lambda c: c[1] & (c[2] < _MAX_NEWTON_STEPS), advance, start)[0]


@full_precision
def maximize_on_sphere(
    eigenvalues: jax.Array, eigenvectors: jax.Array, linear: jax.Array
) -> jax.Array:
    """The unit x that maximises x'Qx + linear'x, given the eigenpairs of Q in any order.

    In the eigenbasis x = pull / (shift + gaps), where the gaps are measured from the top
    eigenvalue. Solving for the shift, not the multiplier, keeps the near-hard case accurate.
    """
    top = jnp.argmax(eigenvalues)
    gaps, pull = eigenvalues[top] - eigenvalues, linear @ eigenvectors / 2
    scale = scale_of(jnp.concatenate([gaps, pull]))
    gaps, pull = gaps / scale, pull / scale
    # A pull this weak cannot change the value, and dividing by it could overflow.
    negligible = jnp.abs(pull) < float(jnp.finfo(pull.dtype).eps) ** 2
    pull = with_derivative_of(jnp.where(negligible, 0.0, pull), pull)

    shift = _solve_secular_equation(*lax.stop_gradient((gaps, pull)))
    is_hard = shift == 0
    shift = with_derivative_of(shift, jnp.where(is_hard, 0.0, _newton_step(shift, gaps, pull)))
    x = divide(pull, shift + gaps)

    # In the hard case the top eigenvector makes up the missing length.
    missing = 1 - jnp.sum(x**2)
    is_short = is_hard & (missing > 0)
    x = x.at[top].add(jnp.where(is_short, jnp.sqrt(jnp.where(is_short, missing, 1.0)), 0.0))
    return jnp.where(jnp.isnan(jnp.sum(gaps + pull)), jnp.nan, unit(eigenvectors @ x))
