"""Feasible sets with exact, differentiable Euclidean projections."""

from ipbc_jax.sets._base import Set
from ipbc_jax.sets._binary import Binary
from ipbc_jax.sets._box import Box
from ipbc_jax.sets._budget_box import BudgetBox
from ipbc_jax.sets._polyhedron import Polyhedron
from ipbc_jax.sets._projection import Projection
from ipbc_jax.sets._round import Ball, Sphere
from ipbc_jax.sets._simplex import Simplex
from ipbc_jax.sets._sparse import Sparse, SparseSphere
from ipbc_jax.sets._stiefel import Stiefel
from ipbc_jax.sets._unit_modulus import UnitModulus

__all__ = [
    "Ball",
    "Binary",
    "Box",
    "BudgetBox",
    "Polyhedron",
    "Projection",
    "Set",
    "Simplex",
    "Sparse",
    "SparseSphere",
    "Sphere",
    "Stiefel",
    "UnitModulus",
]
