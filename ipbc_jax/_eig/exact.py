"""The exact solve on a support S: the top eigenpair of A_SS x = rho B_SS x.

With B_SS = LL', it is that of L^-1 A_SS L^-T.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._linalg.leading import leading_eigenvector
from ipbc_jax._linalg.numerics import conj, real_product, reduce_together, squared, where
from ipbc_jax._status import Status, first_of
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

_SMALLEST_THREADED_SOLVE = 1024  # entries of the right-hand side
_SMALLEST_THREADED_CHOLESKY = 128  # rows


class Support(NamedTuple):
    """A fixed number of slots, each naming a different coordinate. The first `used` count."""

    indices: jax.Array
    used: jax.Array
    start: Any = None  # where x may not be negative, a value for each slot to begin from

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
    def scaled_rho(self) -> jax.Array:
        return self.rho * self.per_gamma


def noise_floor(count: Any, dtype: Any) -> jax.Array:
    """What rounding can add to an eigenvalue of a matrix with a unit diagonal."""
    return jnp.finfo(dtype).eps * (4 + jnp.asarray(count, dtype) / 4)


def fit_support(pencil: Pencil, support: Support) -> Fit:
    """The top eigenpair of a balanced pencil on a support."""
    A, B, unit = blocks_on(pencil, support)
    matrix, whiten, is_definite = whitened(pencil, support.active, support.used, A, B)
    x = leading_eigenvector(matrix, support.active)
    return as_fit(
        support, A, B, unit, x if whiten is None else x @ conj(whiten), whiten, is_definite
    )


def blocks_on(pencil: Pencil, support: Support) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A in units of its largest entry there, B, and that unit."""
    dtype, both = pencil.vector_dtype, support.active[:, None] & support.active[None, :]
    A, B = (
        where(both, M._block(support.indices, dtype).astype(dtype), 0.0)
        for M in (pencil.A, pencil.B)
    )
    (peak,) = reduce_together(maxima=(jnp.abs(A),))
    unit = where(peak > 0, peak, 1.0)
    return A / unit, B, unit


def whitened(
    pencil: Pencil, active: jax.Array, count: jax.Array, A: jax.Array, B: jax.Array
) -> tuple[Any, ...]:
    """A in coordinates that make B the identity, the change to them, and whether there is one."""
    if isinstance(pencil.B, Identity):
        return A, None, jnp.asarray(True)
    # The ridges give the ratio -2, below the top, to directions that both matrices ignore:
    # empty columns and the differences of duplicates.
    eye, ridge = jnp.eye(len(A), dtype=A.dtype), noise_floor(count, pencil.real_dtype)
    padding = where(active[None, :], ridge, 1.0) * eye
    factor = lax.linalg.cholesky(B + padding, symmetrize_input=False)
    whiten = _inverse_of_lower(factor)
    return whiten @ (A - 2 * padding) @ conj(whiten).T, whiten, jnp.isfinite(factor[-1, -1])


def _inverse_of_lower(factor: jax.Array) -> jax.Array:
    """In strips of columns: a wider solve wakes OpenBLAS's threads, which spin on XLA's cores."""
    size = len(factor)
    is_split = fast_paths.is_cpu() and size < _SMALLEST_THREADED_CHOLESKY
    count = -(-size // ((_SMALLEST_THREADED_SOLVE - 1) // size)) if is_split else 1
    width = -(-size // count)
    strips = jnp.eye(size, count * width, dtype=factor.dtype).reshape(size, count, width)
    solved = lax.linalg.triangular_solve(
        lax.broadcast(factor, (count,)), strips.swapaxes(0, 1), left_side=True, lower=True
    )
    return solved.swapaxes(0, 1).reshape(size, -1)[:, :size]


def as_fit(
    support: Support,
    A: jax.Array,
    B: jax.Array,
    unit: jax.Array,
    x: jax.Array,
    whiten: Any,
    is_definite: jax.Array,
) -> Fit:
    """The `Fit` of an eigenvector of the blocks."""
    Ax, Bx = A @ x, x if whiten is None else B @ x
    terms = real_product(x, Ax), real_product(x, Bx), squared(x), jnp.abs(x)
    f, g, squares, l1_norm = reduce_together(terms)
    rho = f / g
    (error,) = reduce_together(maxima=(jnp.abs(Ax - rho * Bx),))
    status = first_of(
        (~is_definite, Status.NONPOSITIVE_DENOMINATOR),
        (noise_floor(support.used, g.dtype) * squares > 0.25 * g, Status.UNBOUNDED),
        (~jnp.isfinite(rho * unit), Status.NONFINITE_OBJECTIVE),
    )
    gamma, residual = jnp.maximum(jnp.abs(rho), 1.0), error / ((1 + jnp.abs(rho)) * l1_norm)
    return Fit(x * lax.rsqrt(g), rho * unit, 1 / (gamma * unit), whiten, residual, status)
