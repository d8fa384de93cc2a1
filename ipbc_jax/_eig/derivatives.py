"""Derivatives of a sparse eigenvector, with its support held fixed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._driver.derivatives import with_derivatives
from ipbc_jax._eig.pipelines import from_balanced
from ipbc_jax._eig.quotient import Sparsity, quotient_block
from ipbc_jax._jax.complex_parts import joined, mixing_with_reals, split
from ipbc_jax._linalg.numerics import divide, length, real_product, squared
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._linalg.vectors import unit, with_derivative_of
from ipbc_jax._methods.optimality import FixedPoint
from ipbc_jax._problem.problem import Problem
from ipbc_jax.operators._pencil import Pencil
from ipbc_jax.penalties import L0, L1
from ipbc_jax.sets import Projection


def _onto_support(x: jax.Array, support: jax.Array) -> jax.Array:
    with mixing_with_reals(jnp.iscomplexobj(x)):
        return unit(jnp.where(support, x, 0.0))


def _equilibrated(pencil: Pencil, x: jax.Array, value: jax.Array) -> Pencil:
    """With a scale that also evens out A's negative diagonal, whose rounding would be magnified."""
    scale = 1.0 if pencil.scale is None else pencil.scale
    negative = jnp.maximum(-pencil.a_diagonal, 0.0)
    terms = divide(negative @ squared(x), pencil.b_diagonal @ squared(x))
    excess = divide(scale * negative * scale, jnp.fmax(jnp.abs(value), terms))
    factors = lax.rsqrt(jnp.maximum(jnp.where(jnp.isfinite(excess), excess, 0.0), 1.0))
    return pencil._replace(scale=scale * lax.stop_gradient(factors))


def differentiable(
    pencil: Pencil, sparsity: Sparsity, x: jax.Array, value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The solution and its value, unchanged, but differentiable in A, B and the penalty."""
    if sparsity.k is not None:
        support = top_k_indices((x != 0).astype(jnp.float32), sparsity.k)
        small = pencil.restricted(support)
        entries, value = differentiable(small, Sparsity(L0(0.0)), take(x, support), value)
        return with_derivative_of(
            x, jnp.zeros_like(x).at[support].set(entries, unique_indices=True)
        ), value

    penalty = sparsity.penalty
    # Only the l1 norm depends on the coordinates' units; otherwise take the best conditioned.
    if isinstance(penalty, L1):
        posed, z, block = pencil, x, quotient_block(pencil, sparsity)
    else:
        pencil = _equilibrated(pencil, x, value)
        posed, z = pencil.balanced(), unit(x / pencil.scale)
        block = quotient_block(posed, None)
    if isinstance(penalty, L0):
        block = block._replace(constraint=Projection(_onto_support, x != 0))

    # Any tau serves that is of the order of the curvature and outweighs the penalty.
    cost: Any = 0.0 if penalty is None else penalty.value(x)
    g = jnp.sum(real_product(z, posed.B._times(z)))
    # The Hessian is 2 (A - rho B) / g, so both matrices count, and B most where g is small.
    diagonals = jnp.abs(posed.a_diagonal) + (jnp.abs(value) + cost) * posed.b_diagonal
    tau = length(split(posed.A._times(z) / g)) + jnp.abs(value) + 2 * cost
    tau += jnp.sum(squared(z) * diagonals) / g
    tau = lax.stop_gradient(jnp.where(tau > 0, tau, 1.0))

    evidence: Any = [(jnp.asarray(True), FixedPoint([tau], jnp.asarray(True)))]
    z, moving = joined(with_derivatives(Problem(block), split(z), value, evidence))
    if isinstance(penalty, L0):
        moving = with_derivative_of(value, moving - cost)
    return with_derivative_of(x, z if posed is pencil else unit(from_balanced(pencil, z))), moving
