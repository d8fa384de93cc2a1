"""The pseudoinverse by the pivoted QLP decomposition (Stewart, 1999), A = Q L P'.

The diagonal of L follows the singular values, so it reveals the rank nearly as an SVD does. But a
GPU takes a batch of SVDs one matrix at a time, and these steps are all array operations.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.backend import by_platform
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import divide, where

_ROUNDING = 4  # in eps times the largest singular value


def pseudoinverse(matrix: jax.Array) -> jax.Array:
    """Of a real matrix with no more columns than rows. Directions lost in rounding are left out."""
    # On a CPU, LAPACK's SVD is about as fast, and takes no time to compile.
    return by_platform(_by_svd, _by_qlp, matrix) if fast_paths.is_cpu() else _by_qlp(matrix)


def _by_svd(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.pinv(matrix, rtol=_ROUNDING * jnp.finfo(matrix.dtype).eps)


@jax.jit
def _by_qlp(matrix: jax.Array) -> jax.Array:
    eps = jnp.finfo(matrix.dtype).eps
    scale = lax.stop_gradient(jnp.max(jnp.abs(matrix)))
    Q, R, _ = _pivoted_qr(divide(matrix.T, scale), eps**2)
    P, Lt, order = _pivoted_qr(R, eps**2)
    Q, L = _permuted(order, Q), _permuted(order, Lt.T)
    diagonal = jnp.diagonal(L)
    is_kept = diagonal > _ROUNDING * eps * diagonal[0]
    L = where(is_kept[:, None] & is_kept[None, :], L, jnp.eye(len(L), dtype=L.dtype))
    solved = lax.linalg.triangular_solve(
        L, where(is_kept[:, None], Q, 0.0), left_side=True, lower=True
    )
    return where(jnp.isfinite(scale), divide(P.T @ solved, scale), jnp.nan)


def _permuted(order: jax.Array, matrix: jax.Array) -> jax.Array:
    return matrix.at[order].get(unique_indices=True, mode="promise_in_bounds")


def _pivoted_qr(vectors: jax.Array, least: float) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Q and R with `vectors` = R'Q, by Gram-Schmidt on the longest that remains, and their order.

    The rows of Q are orthonormal, or zero once no more than `least` remains.
    """
    places = jnp.arange(len(vectors), dtype=jnp.int32)

    def step(carry: tuple, j: jax.Array) -> tuple[tuple, tuple[jax.Array, jax.Array]]:
        rest, Q, is_used = carry
        pivot = lax.argmax(where(is_used, -1.0, jnp.sum(rest**2, axis=1)), 0, jnp.int32)
        q = lax.dynamic_index_in_dim(rest, pivot, keepdims=False)
        q -= (Q @ q) @ Q  # a second pass keeps Q orthogonal however much has cancelled
        is_left = q @ q > least**2
        q = where(is_left, q * lax.rsqrt(where(is_left, q @ q, 1.0)), 0.0)
        row = where(is_used, 0.0, rest @ q)
        Q = lax.dynamic_update_index_in_dim(Q, q, j, 0)
        return (rest - jnp.outer(row, q), Q, is_used | (places == pivot)), (row, pivot)

    (_, Q, _), (R, order) = scan(step, (vectors, jnp.zeros_like(vectors), places < 0), places)
    return Q, R, order
