"""Carry functions, strings and flags through `jit` and `vmap`, which take only arrays as leaves."""

import enum
from typing import Any

import jax
import numpy as np

from ipbc_jax._jax.describing import brief


@jax.tree_util.register_static
class Static:
    """A value that is part of a pytree's structure."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static) or type(self.value) is not type(other.value):
            return False
        # A callable object may compare its arrays, which gives no plain answer.
        is_hashable = type(self.value).__hash__ is not None
        return self.value is other.value or (is_hashable and bool(self.value == other.value))

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __repr__(self) -> str:
        return brief(self.value)


def _is_module(node: Any) -> bool:
    """Whether this is a pytree of the user's own class, as a neural network's layer is."""
    is_ours = type(node).__module__.startswith("ipbc_jax.")
    is_container = isinstance(node, tuple | list | dict)
    return not (is_ours or is_container or jax.tree_util.all_leaves([node]))


def _is_symbolic(leaf: Any) -> bool:
    return callable(leaf) or isinstance(leaf, str | bytes | np.dtype) or _is_named(leaf)


def _is_named(leaf: Any) -> bool:
    return isinstance(leaf, enum.Enum) and not isinstance(leaf, int | float)


def with_static_leaves(tree: Any) -> Any:
    """The tree with its functions and strings, and its modules' flags, made static."""

    def in_module(leaf: Any) -> Any:
        # NumPy's bool serves an `if`, and still negates with ~ as a traced flag does.
        return Static(np.bool_(leaf)) if type(leaf) is bool else alone(leaf)

    def alone(leaf: Any) -> Any:
        return Static(leaf) if _is_symbolic(leaf) else leaf

    def converted(node: Any) -> Any:
        if not _is_module(node):
            return alone(node)
        needs_change = any(in_module(leaf) is not leaf for leaf in jax.tree.leaves(node))
        return jax.tree.map(in_module, node) if needs_change else node

    return jax.tree.map(converted, tree, is_leaf=_is_module)


def _is_static(node: Any) -> bool:
    return isinstance(node, Static)


def without_static_leaves(tree: Any) -> Any:
    """Undo `with_static_leaves`."""
    leaves, structure = jax.tree.flatten(tree, _is_static)
    if not any(map(_is_static, leaves)):
        return tree
    return jax.tree.unflatten(structure, [n.value if _is_static(n) else n for n in leaves])
