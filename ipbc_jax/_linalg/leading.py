"""The leading eigenvector of a small Hermitian matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.numerics import conj, real, reduce_together, squared, where
from ipbc_jax._linalg.rows import take

_LARGEST_SQUARED = 512
_SQUARINGS_PER_HOST_TEST = 20


class Spectrum(NamedTuple):
    """What limits an eigenpair's accuracy: the matrix's norm, and the gap to the next one."""

    norm: jax.Array
    gap: jax.Array


def leading_eigenvector(matrix: jax.Array, active: jax.Array) -> tuple[jax.Array, Spectrum]:
    """For the largest eigenvalue on the active coordinates, at any length; zero on the others.

    Repeated squaring leaves the projector on it. Products suit a batch on an accelerator, where
    `eigh` is slow above size 32, and a dozen of them cost a CPU less than all the eigenvectors.
    """
    size, precision = len(matrix), jnp.finfo(matrix.dtype)
    matrix = where(active[:, None] & active[None, :], matrix, 0.0)
    eye = where(active[None, :], jnp.eye(size, dtype=matrix.dtype), 0.0)
    (squares,) = reduce_together((squared(matrix),))
    norm, shifted = jnp.sqrt(squares), matrix * lax.rsqrt(squares + precision.tiny) + 1.001 * eye
    if size > _LARGEST_SQUARED:
        vectors, values = lax.linalg.eigh(shifted, symmetrize_input=False)
        return vectors[:, -1], Spectrum(norm, (values[-1] - values[-2]) * norm)

    def square(carry: tuple) -> tuple:
        power, trace, _, count = carry
        power = power * (1 / trace)
        # With a trace of 1, the square's trace is 1 only for the projector on one vector.
        (purity,) = reduce_together((squared(power),))
        # The transpose keeps it semidefinite: rounding can make a repeated eigenvalue complex.
        return power @ conj(power).T, purity, 1 - purity, count + 1

    def is_mixed(carry: tuple) -> jax.Array:
        return (carry[2] > precision.eps**0.5 / 4) & (carry[3] < precision.nmant + 8)

    one = jnp.ones((), precision.dtype)
    # Any divisor above the trace serves at first, and cannot pass the test.
    start = (shifted, 4 * size * one, one, jnp.int32(0))
    projector, _, _, count = strided_loop(is_mixed, square, start, _SQUARINGS_PER_HOST_TEST)
    everything = jnp.arange(size, dtype=jnp.int32)
    vector = conj(take(projector, jnp.argmax(real(take(projector, (everything, everything))))))
    # The power 2^count is the first to leave the second eigenvalue far behind.
    return vector, Spectrum(norm, 16 * jnp.exp2(-count.astype(precision.dtype)) * norm)
