"""Ruiz's equilibration (2001) of a matrix that is known only by its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import irregular, where

_SWEEPS = 5  # each halves the decades by which the rows differ
_PROBES = 3


def equilibrating(times: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """The s with which diag(s) M diag(s) has rows of about length 1, for a nearly symmetric M.

    Random products estimate those lengths, as in Bradley and Murray (2011).
    """
    probes = jnp.sign(irregular(_PROBES * like.size, like.dtype)).reshape(_PROBES, like.size)
    probes += irregular(probes.size, like.dtype, 1).reshape(probes.shape) / 2

    def sweep(s: jax.Array, _: None) -> tuple[jax.Array, None]:
        lengths = jnp.max(jnp.abs(jax.vmap(lambda v: s * times(s * v))(probes)), axis=0)
        return where((lengths > 0) & (lengths < jnp.inf), s * jax.lax.rsqrt(lengths), s), None

    return scan(sweep, jnp.ones_like(like), length=_SWEEPS)[0]
