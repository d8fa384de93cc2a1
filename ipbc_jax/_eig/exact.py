"""The exact solve on a support S: the top eigenpair of A_SS x = rho B_SS x.

With B_SS = LL', it is that of L^-1 A_SS L^-T.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.leading import Spectrum, leading_eigenvector
from ipbc_jax._linalg.numerics import (
    conj,
    divide,
    irregular,
    real,
    real_product,
    reduce_together,
    squared,
    where,
)
from ipbc_jax._linalg.rows import row_of
from ipbc_jax._status import Status, first_of
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

_SMALLEST_THREADED_SOLVE = 1024  # entries of the right-hand side
_SMALLEST_THREADED_CHOLESKY = 128  # rows
_ROUNDING = 8  # of x'Ax for one unit x, in eps times A's largest entry
_NEARLY_SINGULAR = 0.25  # the share of x'Bx that rounding could explain
# Beyond the noise floor, in eps. Blocked sums leave an eigenvalue of X'X up to 150 eps too low.
_FURTHER_RIDGES = (0, 64, 512)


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
    per_gamma: jax.Array  # see `gamma_of`
    whiten: Any  # the inverse of B's Cholesky factor; None for the identity
    residual: jax.Array
    status: Status

    @property
    def scaled_rho(self) -> jax.Array:
        return self.rho * self.per_gamma


class Whitening(NamedTuple):
    """A change of coordinates that makes B the identity, and how far it can be trusted."""

    matrix: Any  # the inverse of B's Cholesky factor; None for the identity
    is_definite: jax.Array
    ridge: jax.Array  # zero unless B is numerically singular
    error: jax.Array  # relative, of the ratio along the eigenvector of B's least eigenvalue

    def undone(self, rows: jax.Array) -> jax.Array:
        """Vectors in the coordinates from before the change."""
        return rows if self.matrix is None else rows @ conj(self.matrix)


class _Attempt(NamedTuple):
    number: jax.Array
    ridge: jax.Array
    whiten: jax.Array
    weakest: jax.Array  # about the eigenvector of B's least eigenvalue
    inverse_norm: jax.Array  # about the inverse of that eigenvalue, with the ridge


def noise_floor(count: Any, dtype: Any) -> jax.Array:
    """What rounding can add to an eigenvalue of a matrix with a unit diagonal."""
    return jnp.finfo(dtype).eps * (4 + jnp.asarray(count, dtype) / 4)


def fit_support(pencil: Pencil, support: Support) -> Fit:
    """The top eigenpair of a balanced pencil on a support."""
    A, B, unit = blocks_on(pencil, support)
    matrix, whitening = whitened(pencil, support.active, support.used, A, B)
    x, spectrum = leading_eigenvector(matrix, support.active)
    return as_fit(support, A, B, unit, whitening.undone(x), spectrum, whitening)


def blocks_on(pencil: Pencil, support: Support) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A in units of its largest entry there, B, and that unit."""
    dtype, both = pencil.vector_dtype, support.active[:, None] & support.active[None, :]
    A, B = (
        where(both, M._block(support.indices, dtype).astype(dtype), 0.0)
        for M in (pencil.A, pencil.B)
    )
    A, unit = in_own_unit(A)
    return A, B, unit


def in_own_unit(A: jax.Array) -> tuple[jax.Array, jax.Array]:
    (peak,) = reduce_together(maxima=(jnp.abs(A),))
    unit = where(peak > 0, peak, 1.0)
    return A / unit, unit


def whitened(
    pencil: Pencil, active: jax.Array, count: jax.Array, A: jax.Array, B: jax.Array
) -> tuple[jax.Array, Whitening]:
    """A in coordinates that make B the identity, and the change to them."""
    if isinstance(pencil.B, Identity):
        zero = jnp.zeros((), pencil.real_dtype)
        return A, Whitening(None, jnp.asarray(True), zero, zero)
    return by_cholesky(active, count, A, B)


def by_cholesky(
    active: jax.Array, count: jax.Array, A: jax.Array, B: jax.Array
) -> tuple[jax.Array, Whitening]:
    """`whitened`, for any B.

    A ridge lowers the ratio most where B is small, so B gets one only if it is numerically
    singular. The ridge then rises until B is safely definite (Nocedal and Wright, Algorithm 3.3),
    but no further than rounding can explain. A's ridge gives the ratio -2, below the top, to
    directions that both matrices ignore, such as the differences of duplicates.
    """
    eye, eps = jnp.eye(len(A), dtype=A.dtype), jnp.finfo(A.dtype).eps
    zero, floor = jnp.zeros((), eps.dtype), noise_floor(count, eps.dtype)
    probe = where(active, irregular(len(A), A.dtype), 0.0)
    ridges = jnp.stack([zero, *(floor + eps * further for further in _FURTHER_RIDGES)])

    def padding(ridge: jax.Array) -> jax.Array:
        return where(active[None, :], ridge, 1.0) * eye

    def factorise(number: jax.Array) -> _Attempt:
        ridge = row_of(ridges, number)
        whiten = _inverse_of_lower(lax.linalg.cholesky(B + padding(ridge), symmetrize_input=False))
        weakest = probe
        for _ in range(2):  # inverse iteration, scaled so as not to overflow
            weakest = floor * ((whiten @ weakest) @ conj(whiten))
        inverse, squares = reduce_together((squared(whiten @ weakest), squared(weakest)))
        return _Attempt(number, ridge, whiten, weakest * lax.rsqrt(squares), inverse / squares)

    def needs_more(last: _Attempt) -> jax.Array:
        least = where(last.number == 0, floor / _NEARLY_SINGULAR, last.ridge * _NEARLY_SINGULAR)
        return (last.number < len(ridges) - 1) & ~(least * last.inverse_norm < 1)

    if fast_paths.is_cpu():
        before = _Attempt(jnp.int32(-1), zero, B, probe, zero + jnp.nan)
        last = while_loop(needs_more, lambda last: factorise(last.number + 1), before)
    else:  # one batch of them all costs less than asking the host
        attempts = jax.vmap(factorise)(jnp.arange(len(ridges), dtype=jnp.int32))
        first = jnp.argmin(needs_more(attempts))
        last = _Attempt(*(row_of(part, first) for part in attempts))
    whiten, ridge = last.whiten, last.ridge
    # Where B is weakest, its error can hide a better x, unless A vanishes there.
    (a,) = reduce_together((real_product(last.weakest, A @ last.weakest),))
    error = where(a > _ROUNDING * eps, (eps + ridge) * last.inverse_norm, 0.0)
    matrix = whiten @ (A - 2 * padding(ridge)) @ conj(whiten).T
    return matrix, Whitening(whiten, jnp.isfinite(whiten[-1, -1]), ridge, error)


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


