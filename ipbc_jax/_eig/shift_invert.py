"""The top eigenpair where the rounding of far larger negative ones hides it, as in mixed units.

For a shift s above it, (sB, sB - A) has the same eigenvectors, and the eigenvalues s / (s - rho).
These are all positive, and Cholesky's factorisation is as accurate in any units. The error of rho
is then relative to s, so each pass allows a smaller shift.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Support, blocks_on, fit_support
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import real, select, squared, where
from ipbc_jax._linalg.rows import spread
from ipbc_jax._result import Result
from ipbc_jax._status import is_error
from ipbc_jax.operators._base import Dense
from ipbc_jax.operators._pencil import Pencil


def shift_above(rho: jax.Array, error: jax.Array) -> jax.Array:
    """A positive number that is safely above an eigenvalue, given an estimate and its error."""
    return 2 * jnp.abs(rho) + 16 * error


def refined(pencil: Pencil, support: Support, found: Result, tol: jax.Array) -> Result:
    """Improve an exact solve on a support that fell short of tol. x has any length."""
    eps, slots = jnp.finfo(tol.dtype).eps, lax.iota(jnp.int32, support.indices.size)

    def inverted(carry: tuple[Result, jax.Array, jax.Array]) -> tuple[Result, jax.Array, jax.Array]:
        best, last, _ = carry
        A, B, unit = blocks_on(pencil, support)
        norm = jnp.maximum(jnp.sqrt(jnp.sum(squared(A))), 1.0)  # 1 for a block of zeros
        shift = where(last > 0, last, shift_above(best.value / unit, eps * norm))
        diagonal = where(support.active, real(jnp.diagonal(shift * B - A)), 1.0)
        scale = where(diagonal > 0, lax.rsqrt(diagonal), 1.0)
        # A column of zeros would leave sB - A singular.
        matrices = shift * B, shift * B - A + jnp.diag((diagonal == 0).astype(A.dtype))
        top, bottom = (Dense(M * scale[:, None] * scale[None]) for M in matrices)
        fit = fit_support(pencil._replace(A=top, B=bottom), Support(slots, support.used))
        x = fit.x * scale
        rho = real(jnp.vdot(x, A @ x) / jnp.vdot(x, B @ x))
        # A spread that no scaling removes is now the condition of sB - A.
        error = shift * eps * jnp.sum(where(support.active, squared(fit.whiten), 0.0))
        # Only zeros in A give a value that is known to be as small as this floor.
        relative = error / jnp.maximum(jnp.abs(rho), eps**2 * norm)
        residual = jnp.maximum(fit.residual, relative**2)
        x = spread(support.indices, x, pencil.size)
        new = best._replace(x=x, value=rho * unit, residual=residual)
        is_sound, following = ~is_error(fit.status), shift_above(rho, error)
        best = select(is_sound & ((new.residual < tol) | (new.value > best.value)), new, best)
        return best, following, is_sound & (best.residual >= tol) & (following < shift / 4)

    is_short = (found.residual >= tol) & ~is_error(found.status)
    return while_loop(lambda carry: carry[2], inverted, (found, jnp.zeros_like(tol), is_short))[0]
