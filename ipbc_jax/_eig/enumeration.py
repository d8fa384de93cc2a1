"""The top eigenvalue on every support of a small pencil, accurately enough to find the best."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.batched import blocks, product, total
from ipbc_jax._eig.exact import noise_floor
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax._eig.shift_invert import shift_above
from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import conj, real, select, squared, where
from ipbc_jax._linalg.rows import row_of


class _Ratios(NamedTuple):
    rho: jax.Array
    error: jax.Array

    @property
    def may_be_misranked(self) -> jax.Array:
        best = jnp.max(where(jnp.isnan(self.rho), -jnp.inf, self.rho))
        is_coarse = self.error > CONSTANTS.ranking_error * jnp.abs(best)
        return jnp.any(is_coarse & (self.rho + 16 * self.error > best))


class _Passes(NamedTuple):
    ratios: _Ratios
    is_held: jax.Array
    number: jax.Array


def every_support(size: int, k: int, slots: int) -> np.ndarray:
    """A column for each support. Padded slots get the columns that any k would need."""
    supports = np.array([*itertools.combinations(range(size), k)], np.int32)
    supports = np.resize(supports, (math.comb(size, min(slots, size // 2) if slots > k else k), k))
    return np.pad(supports.T, ((0, slots - k), (0, 0)), constant_values=-1)


def top_ratios(A: jax.Array, B: jax.Array, held: jax.Array) -> jax.Array:
    """The first pass takes the pencil as it is. Later ones take (A / s, B - A / s) for a shift s.

    That is the transformation of `shift_invert`, with eigenvalues rho / (s - rho).
    """
    A, B, eps = blocks(A, held), blocks(B, held), jnp.finfo(A.dtype).eps

    def one_pass(carry: _Passes) -> _Passes:
        (rho, error), is_held, passes = carry
        is_shifted = passes > 0
        shift = where(is_shifted, shift_above(where(rho > -jnp.inf, rho, 0.0), error), 1.0)
        top = A / shift[None, None]
        bottom = B - where(is_shifted, top, 0.0)
        diagonal = real(jnp.stack([bottom[i, i] for i in range(len(held))]))
        scales = where(is_held, where(diagonal > 0, lax.rsqrt(diagonal), 1.0), 0.0)
        scales = scales[:, None] * scales[None]
        M, condition, is_dependent = _whitened(top * scales, bottom * scales, is_held)
        mu, own_error = _by_squaring(M, is_held, is_shifted)
        shifted = _Ratios(shift * mu / (1 + mu), shift * (own_error + eps * condition))
        # A shift within the rounding of A itself leaves B - A / s nearly singular.
        best = select((shifted.error < error) & (mu > -1), shifted, _Ratios(rho, error))
        plain = _Ratios(where(jnp.isnan(mu), -jnp.inf, mu), own_error)
        # So would a column that repeats the others, which later passes therefore leave out.
        is_held &= is_shifted | ~is_dependent
        return _Passes(select(is_shifted, best, plain), is_held, passes + 1)

    def needs_pass(carry: _Passes) -> jax.Array:
        may_gain = carry.ratios.may_be_misranked & (carry.number < CONSTANTS.ranking_passes)
        return (carry.number == 0) | may_gain

    zeros = jnp.zeros(held.shape[1], eps.dtype)
    first = _Passes(_Ratios(zeros - jnp.inf, zeros), held >= 0, jnp.int32(0))
    return while_loop(needs_pass, one_pass, first).ratios.rho


def _whitened(A: jax.Array, B: jax.Array, is_held: jax.Array) -> tuple[jax.Array, ...]:
    """L^-1 A L^-T for B = LL', the trace of B^-1, and which pivots were raised.

    This modified Cholesky factorisation raises only the pivots lost to rounding. As in `whitened`,
    a direction that both matrices ignore gets the ratio -2.
    """
    slots, eye = len(A), _identity(is_held, A)
    ridge = noise_floor(slots, jnp.finfo(A.dtype).dtype)

    def eliminate(table: jax.Array, i: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        row = row_of(table, i)
        pivot, least = real(row_of(row, i)), ridge * jnp.maximum(total(squared(row[slots:])), 1.0)
        row *= lax.rsqrt(jnp.maximum(pivot, least))[None]
        return table - conj(row[:slots, None]) * row[None], (row[slots:], pivot < least)

    table = jnp.concatenate([B, eye], axis=1)
    whiten, is_raised = scan(eliminate, table, lax.iota(np.int32, slots))[1]
    M = product(whiten, _adjoint(product(whiten, A))) - where(is_raised[None], 2 * eye, 0.0)
    return M, total(total(squared(whiten))), is_raised


def _by_squaring(M: jax.Array, is_held: jax.Array, needs_all: jax.Array) -> _Ratios:
    """As in `leading_eigenvector`. Unless it `needs_all`, it stops once the largest is known."""
    precision, count = jnp.finfo(M.dtype), CONSTANTS.ranking_squarings
    norm = 1.001 * jnp.sqrt(_trace(product(M, M))) + precision.tiny**0.25

    def square(power: jax.Array, _: None) -> tuple[jax.Array, None]:
        return product(power, _adjoint(power)) * (_trace(power) ** -2)[None, None], None

    def squarings(
        carry: tuple[jax.Array, _Ratios, jax.Array],
    ) -> tuple[jax.Array, _Ratios, jax.Array]:
        power, inverse_exponent = scan(square, carry[0], length=count)[0], carry[2] * 2.0**-count
        trace = _trace(power)
        # The error is about the norm over the exponent, times the entropy of the power's spectrum.
        impurity = jnp.abs(1 - _trace(product(power, power)) / trace**2)
        entropy = jnp.minimum(4 * jnp.sqrt(impurity), 1.0)
        error = norm * (inverse_exponent * entropy + 2 * precision.eps)
        return power, _Ratios(_trace(product(power, M)) / trace, error), inverse_exponent

    def needs_more(carry: tuple[jax.Array, _Ratios, jax.Array]) -> jax.Array:
        _, ratios, inverse_exponent = carry
        may_gain = inverse_exponent > float(np.finfo(np.float32).eps)
        return (inverse_exponent == 1) | ((needs_all | ratios.may_be_misranked) & may_gain)

    shifted, one = M + norm[None, None] * _identity(is_held, M), jnp.ones((), norm.dtype)
    return while_loop(needs_more, squarings, (shifted, _Ratios(norm, norm), one))[1]


def _identity(is_held: jax.Array, like: jax.Array) -> jax.Array:
    return where(is_held[None], jnp.eye(len(like), dtype=like.dtype)[:, :, None], 0.0)


def _adjoint(matrix: jax.Array) -> jax.Array:
    return conj(matrix).swapaxes(0, 1)


def _trace(matrix: jax.Array) -> jax.Array:
    return real(total(matrix[i, i] for i in range(len(matrix))))