def gamma_of(rho: jax.Array, negative: jax.Array) -> jax.Array:
    """The size of rho, or of the negative terms of x'Ax if larger, for an A in its own unit."""
    gamma = jnp.maximum(jnp.abs(rho), jnp.minimum(negative, 1.0))
    return where(gamma > jnp.finfo(gamma.dtype).eps ** 2, gamma, 1.0)


def scaled_gain(
    x: jax.Array, r: jax.Array, rho: jax.Array, diagonal: jax.Array, counts: jax.Array
) -> jax.Array:
    """What a Jacobi step would gain, over the size of the terms of x'(rho B - A)x.

    A residual that is small beside A can hide much gain where A's diagonal is graded and negative.
    One in the variables that give rho B - A a unit diagonal cannot (Barlow and Demmel, 1990).
    """
    highest, peak = reduce_together(maxima=(where(counts, diagonal, -jnp.inf), jnp.abs(diagonal)))
    curvatures = jnp.maximum(jnp.abs(rho), highest) + jnp.maximum(-diagonal, 0.0)
    gain, terms, squares = reduce_together(
        (divide(squared(r), curvatures), curvatures * squared(x), squared(x))
    )
    # Only a zero on the diagonal lets all the terms vanish at the solution.
    floor = where(highest == 0, (_ROUNDING * jnp.finfo(x.dtype).eps) ** 2 * peak, 0.0)
    return divide(gain - floor * squares, terms)


def as_fit(
    support: Support,
    A: jax.Array,
    B: jax.Array,
    unit: jax.Array,
    x: jax.Array,
    spectrum: Spectrum,
    whitening: Whitening,
) -> Fit:
    """The `Fit` of an eigenvector of the blocks.

    A small residual does not show that x is good where B is ill-conditioned. A relative error e in
    x'Bx can cost x about e^2 of its ratio, so the residual is at least that. The same holds for
    the rounding of far larger negative eigenvalues, unless the gap shows that x is right anyway.
    """
    whiten, ridge, eps = whitening.matrix, whitening.ridge, jnp.finfo(x.dtype).eps
    Ax, Bx = A @ x, x if whiten is None else B @ x
    diagonal = real(jnp.diagonal(A))
    terms = real_product(x, Ax), real_product(x, Bx), squared(x), jnp.abs(x)
    f, g, squares, l1_norm, negative = reduce_together(
        (*terms, jnp.maximum(-diagonal, 0.0) * squared(x))
    )
    rho = f / g
    (error,) = reduce_together(maxima=(jnp.abs(Ax - rho * Bx),))
    status = first_of(
        (~whitening.is_definite, Status.NONPOSITIVE_DENOMINATOR),
        (noise_floor(support.used, g.dtype) * squares > _NEARLY_SINGULAR * g, Status.UNBOUNDED),
        (~jnp.isfinite(rho * unit), Status.NONFINITE_OBJECTIVE),
    )
    gamma, residual = gamma_of(rho, negative / g), error / ((1 + jnp.abs(rho)) * l1_norm)
    gain = scaled_gain(x, Ax - rho * Bx, rho, diagonal, real(jnp.diagonal(B)) > 0)
    residual = jnp.maximum(residual, gain)
    spread = divide(spectrum.norm, jnp.maximum(jnp.abs(rho), spectrum.gap))
    residual = jnp.maximum(residual, (eps * spread) ** 2)
    if whiten is not None:
        # Rounding can change x'Bx by eps |x|^2, so that counts how long x would be with no ridge.
        # If x has a part n in B's null space, ridge x'(B + ridge I)^-1 x is about |n|^2. Where B
        # is as small as eps, the ridge has shortened that part by the factor ridge / eps.
        (null_squares,) = reduce_together((ridge * squared(whiten @ x),))
        uncertainty = eps * (squares + (ridge / eps) ** 2 * null_squares) / g
        residual = jnp.maximum(residual, jnp.maximum(uncertainty, whitening.error) ** 2)
    return Fit(x * lax.rsqrt(g), rho * unit, 1 / (gamma * unit), whiten, residual, status)
