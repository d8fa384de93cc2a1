"""Facts about a spectrum, from products alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import divide, irregular, length
from ipbc_jax.operators._base import Dense, Identity, Operator

_LANCZOS_STEPS = 128
_STEPS_A_CHECK = 8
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
    accuracy, stride = jnp.finfo(dtype).eps ** 0.75, _STEPS_A_CHECK
    if isinstance(matrix, Dense) and dtype == jnp.float64 and size >= _SMALLEST_NARROWED:
        # Most products then read half as much, and leave a start that is nearly the eigenvector.
        narrow = (matrix.matrix * (1 / unit)).astype(jnp.float32)
        start = _lanczos(narrow.__matmul__, start.astype(narrow.dtype), accuracy, 2 * stride)[1]
        stride = 2
    return (
        unit * _lanczos(lambda q: matrix._times(q) / unit, start.astype(dtype), accuracy, stride)[0]
    )


def _lanczos(
    times: Callable[[jax.Array], jax.Array], q: jax.Array, accuracy: Any, stride: int
) -> tuple[jax.Array, jax.Array]:
    """A bound on the top eigenvalue, checked once in `stride` steps, and its vector."""

    def step(carry: tuple[jax.Array, ...], _: None) -> tuple[tuple[jax.Array, ...], Any]:
        before, q, b = carry
        rest = times(q) - b * before
        a = q @ rest
        rest = rest - a * q
        return (q, divide(rest, length(rest)), length(rest)), (a, length(rest), q)

    def extend(carry: tuple) -> tuple:
        recurrence, rows, done, *_ = carry
        recurrence, new = scan(step, recurrence, length=stride)
        rows = jax.tree.map(
            lambda old, more: lax.dynamic_update_slice_in_dim(old, more, done, 0), rows, new
        )
        done += stride
        filled = jnp.arange(1, _LANCZOS_STEPS, dtype=done.dtype) < done
        a, b = rows[0], jnp.where(filled, rows[1][:-1], 0.0)
        ritz, vectors = jnp.linalg.eigh(jnp.diag(a) + jnp.diag(b, 1) + jnp.diag(b, -1))
        second, first = jnp.abs(recurrence[2] * vectors[done - 1, -2:])
        gap = ritz[-1] - ritz[-2] - second
        # The Kato-Temple bound once the top is isolated; the plain residual until then.
        error = jnp.where(gap > first, first**2 / gap, first)
        return recurrence, rows, done, vectors[:, -1], ritz[-1], error

    def unsure(carry: tuple) -> jax.Array:
        _, _, done, _, estimate, error = carry
        return (done < _LANCZOS_STEPS) & (error > float(accuracy) * estimate)

    zero, band = jnp.zeros((), q.dtype), jnp.zeros(_LANCZOS_STEPS, q.dtype)
    rows = band, band, jnp.zeros((_LANCZOS_STEPS, q.size), q.dtype)
    start = ((jnp.zeros_like(q), q / length(q), zero), rows, jnp.int32(0), band, zero, zero + 1)
    _, rows, _, weights, estimate, error = while_loop(unsure, extend, start)
    return estimate + error, weights @ rows[2]


def null_vector(matrix: Operator, dtype: jnp.dtype) -> tuple[jax.Array, jax.Array]:
    """A unit z, and whether z'Mz vanishes to rounding, for a matrix with a unit diagonal.

    Conjugate gradients on z'Mz remove the part of a generic vector that lies in the range.
    """
    eps = jnp.finfo(dtype).eps

    def is_null(z: jax.Array, image: jax.Array) -> jax.Array:
        return z @ image <= 8 * eps * (z @ z)

    def descend(carry: tuple) -> tuple:
        z, image, direction, count = carry
        bent = matrix._times(direction)
        step = divide(image @ image, direction @ bent)
        new = image - step * bent
        return z - step * direction, new, new + (new @ new) / (image @ image) * direction, count + 1

    def undecided(carry: tuple) -> jax.Array:
        z, image, _, count = carry
        return (length(image) > 8 * eps * length(z)) & (z @ z > 1e-6) & (count < _CG_STEPS)

    z = irregular(matrix.shape[0], dtype)
    z, *_ = while_loop(undecided, descend, (z, matrix._times(z), matrix._times(z), jnp.int32(0)))
    z = z / length(z)
    return z, is_null(z, matrix._times(z))
