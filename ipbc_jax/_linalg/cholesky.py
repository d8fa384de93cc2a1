"""Positive definite systems. Worked by rows, they call no library and can join one kernel."""

import itertools

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ipbc_jax._jax.batching import is_tiny
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.rows import row_of

_WIDEST_BLOCK, _MOST_BLOCKS = 129, 3  # narrower or more blocks save no further time


def weighted_gram(matrix: jax.Array, weights: jax.Array, by_rows: bool) -> jax.Array:
    """matrix' diag(weights) matrix for `factorize`, so without the blocks above the diagonal."""
    size = matrix.shape[1]
    if by_rows:
        return lax.map(lambda column: (weights * column) @ matrix, matrix.T)
    left, count = (weights[:, None] * matrix).T, min(1 + size // _WIDEST_BLOCK, _MOST_BLOCKS)
    edges = itertools.pairwise(size * i // count for i in range(count + 1))
    return jnp.concatenate(
        [jnp.pad(left[a:b] @ matrix[:, :b], ((0, 0), (0, size - b))) for a, b in edges]
    )


def factorize(matrix: jax.Array, by_rows: bool) -> jax.Array:
    """What `solve_factorized` needs. Its diagonal is finite if the matrix is positive definite."""
    size = len(matrix)
    if not by_rows:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    places = jnp.arange(size, dtype=jnp.int32)

    def clear_column(table: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = lax.dynamic_index_in_dim(table, j, keepdims=False)
        row *= lax.rsqrt(lax.dynamic_index_in_dim(row, j, keepdims=False))
        return table - jnp.outer(row[:size], row), row[size:]

    # The same row operations, on the identity, give the inverse of Cholesky's factor.
    return scan(clear_column, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]), places)[1]


def solve_factorized(factor: jax.Array, rhs: jax.Array, by_rows: bool) -> jax.Array:
    return (factor @ rhs) @ factor if by_rows else cho_solve((factor, True), rhs)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """a @ b."""
    if not is_tiny(max(*a.shape, *b.shape)):
        return a @ b
    return sum((a[:, j, None] * b[None, j] for j in range(1, len(b))), a[:, :1] * b[:1])


def solve_definite(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
    """matrix^-1 rhs, for a matrix that scaling its rows would make positive definite."""
    size = len(matrix)
    if not is_tiny(size):
        return jnp.linalg.solve(matrix, rhs)
    places = jnp.arange(size, dtype=jnp.int32)

    def eliminate(table: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = row_of(table, j)
        row *= (1 / row_of(row, j).real).astype(row.dtype)
        return table - jnp.outer(row_of(table, j, 1), row), row

    def substitute(solution: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        above = jnp.where(places < j, row_of(upper, j, 1), 0)
        return solution - jnp.outer(above, row_of(solution, j)), None

    upper = scan(eliminate, jnp.hstack([matrix, rhs]), places)[1]
    return scan(substitute, upper[:, size:], places[:0:-1])[0] if size > 1 else upper[:, 1:]
