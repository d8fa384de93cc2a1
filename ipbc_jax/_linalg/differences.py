"""A check of autodiff against finite differences."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import irregular, length

_AGREEMENT = 32  # in units of the differences' own error


def agrees_with_differences(
    function: Callable[[jax.Array], jax.Array], x: jax.Array, sizes: jax.Array
) -> jax.Array:
    """Whether the derivative of a nonexpansive map at x does, along one direction of these sizes.

    Either side will do, since x may lie beside a nonsmooth point.
    """
    h, probe = jnp.sqrt(jnp.finfo(x.dtype).eps), irregular(x.size, x.dtype) * sizes
    value, change = jax.jvp(function, (x,), (probe,))

    def error(step: jax.Array) -> jax.Array:
        return length((function(x + step * probe) - value) / step - change)

    return jnp.min(jax.lax.map(error, jnp.array([h, -h], x.dtype))) <= _AGREEMENT * h * length(
        probe
    )
