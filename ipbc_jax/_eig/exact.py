"""The exact solve on a support."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._numerics import divide
from ipbc_jax._status import Status, first_of


class Fit(NamedTuple):
    """The best vector on a support, in coordinates that give B a unit diagonal.

    Moves are judged through K = (rho B - A) / gamma + (Bx)(Bx)', which is positive definite
    on the support. Another support does better exactly when b'K^-1 b > 1 there, for b = Bx.
    """

    x: jax.Array  # with x'Bx = 1
    rho: jax.Array
    gamma: jax.Array
    inverse: jax.Array  # of K on the support
    residual: jax.Array
    status: Status


def noise_floor(size: int, dtype: Any) -> float:
    """What rounding can add to an eigenvalue of a matrix with a unit diagonal."""
    return float(jnp.finfo(dtype).eps) * (4 + size / 4)


def fit_support(A: jax.Array, B: jax.Array | None, active: jax.Array | None = None) -> Fit:
    """The top eigenpair of a small pencil on its active coordinates. B=None is the identity."""
    size, dtype = len(A), A.dtype
    eye, ridge = jnp.eye(size, dtype=dtype), noise_floor(size, dtype)
    plain = B is None
    A, B = (A + A.T) / 2, eye if B is None else (B + B.T) / 2
    if active is not None:
        A, B = (jnp.where(active[:, None] & active[None, :], M, 0.0) for M in (A, B))
    peak = jnp.max(jnp.abs(A))
    unit = jnp.where(peak > 0, peak, 1.0)
    A = A / unit

    # The ridges give the ratio -2, below the top, to directions that both matrices ignore:
    # idle slots, empty columns and the differences of duplicates.
    padding = ridge * eye if active is None else jnp.where(active[None, :], ridge, 1.0) * eye
    if plain:
        ratios, vectors = lax.linalg.eigh(A - 2 * padding, symmetrize_input=False)[::-1]
        definite: Any = True
    else:
        factor = lax.linalg.cholesky(B + padding, symmetrize_input=False)
        definite = jnp.all(jnp.isfinite(factor))
        whiten = lax.linalg.triangular_solve(
            jnp.where(definite, factor, eye), eye, left_side=True, lower=True
        )
        reduced = whiten @ (A - 2 * padding) @ whiten.T
        vectors, ratios = lax.linalg.eigh(reduced, symmetrize_input=False)
        vectors = whiten.T @ vectors
    if active is not None:
        vectors = jnp.where(active[:, None], vectors, 0.0)
    x, rho = vectors[:, -1], ratios[-1]
    singular = ridge * jnp.sum(x**2) > 0.2

    gamma = 2 * jnp.maximum(jnp.abs(rho), 1.0)
    gaps = (rho - ratios) / gamma
    is_top = jnp.arange(size) == size - 1
    inverse = (vectors / jnp.where(is_top, 1.0, jnp.maximum(gaps, ridge))[None, :]) @ vectors.T

    # One Newton step on the true pencil removes the ridges' bias.
    separated = jnp.where(gaps > ridge**0.5, gaps * gamma, 0.0)
    x = x + vectors @ divide((A @ x - rho * (B @ x)) @ vectors, separated)
    Ax, Bx = A @ x, B @ x
    g = jnp.sum(x * Bx)
    rho = jnp.sum(x * Ax) / g
    residual = jnp.max(jnp.abs(Ax - rho * Bx)) / ((1 + jnp.abs(rho)) * jnp.sum(jnp.abs(x)))
    status = first_of(
        (jnp.logical_not(definite), Status.NONPOSITIVE_DENOMINATOR), (singular, Status.UNBOUNDED)
    )
    return Fit(x * lax.rsqrt(g), rho * unit, gamma * unit, inverse, residual, status)
