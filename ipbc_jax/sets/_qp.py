"""Strictly convex quadratic programs over polyhedral sets."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._linalg.polyhedral import System, project_on_polyhedron
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_of
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._points import flatten
from ipbc_jax.sets._polyhedral import flat_form


@full_precision
def solve_qp(Q: jax.Array, c: Any, constraint: Set) -> Any:
    """The minimiser of y'Qy / 2 + c'y over the set, with the structure of `c`.

    Q acts on the flattened y. The result is NaN if Q is not positive definite or the set is empty.
    """
    flat = flat_form(constraint, c)
    linear, restore = flatten(c)
    Q = jnp.asarray(Q, linear.dtype)
    scale = scale_of(Q)
    # With Q = LL', this is a projection in the variable L'y.
    factor = jnp.linalg.cholesky(Q / scale)
    axes, whole = jnp.eye(linear.size, dtype=linear.dtype), jnp.full_like(linear, jnp.inf)
    system = System(
        jnp.concatenate([flat.A, -axes, axes]),
        jnp.concatenate([flat.b, -flat.lower, flat.upper]),
        jnp.pad(flat.system.is_equality, (0, 2 * linear.size)),
    ).normalized()
    system = system._replace(A=solve_triangular(factor, system.A.T, lower=True).T)
    target = -solve_triangular(factor, linear / scale, lower=True)
    nearest = project_on_polyhedron(target, system, -whole, whole)[0]
    y = solve_triangular(factor, nearest, lower=True, trans="T")
    # Rounding may leave an entry just outside its bounds.
    return restore(with_derivative_of(clip(y, flat.lower, flat.upper), y))
