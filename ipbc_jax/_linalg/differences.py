"""A check of autodiff against finite differences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import irregular, length

_AGREEMENT = 32  # in units of the differences' own error


def agrees_with_differences(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, sizes: jax.Array
) -> jax.Array:
    """Whether the derivative of a nonexpansive map at x does, along directions of these sizes.

    An error of rank one is missed along a direction at right angles to it, so there are three.
    Either side of x will do, since it may lie beside a nonsmooth point.
    """
    h, probes = jnp.sqrt(jnp.finfo(x.dtype).eps), irregular(3 * x.size, x.dtype).reshape(3, -1)

    def agrees(probe: jax.Array) -> jax.Array:
        value, change = jax.jvp(function, (x,), (probe,))

        def error(step: jax.Array) -> jax.Array:
            return length((function(x + step * probe) - value) / step - change)

        errors = jax.lax.map(error, jnp.array([h, -h], x.dtype))
        return jnp.min(errors) <= _AGREEMENT * h * length(probe)

    return jnp.all(jax.lax.map(agrees, probes.at[0].set(jnp.abs(probes[0])) * sizes[None, :]))
