"""The top eigenpair where far larger negative eigenvalues drown it, as in mixed units.

For a shift s above it, (A, sB - A) has the same eigenvectors, and the eigenvalues rho / (s - rho).
These are all above -1, and Cholesky's factorisation is as accurate in any units.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Fit, Support, blocks_on, fit_support
from ipbc_jax._linalg.numerics import length, real, where
from ipbc_jax.operators._base import Dense
from ipbc_jax.operators._pencil import Pencil


def shift_above(rho: jax.Array, error: jax.Array) -> jax.Array:
    """A positive number that is safely above an eigenvalue, given an estimate and its error."""
    return 2 * jnp.abs(rho) + 16 * error


def fit_shifted(pencil: Pencil, support: Support, rho: jax.Array) -> Fit:
    """`fit_support`, given its own estimate of the ratio. The length of x is arbitrary."""
    A, B, unit = blocks_on(pencil, support)
    eps = jnp.finfo(rho.dtype).eps
    shift = shift_above(rho / unit, eps * length(A))
    B = shift * B - A
    diagonal = real(jnp.diagonal(B))
    scale = where(diagonal > 0, lax.rsqrt(diagonal), 1.0)
    scaled_A, scaled_B = (Dense(M * scale[:, None] * scale[None, :]) for M in (A, B))
    everything = Support(jnp.arange(scale.size, dtype=jnp.int32), support.used)
    fit = fit_support(pencil._replace(A=scaled_A, B=scaled_B), everything)
    # A spread that no scaling removes is now the condition of sB - A, and magnifies A's rounding.
    error = eps * length(fit.whiten) ** 2 / (scale.size**0.5 * jnp.abs(fit.rho))
    return fit._replace(
        x=fit.x * scale,
        rho=unit * shift * fit.rho / (1 + fit.rho),
        residual=jnp.maximum(fit.residual, error**2),
    )
