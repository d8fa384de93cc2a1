"""Maps that act on the magnitudes of complex entries and keep their phases."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.complex_parts import Parts, is_parts, joined, split
from ipbc_jax._jax.inputs import as_numbers_tree, is_complex
from ipbc_jax.sets._points import as_point


def on_parts(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method that maps a split x to its like take a complex x too."""

    @functools.wraps(method)
    def wrapped(self: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
        x = as_numbers_tree(x, "x")
        if not any(map(is_complex, jax.tree.leaves(x))):
            return method(self, x, *args, **kwargs)
        return joined(method(self, split(x), *args, **kwargs))

    return wrapped


def polar_form(z: Parts) -> tuple[jax.Array, Parts]:
    """Each entry's magnitude and phase, at any scale. The phase of zero is 1."""
    peak = lax.stop_gradient(jnp.maximum(jnp.abs(z.real), jnp.abs(z.imag)))
    is_zero = peak == 0
    scale = jnp.where(is_zero, 1.0, jnp.minimum(peak, 1 / float(jnp.finfo(peak.dtype).tiny)))
    real, imag = jnp.where(is_zero, 1.0, z.real / scale), z.imag / scale
    length = jnp.sqrt(real**2 + imag**2)
    return jnp.where(is_zero, 0.0, scale * length), Parts(real / length, imag / length)


def magnitudes(x: Any) -> Any:
    """x with each complex array as its magnitudes. Real arrays keep their signs."""
    return jax.tree.map(
        lambda node: polar_form(node)[0] if is_parts(node) else node, as_point(x), is_leaf=is_parts
    )


def by_magnitudes(function: Callable[[Any], Any], x: Any) -> Any:
    """`function(magnitudes(x))`, with the phases of x."""

    def turned(node: Any, size: jax.Array) -> Any:
        return (
            jax.tree.map(lambda part: size * part, polar_form(node)[1]) if is_parts(node) else size
        )

    return jax.tree.map(turned, as_point(x), function(magnitudes(x)), is_leaf=is_parts)


def for_both_parts(values: Any, x: Any) -> Any:
    """A value for each entry, repeated for the two parts of the complex ones."""
    return jax.tree.map(
        lambda node, value: Parts(value, value) if is_parts(node) else value,
        x,
        values,
        is_leaf=is_parts,
    )
