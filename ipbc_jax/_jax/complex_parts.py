"""Complex variables as pairs of real arrays, so that no method needs to know of them.

x is split on its way into a solver, and joined for a user's function and in a result. Gradients in
the parts point uphill, where JAX's gradient in a complex number is their conjugate.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.inputs import cast, complex_dtype, is_complex
from ipbc_jax._jax.pytree import PyTree


class Parts(PyTree):
    """One complex array."""

    real: Any
    imag: Any


def is_parts(node: Any) -> bool:
    return isinstance(node, Parts)


def has_complex(tree: Any) -> bool:
    """Whether any array is complex, split or not."""
    return any(is_parts(node) or is_complex(node) for node in jax.tree.leaves(tree, is_parts))


def split(tree: Any) -> Any:
    """Each complex array as its `Parts`."""
    return jax.tree.map(lambda leaf: _parts(leaf) if is_complex(leaf) else leaf, tree)


def joined(tree: Any) -> Any:
    """Undo `split`."""
    return jax.tree.map(
        lambda node: lax.complex(node.real, node.imag) if is_parts(node) else node,
        tree,
        is_leaf=is_parts,
    )


def conjugate(tree: Any) -> Any:
    """The complex conjugate of a split tree."""
    return jax.tree.map(
        lambda node: Parts(node.real, -node.imag) if is_parts(node) else node,
        tree,
        is_leaf=is_parts,
    )


def shapes(tree: Any) -> Any:
    """The shape of each array, as a user sees them."""
    return jax.tree.map(
        lambda node: jnp.shape(node.real if is_parts(node) else node), tree, is_leaf=is_parts
    )


def split_like(x: Any, tree: Any, name: str) -> Any:
    """A tree with x's `shapes`, split where x is and in its precision."""

    def convert(like: Any, leaf: Any) -> Any:
        if is_parts(like):
            return _parts(jnp.asarray(leaf, complex_dtype(like.real.dtype)))
        if is_complex(leaf):
            raise TypeError(f"{name} is complex where x is real. Start from a complex x0.")
        return cast(leaf, like.dtype)

    return jax.tree.map(convert, x, tree, is_leaf=is_parts)


def _parts(array: Any) -> Parts:
    return Parts(jnp.real(array), jnp.imag(array))


def mixing_with_reals(is_needed: bool) -> Any:
    """A context in which real and complex arrays combine, even if the caller's JAX is strict."""
    return jax.numpy_dtype_promotion("standard") if is_needed else contextlib.nullcontext()
