"""The top eigenpair from products alone, by LOBPCG with one vector (Knyazev, 2001).

Each step solves the pencil exactly on the span of x, its residual and the step before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._eig.exact import Support, as_fit, whitened
from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.numerics import conj, divide, irregular, squared, where
from ipbc_jax._linalg.vectors import scale_of, unit
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._pencil import Pencil

_STEPS_PER_HOST_TEST = 16
_PERTURBATION = 0.5  # of the start, as a share of its length
_ROUNDING = 4  # of a product, in units of eps times the matrix's norm
_PROOF = 1e-8  # a residual below this leaves little chance that a larger eigenvalue was missed


class _Iterate(NamedTuple):
    result: Result
    r: jax.Array
    p: jax.Array
    record: jax.Array  # the ratio when it last rose by more than tol
    record_step: jax.Array
    is_stalled: jax.Array
    last_short: jax.Array  # the last step whose residual was not below tol


def lobpcg(pencil: Pencil, x: jax.Array, tol: jax.Array, max_steps: jax.Array) -> Result:
    """From near x, for a balanced pencil. The status says why it fell short of tol, if it did.

    Every eigenvector has a zero residual, so the start is given a share of all of them. The top
    one's share may still be below tol by chance, so as many steps again may follow, to reveal it.
    """
    span, eps = Support(jnp.arange(3, dtype=np.int32), jnp.int32(3)), jnp.finfo(x.dtype).eps

    def norm(vectors: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(squared(vectors), axis=0))

    def step(now: _Iterate) -> _Iterate:
        V = jnp.linalg.qr(jnp.stack([now.result.x, now.r, now.p], axis=1))[0]
        AV, BV = pencil.A._times_each(V), pencil.B._times_each(V)
        size = scale_of(AV)
        AV = AV / size
        A, B = conj(V).T @ AV, conj(V).T @ BV
        matrix, whiten, is_definite = whitened(pencil, span.active, span.used, A, B)
        y = jnp.linalg.eigh(where(jnp.isfinite(matrix), matrix, 0.0))[1][:, -1]
        y = unit(y if whiten is None else y @ conj(whiten))
        fit = as_fit(span, A, B, size, y, whiten, is_definite)
        Ax, Bx, rho = AV @ y, BV @ y, fit.rho / size
        r = Ax - rho * Bx
        # Against the terms and not the matrices, or an ill-conditioned B would pass too soon.
        excess = jnp.maximum(norm(r) - _ROUNDING * eps * jnp.max(norm(AV)), 0.0)
        residual = divide(excess, norm(Ax) + jnp.abs(rho) * norm(Bx))
        steps = now.result.num_steps + 1
        has_risen = fit.rho - tol * jnp.abs(fit.rho) > now.record
        record = where(has_risen, fit.rho, now.record)
        record_step = where(has_risen, steps, now.record_step)
        # B's rounding can hide a far better x, so a residual within it is no proof of convergence.
        is_noise = excess < _ROUNDING * eps * jnp.abs(rho) * jnp.max(norm(BV))
        is_stalled = is_noise & (steps > 2 * record_step)
        result = Result(V @ y, fit.rho, fit.status, steps, residual)
        last_short = where(residual >= tol, steps, now.last_short)
        return _Iterate(result, r, V[:, 1:] @ y[1:], record, record_step, is_stalled, last_short)

    def keep_going(now: _Iterate) -> jax.Array:
        is_sound = ~is_error(now.result.status) & ~is_error(pencil.status)
        residual, steps = now.result.residual, now.result.num_steps
        is_in_doubt = (residual >= jnp.maximum(tol**2, _PROOF)) & (steps <= 2 * now.last_short + 2)
        is_unfinished = ((residual >= tol) | is_in_doubt) & (steps < max_steps)
        return (is_sound & is_unfinished & ~now.is_stalled) | (now.result.num_steps == 0)

    far = jnp.full((), jnp.inf, pencil.real_dtype)
    offset, r, p = (irregular(x.size, pencil.real_dtype, i).astype(x.dtype) for i in (1, 2, 3))
    x = where(pencil.is_usable, unit(x) + _PERTURBATION * unit(offset), 0.0)
    r, p = (where(pencil.is_usable, each, 0.0) for each in (r, p))
    zero = jnp.int32(0)
    first = _Iterate(Result(x, -far, first_of(), zero, far), r, p, -far, zero, zero > 0, zero)
    last = strided_loop(keep_going, step, first, _STEPS_PER_HOST_TEST)
    found, is_short = last.result, last.result.residual >= tol
    status = first_of(
        unless_running(found.status),
        (is_short & last.is_stalled, Status.STALLED),
        (is_short, Status.MAX_STEPS),
    )
    return found._replace(x=where(pencil.is_usable, found.x, 0.0), status=status)
