"""The top eigenpair where the rounding of far larger negative ones hides it, as in mixed units.

For a shift s above it, (sB, sB - A) has the same eigenvectors, and the eigenvalues s / (s - rho).
These are all positive, and Cholesky's factorisation is as accurate in any units. The error of rho
is then relative to s, so each pass allows a smaller shift.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import (
    Fit,
    Support,
    Whitening,
    as_fit,
    blocks_on,
    by_cholesky,
    gamma_of,
    in_own_unit,
)
from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.loops import run_if, while_loop
from ipbc_jax._linalg.leading import leading_eigenvector
from ipbc_jax._linalg.numerics import real, real_product, reduce_together, select, squared, where
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil


class _Passes(NamedTuple):
    best: Fit
    shift: jax.Array  # zero for the first pass, which takes the pencil as it is
    goes_on: jax.Array


def shift_above(rho: jax.Array, error: jax.Array) -> jax.Array:
    """A positive number that is safely above an eigenvalue, given an estimate and its error."""
    return 2 * jnp.abs(rho) + 16 * error


def fit_with_shifts(pencil: Pencil, support: Support, tol: jax.Array) -> Fit:
    """`fit_support`, and then shifted passes while it falls short of tol. They share one solver."""
    A, B, unit = blocks_on(pencil, support)
    eps, has_b = jnp.finfo(tol.dtype).eps, not isinstance(pencil.B, Identity)
    ones = jnp.ones(len(A), tol.dtype)
    norm = jnp.sqrt(jnp.maximum(reduce_together((squared(A),))[0], 1.0))  # 1 for a block of zeros

    def one_pass(now: _Passes, is_shifted: Any) -> _Passes:
        best, shift = now.best, now.shift
        top, bottom, scale = select(is_shifted, _shifted(A, B, shift, support), (A, B, ones))
        fit = _solved(support, top, bottom, has_b or is_shifted)
        is_shifted, x = jnp.asarray(is_shifted), fit.x * scale
        f, g, negative = reduce_together(
            (
                real_product(x, A @ x),
                real_product(x, B @ x),
                jnp.maximum(-real(jnp.diagonal(A)), 0.0) * squared(x),
            )
        )
        # A spread that no scaling removes is now the condition of sB - A.
        (condition,) = reduce_together((where(support.active[None], squared(fit.whiten), 0.0),))
        rho, error = f / g, eps * where(is_shifted, shift * condition, norm)
        # Only zeros in A give a value that is known to be as small as this floor.
        relative = where(is_shifted, error / jnp.maximum(jnp.abs(rho), eps**2 * norm), 0.0)
        new = Fit(
            x * lax.rsqrt(g),
            rho * unit,
            1 / (gamma_of(rho, negative / g) * unit),
            where(is_shifted, best.whiten, fit.whiten) if has_b else None,
            jnp.maximum(fit.residual, relative**2),
            first_of(
                unless_running(fit.status), (~jnp.isfinite(rho * unit), Status.NONFINITE_OBJECTIVE)
            ),
        )
        is_sound, following = ~is_error(new.status), shift_above(rho, error)
        is_better = is_sound & ((new.residual < tol) | (new.rho > best.rho))
        best = select(is_better | ~is_shifted, new, best)
        may_gain = is_sound & (~is_shifted | (following < shift / 4))
        return _Passes(best, following, may_gain & (best.residual >= tol))

    zero = jnp.zeros_like(tol)
    blank = Fit(jnp.zeros_like(A[0]), zero, zero, B if has_b else None, zero, first_of())
    first = _Passes(blank, zero, zero == 0)
    if fast_paths.is_cpu():
        step = lambda now: one_pass(now, now.shift > 0)  # noqa: E731
    else:  # the host need not be asked which pass it is
        first, step = one_pass(first, False), lambda now: one_pass(now, True)
    return while_loop(lambda now: now.goes_on, step, first).best


def _shifted(
    A: jax.Array, B: jax.Array, shift: jax.Array, support: Support
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(sB, sB - A), in the variables that give sB - A a unit diagonal, and their scales."""
    diagonal = where(support.active, real(jnp.diagonal(shift * B - A)), 1.0)
    scale = where(diagonal > 0, lax.rsqrt(diagonal), 1.0)
    scales = scale[:, None] * scale[None]
    # A column of zeros would leave sB - A singular.
    padding = jnp.diag((diagonal == 0).astype(A.dtype))
    return in_own_unit(shift * B * scales)[0], (shift * B - A) * scales + padding, scale


def _solved(support: Support, A: jax.Array, B: jax.Array, needs_factor: bool | jax.Array) -> Fit:
    """`fit_support` on blocks. Unless it `needs_factor`, B is the identity."""
    zero = jnp.zeros((), jnp.finfo(A.dtype).dtype)

    def factorised(_: Any) -> tuple[jax.Array, Whitening]:
        return by_cholesky(support.active, support.used, A, B)

    as_given = A, Whitening(B, zero == 0, zero, zero)
    if isinstance(needs_factor, bool):
        matrix, whitening = factorised(None) if needs_factor else as_given
    else:
        matrix, whitening = run_if(needs_factor, factorised, as_given)
    x, spectrum = leading_eigenvector(matrix, support.active)
    return as_fit(support, A, B, zero + 1, whitening.undone(x), spectrum, whitening)
