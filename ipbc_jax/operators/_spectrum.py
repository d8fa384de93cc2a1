"""Facts about a spectrum, from products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.cg import CGState, cg_step
from ipbc_jax._linalg.numerics import divide, irregular, length
from ipbc_jax.operators._base import Dense, Identity, Operator

_LANCZOS_STEPS = 128
_STEPS_PER_CHECK = 8
_SMALLEST_NARROWED = 1024
_CG_STEPS = 1000


def largest_eigenvalue(matrix: Operator, diagonal: jax.Array) -> jax.Array:
    """lambda_max of a positive semidefinite matrix: Lanczos's estimate plus its error bound."""
    size, dtype = diagonal.size, diagonal.dtype
    if isinstance(matrix, Identity):
        return jnp.ones((), dtype)
    if size <= _LANCZOS_STEPS:
        return jnp.linalg.eigvalsh(matrix._block(jnp.arange(size), dtype))[-1]
    unit, start = jnp.max(jnp.abs(diagonal)), irregular(size, dtype)
    accuracy, interval = jnp.finfo(dtype).eps ** 0.75, _STEPS_PER_CHECK
    if isinstance(matrix, Dense) and dtype == jnp.float64 and size >= _SMALLEST_NARROWED:
        # Most products then read half as much, and leave a start that is nearly the eigenvector.
        narrow = (matrix.matrix * (1 / unit)).astype(jnp.float32)
        start = _lanczos(narrow.__matmul__, start.astype(narrow.dtype), accuracy, 2 * interval)[1]
        interval = 2
    return (
        unit
        * _lanczos(lambda q: matrix._times(q) / unit, start.astype(dtype), accuracy, interval)[0]
    )


def _lanczos(
    times: Callable[[jax.Array], jax.Array], q: jax.Array, accuracy: Any, interval: int
) -> tuple[jax.Array, jax.Array]:
    """A bound on the top eigenvalue, checked once in `interval` steps, and its vector."""

    def step(carry: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], Any]:
        q_prev, q, beta = carry
        r = times(q) - beta * q_prev
        alpha = q @ r
        r = r - alpha * q
        return (q, divide(r, length(r)), length(r)), (alpha, length(r), q)

    def extend(carry: tuple) -> tuple:
        recurrence, rows, done, *_ = carry
        recurrence, new = scan(step, recurrence, length=interval)
        rows = jax.tree.map(
            lambda old, more: lax.dynamic_update_slice_in_dim(old, more, done, 0), rows, new
        )
        done += interval
        filled = jnp.arange(1, _LANCZOS_STEPS, dtype=done.dtype) < done
        alpha, beta = rows[0], jnp.where(filled, rows[1][:-1], 0.0)
        ritz, vectors = jnp.linalg.eigh(jnp.diag(alpha) + jnp.diag(beta, 1) + jnp.diag(beta, -1))
        second, first = jnp.abs(recurrence[2] * vectors[done - 1, -2:])
        gap = ritz[-1] - ritz[-2] - second
        # The Kato-Temple bound once the top is isolated; the plain residual until then.
        error = jnp.where(gap > first, first**2 / gap, first)
        return recurrence, rows, done, vectors[:, -1], ritz[-1], error

    def keep_going(carry: tuple) -> jax.Array:
        _, _, done, _, estimate, error = carry
        return (done < _LANCZOS_STEPS) & (error > float(accuracy) * estimate)

    zero, band = jnp.zeros((), q.dtype), jnp.zeros(_LANCZOS_STEPS, q.dtype)
    rows = band, band, jnp.zeros((_LANCZOS_STEPS, q.size), q.dtype)
    start = ((jnp.zeros_like(q), q / length(q), zero), rows, jnp.int32(0), band, zero, zero + 1)
    _, rows, _, weights, estimate, error = while_loop(keep_going, extend, start)
    return estimate + error, weights @ rows[2]


def null_vector(matrix: Operator, dtype: jnp.dtype) -> tuple[jax.Array, jax.Array]:
    """A unit z, and whether z'Mz vanishes to rounding, for a matrix with a unit diagonal.

    Conjugate gradients on z'Mz remove the part of a generic vector that lies in the range.
    """
    eps = jnp.finfo(dtype).eps

    def keep_going(carry: tuple[CGState, jax.Array]) -> jax.Array:
        (z, r, _), count = carry
        return (length(r) > 8 * eps * length(z)) & (z @ z > 1e-6) & (count < _CG_STEPS)

    def step(carry: tuple[CGState, jax.Array]) -> tuple[CGState, jax.Array]:
        return cg_step(matrix._times, carry[0]), carry[1] + 1

    z = irregular(matrix.shape[0], dtype)
    r = -matrix._times(z)
    z = while_loop(keep_going, step, (CGState(z, r, r), jnp.int32(0)))[0].x
    z = z / length(z)
    return z, z @ matrix._times(z) <= 8 * eps * (z @ z)
