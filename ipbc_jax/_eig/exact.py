"""The exact solve on a support."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._linalg.leading import leading_eigenvector
from ipbc_jax._linalg.numerics import conj, real_product, reduce_together, squared, where
from ipbc_jax._status import Status, first_of
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil


class Support(NamedTuple):
    """A fixed number of slots, each naming a different coordinate. The first `used` count."""

    indices: jax.Array
    used: jax.Array

    @property
    def active(self) -> jax.Array:
        return jnp.arange(self.indices.size, dtype=jnp.int32) < self.used


class Fit(NamedTuple):
    """The best vector on a support, in coordinates that give B a unit diagonal."""

    x: jax.Array  # a value for each slot, with x'Bx = 1
    rho: jax.Array
    per_gamma: jax.Array  # gamma is the size of rho, or of A's entries if that is larger
    whiten: Any  # the inverse of B's Cholesky factor; None for the identity
    residual: jax.Array
    status: Status

    @property
    def height(self) -> jax.Array:
        return self.rho * self.per_gamma


def noise_floor(count: Any, dtype: Any) -> jax.Array:
    """What rounding can add to an eigenvalue of a matrix with a unit diagonal."""
    return jnp.finfo(dtype).eps * (4 + jnp.asarray(count, dtype) / 4)


def fit_support(pencil: Pencil, support: Support) -> Fit:
    """The top eigenpair of a balanced pencil on a support."""
    dtype, active = pencil.promise.dtype, support.active
    eye, ridge = jnp.eye(active.size, dtype=pencil.vector_dtype), noise_floor(support.used, dtype)
    both = active[:, None] & active[None, :]
    A, B = (where(both, M._block(support.indices, dtype), 0.0) for M in (pencil.A, pencil.B))
    A, B = A.astype(pencil.vector_dtype), B.astype(pencil.vector_dtype)
    (peak,) = reduce_together(maxima=(jnp.abs(A),))
    unit = where(peak > 0, peak, 1.0)
    A = A / unit

    if isinstance(pencil.B, Identity):
        whiten, x = None, leading_eigenvector(A, active)
        Bx, definite = x, jnp.asarray(True)
    else:
        # The ridges give the ratio -2, below the top, to directions that both matrices ignore:
        # empty columns and the differences of duplicates.
        padding = where(active[None, :], ridge, 1.0) * eye
        factor = lax.linalg.cholesky(B + padding, symmetrize_input=False)
        whiten = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
        definite = jnp.isfinite(factor[-1, -1])
        x = leading_eigenvector(whiten @ (A - 2 * padding) @ conj(whiten).T, active) @ conj(whiten)
        Bx = B @ x

    Ax = A @ x
    f, g, squares, spread = reduce_together(
        (real_product(x, Ax), real_product(x, Bx), squared(x), jnp.abs(x))
    )
    rho = f / g
    (miss,) = reduce_together(maxima=(jnp.abs(Ax - rho * Bx),))
    status = first_of(
        (~definite, Status.NONPOSITIVE_DENOMINATOR),
        (ridge * squares > 0.25 * g, Status.UNBOUNDED),
        (~jnp.isfinite(rho * unit), Status.NONFINITE_OBJECTIVE),
    )
    gamma, residual = jnp.maximum(jnp.abs(rho), 1.0), miss / ((1 + jnp.abs(rho)) * spread)
    return Fit(x * lax.rsqrt(g), rho * unit, 1 / (gamma * unit), whiten, residual, status)
