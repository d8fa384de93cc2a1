"""The top eigenpair from products alone, by LOBPCG (Knyazev, 2001).

Each step solves the pencil exactly on the span of a block of vectors, their residuals and the step
before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._eig.exact import Support, as_fit, whitened
from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.numerics import conj, divide, noise, real_product, squared, where
from ipbc_jax._linalg.vectors import scale_of, unit
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._pencil import Pencil

_BLOCK = 3  # vectors; the chance that all of them miss the top eigenvector falls with each
_STEPS_PER_HOST_TEST = 16
_PERTURBATION = 0.5  # of the start, as a share of its length
_ROUNDING = 4  # of a product, in units of eps times the matrix's norm


class _Iterate(NamedTuple):
    result: Result
    basis: jax.Array  # the Ritz vectors, their residuals and their last steps, as columns
    record: jax.Array  # the ratio when it last rose
    record_step: jax.Array
    is_stalled: jax.Array


def lobpcg(pencil: Pencil, x: jax.Array, tol: jax.Array, max_steps: jax.Array) -> Result:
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
        V = jnp.linalg.qr(now.basis)[0]
        AV, BV = pencil.A._times_each(V), pencil.B._times_each(V)
        size = scale_of(AV)
        AV = AV / size
        A, B = conj(V).T @ AV, conj(V).T @ BV
        matrix, whitening = whitened(pencil, span.active, span.used, A, B)
        vectors = jnp.linalg.eigh(where(jnp.isfinite(matrix), matrix, 0.0))[1]
        Y = jax.vmap(unit)(whitening.undone(vectors.T[::-1][:_BLOCK])).T
        fit = as_fit(span, A, B, size, Y[:, 0], whitening)
        X, AX, BX = V @ Y, AV @ Y, BV @ Y
        ratios = divide(*(jnp.sum(real_product(Y, M @ Y), axis=0) for M in (A, B)))
        R, rho = AX - ratios[None, :] * BX, ratios[0]
        # Against the terms and not the matrices, or an ill-conditioned B would pass too soon.
        excess = jnp.maximum(norm(R[:, 0]) - _ROUNDING * eps * jnp.max(norm(AV)), 0.0)
        residual = divide(excess, norm(AX[:, 0]) + jnp.abs(rho) * norm(BX[:, 0]))
        steps, is_within_tol = now.result.num_steps + 1, residual < tol
        has_risen = fit.rho - where(is_within_tol, 0.0, tol * jnp.abs(fit.rho)) > now.record
        record = where(has_risen, fit.rho, now.record)
        record_step = where(has_risen, steps, now.record_step)
        # B's rounding can hide a far better x, so a residual within it is no proof of convergence.
        is_noise = excess < _ROUNDING * eps * jnp.abs(rho) * jnp.max(norm(BV))
        is_stalled = (is_noise | is_within_tol) & (steps > 2 * record_step)
        result = Result(X[:, 0], fit.rho, fit.status, steps, residual)
        basis = jnp.concatenate([X, R, V[:, _BLOCK:] @ Y[_BLOCK:]], axis=1)
        return _Iterate(result, basis, record, record_step, is_stalled)

    def keep_going(now: _Iterate) -> jax.Array:
        is_sound = ~is_error(now.result.status) & ~is_error(pencil.status)
        residual, steps = now.result.residual, now.result.num_steps
        is_unfinished = (residual >= tol / x.size) & (steps < max_steps)
        return (is_sound & is_unfinished & ~now.is_stalled) | (steps == 0)

    far, zero = jnp.full((), jnp.inf, pencil.real_dtype), jnp.int32(0)
    counters = jnp.arange(x.size * width, dtype=np.uint32).reshape(-1, width)
    basis = (noise(jnp.uint32(0), counters, pencil.real_dtype) - 0.5).astype(x.dtype)
    basis = basis.at[:, 0].set(unit(x) + _PERTURBATION * unit(basis[:, 0]))
    basis = where(pencil.is_usable[:, None], basis, 0.0)
    first = _Iterate(Result(x, -far, first_of(), zero, far), basis, -far, zero, zero > 0)
    last = strided_loop(keep_going, step, first, _STEPS_PER_HOST_TEST)
    found, is_short = last.result, last.result.residual >= tol
    status = first_of(
        unless_running(found.status),
        (is_short & last.is_stalled, Status.STALLED),
        (is_short, Status.MAX_STEPS),
    )
    return found._replace(x=where(pencil.is_usable, found.x, 0.0), status=status)
