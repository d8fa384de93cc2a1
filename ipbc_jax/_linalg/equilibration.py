"""Ruiz's equilibration (2001), of a matrix or of one that is known only by its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import irregular, where

_SWEEPS = 5  # each halves the decades by which the rows differ
_PROBES = 3


def equilibrating_both_sides(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The r and c with which each row and column of diag(r) M diag(c) has largest entry near 1."""

    def sweep(sides: jax.Array, _: None) -> tuple[jax.Array, None]:
        sizes = jnp.abs(sides[0][:, None] * matrix * sides[1][None, :])
        return _rescaled(sides, jnp.max(jnp.stack([sizes, sizes.T]), axis=2)), None

    rows, columns = scan(sweep, jnp.ones_like(matrix, shape=(2, len(matrix))), length=_SWEEPS)[0]
    return rows, columns


def equilibrating(times: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The s with which diag(s) M diag(s) has rows of about length 1, for a nearly symmetric M.

    Random products estimate those lengths, as in Bradley and Murray (2011).
    """
    probes = jnp.sign(irregular(_PROBES * like.size, like.dtype)).reshape(_PROBES, like.size)
    probes += irregular(probes.size, like.dtype, 1).reshape(probes.shape) / 2

    def sweep(s: jax.Array, _: None) -> tuple[jax.Array, None]:
        lengths = jnp.max(jnp.abs(jax.vmap(lambda v: s * times(s * v))(probes)), axis=0)
        return _rescaled(s, lengths), None

    return scan(sweep, jnp.ones_like(like), length=_SWEEPS)[0]


def _rescaled(s: jax.Array, lengths: jax.Array) -> jax.Array:
    return where((lengths > 0) & (lengths < jnp.inf), s * jax.lax.rsqrt(lengths), s)
