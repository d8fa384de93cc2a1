"""The top eigenpair from products alone, by LOBPCG (Knyazev, 2001).

Each step solves the pencil exactly on the span of a block of vectors, their residuals and the step
before. The preconditioner is the inverse of B, by conjugate gradients: a plain residual hardly
shows the directions in which B is small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._eig.exact import Support, as_fit, scaled_gain, whitened
from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.cg import CGState, cg_step
from ipbc_jax._linalg.leading import Spectrum
from ipbc_jax._linalg.numerics import conj, divide, noise, real_product, squared, where
from ipbc_jax._linalg.vectors import scale_of, unit
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

_BLOCK = 3  # vectors; the chance that all of them miss the top eigenvector falls with each
_STEPS_PER_HOST_TEST = 16
_PERTURBATION = 0.5  # of the start, as a share of its length
_SHIFT = 16  # of B in the preconditioner, in eps, since B may be singular
_PRODUCT_ERROR = 4  # of a product, in units of eps times the matrix's norm


class _Iterate(NamedTuple):
    result: Result
    basis: jax.Array  # the Ritz vectors, their residuals and their last steps, as columns
    record: jax.Array  # the ratio when it last rose
    record_step: jax.Array
    has_ended: jax.Array
    least_residual: jax.Array  # from what a plain one does not show
    lowest: jax.Array  # the least Ritz value so far
    cg_steps: jax.Array  # in all the steps so far


def lobpcg(
    pencil: Pencil, x: jax.Array, tol: jax.Array, max_steps: jax.Array, max_cg_steps: jax.Array
) -> Result:
    """From near x, for a balanced pencil. The status says why it fell short of tol, if it did.

    Every eigenvector has a zero residual, so the start is given a share of all of them. The top
    one adds to the residual its lead over the ratio times its share, which is seldom below 1 / d.
    So the steps go on to a residual of tol / d, for as long as the ratio rises.
    """
    width, eps = 3 * _BLOCK, jnp.finfo(x.dtype).eps
    span = Support(jnp.arange(width, dtype=np.int32), jnp.int32(width))

    def norm(vectors: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(squared(vectors), axis=0))

    def step(now: _Iterate) -> _Iterate:
        X, R, P = jnp.split(now.basis, 3, axis=1)
        W, cg_steps = _preconditioned(pencil, R, now.cg_steps, max_cg_steps)
        V = jnp.linalg.qr(jnp.concatenate([X, W, P], axis=1))[0]
        AV, BV = pencil.A._times_each(V), pencil.B._times_each(V)
        size = scale_of(AV)
        AV = AV / size
        A, B = conj(V).T @ AV, conj(V).T @ BV
        matrix, whitening = whitened(pencil, span.active, span.used, A, B)
        values, vectors = jnp.linalg.eigh(where(jnp.isfinite(matrix), matrix, 0.0))
        Y = jax.vmap(unit)(whitening.undone(vectors.T[::-1][:_BLOCK])).T
        lowest = jnp.minimum(now.lowest, values[0] * size)
        spectrum = Spectrum(-_PRODUCT_ERROR * lowest / size, values[-1] - values[-2])
        fit = as_fit(span, A, B, size, Y[:, 0], spectrum, whitening)
        X, AX, BX = V @ Y, AV @ Y, BV @ Y
        ratios = divide(*(jnp.sum(real_product(X, MX), axis=0) for MX in (AX, BX)))
        R, rho, value = AX - ratios[None, :] * BX, ratios[0], ratios[0] * size
        # Against the terms and not the matrices, or an ill-conditioned B would pass too soon.
        error, terms = norm(R[:, 0]), norm(AX[:, 0]) + jnp.abs(rho) * norm(BX[:, 0])
        # Rounding is relative to one of the two terms, which are equal at a solution.
        residual = jnp.maximum(divide(error, terms) - _PRODUCT_ERROR * eps / 2, 0.0)
        steps, is_within_tol = now.result.num_steps + 1, residual < tol
        has_risen = value - where(is_within_tol, 0.0, tol * jnp.abs(value)) > now.record
        record = where(has_risen, value, now.record)
        record_step = where(has_risen, steps, now.record_step)
        norms = jnp.max(norm(AV)) + jnp.abs(rho) * jnp.max(norm(BV))
        # The bound on rounding is loose, so the steps go on within it while the ratio rises.
        is_noise = error < _PRODUCT_ERROR * eps * norms
        has_ended = (is_noise | is_within_tol) & (steps > 2 * record_step)
        residual = where(has_ended & is_noise, 0.0, residual)
        result = Result(X[:, 0], value, fit.status, steps, residual)
        basis = jnp.concatenate([X, R, V[:, _BLOCK:] @ Y[_BLOCK:]], axis=1)
        gain = scaled_gain(X[:, 0], R[:, 0], rho, pencil.a_diagonal / size, pencil.is_usable)
        least = where(cg_steps < max_cg_steps, jnp.maximum(fit.residual, gain), jnp.inf)
        return _Iterate(result, basis, record, record_step, has_ended, least, lowest, cg_steps)

    def has_steps_left(now: _Iterate) -> jax.Array:
        return (now.result.num_steps < max_steps) & (now.cg_steps < max_cg_steps)

    def keep_going(now: _Iterate) -> jax.Array:
        is_sound = ~is_error(now.result.status) & ~is_error(pencil.status)
        residual, steps = now.result.residual, now.result.num_steps
        is_unfinished = (residual >= tol / x.size) & has_steps_left(now)
        return (is_sound & is_unfinished & ~now.has_ended) | (steps == 0)

    far, zero = jnp.full((), jnp.inf, pencil.real_dtype), jnp.int32(0)
    counters = jnp.arange(x.size * width, dtype=np.uint32).reshape(-1, width)
    basis = (noise(jnp.uint32(0), counters, pencil.real_dtype) - 0.5).astype(x.dtype)
    basis = basis.at[:, 0].set(unit(x) + _PERTURBATION * unit(basis[:, 0]))
    basis = where(pencil.is_usable[:, None], basis, 0.0)
    nothing = Result(x, -far, first_of(), zero, far)
    first = _Iterate(nothing, basis, -far, zero, zero > 0, far, jnp.zeros_like(far), zero)
    last = strided_loop(keep_going, step, first, _STEPS_PER_HOST_TEST)
    found = last.result._replace(residual=jnp.maximum(last.result.residual, last.least_residual))
    is_short = found.residual >= tol
    status = first_of(
        unless_running(found.status),
        (is_short & has_steps_left(last), Status.STALLED),
        (is_short, Status.MAX_STEPS),
    )
    return found._replace(x=where(pencil.is_usable, found.x, 0.0), status=status)


def _preconditioned(
    pencil: Pencil, R: jax.Array, steps: jax.Array, max_steps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """B^-1 R, with columns of any length, and the count of steps after finding it."""
    if isinstance(pencil.B, Identity):
        return R, steps
    eps = jnp.finfo(R.dtype).eps
    tol = eps**0.75

    def times(rows: jax.Array) -> jax.Array:
        return pencil.B._times_each(rows.T).T + _SHIFT * eps * rows

    def keep_going(carry: tuple[CGState, jax.Array]) -> jax.Array:
        return jnp.any(jnp.sum(squared(carry[0].r), axis=1) > tol**2) & (carry[1] < max_steps)

    def step(carry: tuple[CGState, jax.Array]) -> tuple[CGState, jax.Array]:
        return cg_step(times, carry[0], tol), carry[1] + 1

    rows = jax.vmap(unit)(R.T)
    first = CGState(jnp.zeros_like(rows), rows, rows)
    last, steps = strided_loop(keep_going, step, (first, steps), _STEPS_PER_HOST_TEST)
    return last.x.T, steps
