"""The exact solve on a support."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.tricks import on_cpu
from ipbc_jax._linalg.numerics import reduce_together
from ipbc_jax._status import Status, first_of

# A larger triangular solve wakes OpenBLAS's threads, which then spin on the cores that XLA needs.
_UNTHREADED_ENTRIES = 1023
_LARGEST_IN_STRIPS = 63  # beyond this, eigh wakes them anyway


class Fit(NamedTuple):
    """The best vector on a support, in coordinates that give B a unit diagonal.

    Moves are judged through K = G + bb', where G = (rho B - A) / gamma and b = Bx - Gx. K is
    positive definite on the support, and another support does better exactly when
    b'K^-1 b > 1 there. If A has rank one, K is B and b'K^-1 b is the new ratio over the old.
    """

    x: jax.Array  # with x'Bx = 1
    rho: jax.Array
    gamma: jax.Array
    inverse: jax.Array  # of K on the support
    residual: jax.Array
    status: Status

    def gap(self, A: jax.Array, B: jax.Array) -> jax.Array:
        """G, for any like parts of A and B."""
        return (self.rho / self.gamma) * B - (1 / self.gamma) * A


def noise_floor(size: int, dtype: Any) -> float:
    """What rounding can add to an eigenvalue of a matrix with a unit diagonal."""
    return float(jnp.finfo(dtype).eps) * (4 + size / 4)


def _lower_inverse(factor: jax.Array) -> jax.Array:
    size = len(factor)
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, lower=True)

    def at_once(factor: jax.Array) -> jax.Array:
        return solve(factor, jnp.eye(size, dtype=factor.dtype))

    def in_strips(factor: jax.Array) -> jax.Array:
        width = _UNTHREADED_ENTRIES // size
        strips = np.eye(size + -size % width, size, dtype=factor.dtype).reshape(-1, width, size)
        solved = lax.map(lambda strip: solve(factor, strip.T).T, strips)
        return solved.reshape(-1, size)[:size].T

    if size**2 <= _UNTHREADED_ENTRIES or size > _LARGEST_IN_STRIPS:
        return at_once(factor)
    return on_cpu("strips", in_strips, at_once, factor)


def fit_support(A: jax.Array, B: jax.Array | None, active: jax.Array | None = None) -> Fit:
    """The top eigenpair of a small pencil on its active coordinates. B=None is the identity."""
    size, dtype = len(A), A.dtype
    eye, ridge = jnp.eye(size, dtype=dtype), noise_floor(size, dtype)
    plain = B is None
    B = eye if B is None else B
    if active is not None:
        A, B = (jnp.where(active[:, None] & active[None, :], M, 0.0) for M in (A, B))
    peak = jnp.maximum(*reduce_together(maxima=(A, -A)))
    unit = jnp.where(peak > 0, peak, 1.0)
    A = A / unit

    # The ridges give the ratio -2, below the top, to directions that both matrices ignore:
    # idle slots, empty columns and the differences of duplicates.
    padding = ridge * eye if active is None else jnp.where(active[None, :], ridge, 1.0) * eye
    if plain:
        vectors, ratios = lax.linalg.eigh(A - 2 * padding, symmetrize_input=False)
        definite: Any = True
    else:
        factor = lax.linalg.cholesky(B + padding, symmetrize_input=False)
        definite = jnp.isfinite(factor[-1, -1])
        whiten = _lower_inverse(jnp.where(definite, factor, eye))
        reduced = whiten @ (A - 2 * padding) @ whiten.T
        vectors, ratios = lax.linalg.eigh(reduced, symmetrize_input=False)
        vectors = whiten.T @ vectors
    if active is not None:
        vectors = jnp.where(active[:, None], vectors, 0.0)
    x, rho = vectors[:, -1], ratios[-1]
    gamma = jnp.maximum(jnp.abs(rho), 1.0)
    gaps = jnp.where(jnp.arange(size) == size - 1, 1.0, jnp.maximum((rho - ratios) / gamma, ridge))
    inverse = (vectors / gaps[None, :]) @ vectors.T

    # One Newton step on the true pencil removes the ridges' bias.
    polished = x + inverse @ ((A - rho * B) / gamma @ x)
    Ax, Bx = A @ polished, B @ polished
    f, g, squares = reduce_together((polished * Ax, polished * Bx, x**2))
    rho = f / g
    spread, miss = reduce_together((jnp.abs(polished),), (jnp.abs(Ax - rho * Bx),))
    status = first_of(
        (jnp.logical_not(definite), Status.NONPOSITIVE_DENOMINATOR),
        (ridge * squares > 0.2, Status.UNBOUNDED),
        (~jnp.isfinite(rho * unit), Status.NONFINITE_OBJECTIVE),
    )
    residual = miss / ((1 + jnp.abs(rho)) * spread)
    return Fit(polished * lax.rsqrt(g), rho * unit, gamma * unit, inverse, residual, status)
