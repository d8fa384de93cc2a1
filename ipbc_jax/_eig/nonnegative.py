"""The solve on a support with x >= 0, by the active-set method of Lawson and Hanson (1974).

The top eigenvector v on the free coordinates takes the place of their least-squares solution. If
x'Bv >= 0, the ratio rises all along the segment from x to v, so no step loses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Fit, Support, Whitening, as_fit, blocks_on, noise_floor, whitened
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.leading import Spectrum, leading_eigenvector
from ipbc_jax._linalg.numerics import divide, reduce_together, where
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil


class _Iterate(NamedTuple):
    x: jax.Array
    is_free: jax.Array
    last: jax.Array  # the ratio when coordinates were last freed
    spectrum: Spectrum
    whitening: Whitening
    is_unfinished: jax.Array


def fit_nonnegative(pencil: Pencil, support: Support) -> Fit:
    """A local maximum on the support that is no worse than `support.start`. It may have zeros."""
    A, B, unit = blocks_on(pencil, support)
    floor = noise_floor(support.used, A.dtype)

    def on(is_free: jax.Array) -> list[jax.Array]:
        return [where(is_free[:, None] & is_free[None, :], M, 0.0) for M in (A, B)]

    def step(now: _Iterate) -> _Iterate:
        x, is_free = now.x, now.is_free
        matrix, whitening = whitened(pencil, is_free, support.used, *on(is_free))
        v, spectrum = leading_eigenvector(matrix, is_free)
        v = where(is_free, whitening.undone(v), 0.0)
        overlap, squares = reduce_together((x * (B @ v), v * v))
        v *= where(overlap < 0, -lax.rsqrt(squares), lax.rsqrt(squares))
        blocks = is_free & (v <= 0)
        lengths = where(blocks, divide(x, x - v), 1.0)
        shortest, is_blocked = reduce_together(maxima=(-lengths, blocks))
        on_bound = where(blocks & (lengths <= -shortest), 0.0, x - shortest * (v - x))
        # The projection of v fixes many coordinates at once, so it is taken if it is as good.
        points = jnp.maximum(jnp.stack([on_bound, v]), 0.0)
        Ax, Bx = points @ A, points @ B
        f, g, l1_norms = reduce_together((points * Ax, points * Bx, points), axes=(1,))
        ratios = f / g
        x, rho = where(~is_blocked | (ratios[1] >= ratios[0]), points[1], points[0]), ratios[1]
        rises = Ax[1] - rho * Bx[1] > floor * (1 + jnp.abs(rho)) * l1_norms[1]
        enters = support.active & ~is_free & rises & ~is_blocked & (rho > now.last)
        is_free = (is_free & ~(blocks & (x == 0))) | enters
        (has_changed,) = reduce_together(maxima=(is_free != now.is_free,))
        last = where(is_blocked, now.last, rho)
        return _Iterate(x, is_free, last, spectrum, whitening, has_changed)

    x = where(support.active & (support.start > 0), support.start, 0.0)
    x = divide(x, reduce_together(maxima=(x,))[0], support.active.astype(x.dtype))
    whiten, true = None if isinstance(pencil.B, Identity) else B, jnp.asarray(True)
    zero = jnp.zeros((), x.dtype)
    first = _Iterate(
        x,
        support.active,
        zero - jnp.inf,
        Spectrum(zero, zero),
        Whitening(whiten, true, zero, zero),
        true,
    )
    end = while_loop(lambda now: now.is_unfinished, step, first)
    whiten = None if whiten is None else where(end.is_free[:, None], end.whitening.matrix, 0.0)
    A, B = on(end.is_free)
    return as_fit(support, A, B, unit, end.x, end.spectrum, end.whitening._replace(matrix=whiten))
