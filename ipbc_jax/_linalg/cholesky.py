"""Positive definite systems. Small ones need no library call, so they can join one kernel."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ipbc_jax._jax.batching import is_tiny
from ipbc_jax._jax.loops import scan


def weighted_gram(matrix: jax.Array, weights: jax.Array) -> jax.Array:
    """matrix' diag(weights) matrix."""
    if is_tiny(matrix.shape[1]):
        return lax.map(lambda column: (weights * column) @ matrix, matrix.T)
    return matrix.T @ (weights[:, None] * matrix)


def factorize(matrix: jax.Array) -> jax.Array:
    """What `solve_factorized` needs. Its diagonal is finite if the matrix is positive definite."""
    size = len(matrix)
    if not is_tiny(size):
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    places = jnp.arange(size, dtype=jnp.int32)

    def clear_column(table: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = lax.dynamic_index_in_dim(table, j, keepdims=False)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, j, keepdims=False))
        return table - jnp.outer(row[:size], row), row[size:]

    # The same row operations, on the identity, give the inverse of Cholesky's factor.
    return scan(clear_column, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), places)[1]


def solve_factorized(factor: jax.Array, rhs: jax.Array) -> jax.Array:
    return (factor @ rhs) @ factor if is_tiny(rhs.size) else cho_solve((factor, True), rhs)
