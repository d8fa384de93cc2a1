"""The forms in which a nonlinear programme differentiates a ratio."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._linalg.numerics import where

Quotient = Callable[[jax.Array, jax.Array], jax.Array]


def quotient(f: jax.Array, g: jax.Array) -> jax.Array:
    """f / g, whose second derivative does not pass through g^-3: that overflows in float32."""
    unit = lax.stop_gradient(g)
    unit = where(jnp.isfinite(unit) & (unit != 0), unit, 1.0)
    return lax.div(lax.div(f, unit), lax.div(g, unit))


def parametric(f: jax.Array, g: jax.Array) -> jax.Array:
    """f / g to first order, with the Hessian of Dinkelbach's (f - r g) / g for a fixed r and g."""
    f_0, g_0 = lax.stop_gradient((f, g))
    ratio = f_0 / g_0
    return ratio + where(jnp.isfinite(ratio), ((f - f_0) - ratio * (g - g_0)) / g_0, 0.0)


def slacks_above(
    level: jax.Array, f: jax.Array, g: jax.Array, knee: jax.Array | float, divided: Quotient
) -> jax.Array:
    """s = f / g - level, continued smoothly beyond the knee k as 2 k - k^2 / s.

    The feasible set is the same. But a barrier on s itself falls without limit as g vanishes, and
    would draw x into the pole of a ratio that does not count.
    """
    excess = f - level * g
    is_beyond = excess > knee * g
    k = where(is_beyond, knee, 1.0)
    ratio = divided(where(is_beyond, -k * g, f), where(is_beyond, excess / k, g))
    return ratio + where(is_beyond, 2 * k, -level)
