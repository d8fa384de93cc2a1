"""Strictly convex quadratic programs over polyhedral sets."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._linalg.polyhedral import System, project_on_polyhedron
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_of
from ipbc_jax.sets._base import Set, Unconstrained
from ipbc_jax.sets._box import Box
from ipbc_jax.sets._budget_box import BudgetBox
from ipbc_jax.sets._points import flatten, scalar
from ipbc_jax.sets._polyhedron import Polyhedron
from ipbc_jax.sets._simplex import Simplex


def check_polyhedral(constraint: Set, name: str = "constraint") -> None:
    """Refuse a set that `solve_qp` cannot handle."""
    if not isinstance(constraint, Polyhedron | Box | BudgetBox | Simplex | Unconstrained):
        raise TypeError(
            f"{name} must be polyhedral, got {type(constraint).__name__}. "
            "Use a Polyhedron, Box, BudgetBox or Simplex."
        )


def as_polyhedron(constraint: Set, like: Any) -> Polyhedron:
    check_polyhedral(constraint)
    space = Polyhedron()
    if isinstance(constraint, Box):
        return space._replace(lower=constraint.lower, upper=constraint.upper)
    if isinstance(constraint, BudgetBox):
        _, _, weights, budget = constraint._laid_out(like)
        bounds = {"lower": constraint.lower, "upper": constraint.upper}
        return space._replace(A_ub=weights[None, :], b_ub=budget, **bounds)
    if isinstance(constraint, Simplex):
        ones = jnp.ones_like(flatten(like)[0])
        total = scalar(constraint.total, "total", ones.dtype)
        return space._replace(A_eq=ones[None, :], b_eq=total, lower=0.0)
    return constraint if isinstance(constraint, Polyhedron) else space


@full_precision
def solve_qp(Q: jax.Array, c: Any, constraint: Set) -> Any:
    """The minimiser of y'Qy / 2 + c'y over the set, with the structure of `c`.

    Q acts on the flattened y. The result is NaN if Q is not positive definite or the set is empty.
    """
    polyhedron = as_polyhedron(constraint, c)
    linear, restore = flatten(c)
    Q = jnp.asarray(Q, linear.dtype)
    scale = scale_of(Q)
    # With Q = LL', this is a projection in the variable L'y.
    factor = jnp.linalg.cholesky(Q / scale)
    (normals, limits, is_equality), (lower, upper) = (
        polyhedron._all_rows(c),
        polyhedron._box._laid_out(c),
    )
    axes, whole = jnp.eye(linear.size, dtype=linear.dtype), jnp.full_like(linear, jnp.inf)
    rows = System(
        jnp.concatenate([normals, -axes, axes]),
        jnp.concatenate([limits, -lower, upper]),
        jnp.pad(is_equality, (0, 2 * linear.size)),
    ).normalized()
    rows = rows._replace(normals=solve_triangular(factor, rows.normals.T, lower=True).T)
    target = -solve_triangular(factor, linear / scale, lower=True)
    nearest = project_on_polyhedron(target, rows, -whole, whole)[0]
    y = solve_triangular(factor, nearest, lower=True, trans="T")
    # Rounding may leave an entry just outside its bounds.
    return restore(with_derivative_of(clip(y, lower, upper), y))
