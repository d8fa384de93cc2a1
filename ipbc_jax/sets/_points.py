"""Points as flat vectors, and a set's parameters laid out to match them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import keystr

from ipbc_jax._jax.inputs import (
    as_data_tree,
    as_numbers_tree,
    as_real_tree,
    cast,
    is_complex,
    is_concrete,
    working_dtype,
)
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.static_leaves import with_static_leaves


def as_point(x: Any) -> Any:
    """`x` as a pytree of JAX arrays in one floating-point precision."""
    x = as_real_tree(x, "x")
    if not any(np.size(leaf) for leaf in jax.tree.leaves(x)):
        raise ValueError("x has no entries. Pass an array, or a pytree of arrays.")
    return cast(x, working_dtype(x))


def flatten(x: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    """`x` as one vector, and the function that restores its structure."""
    return ravel_pytree(as_point(x))


def as_parameter(
    value: Any, name: str, *, allow_infinite: bool = False, allow_complex: bool = False
) -> Any:
    """A number, array or pytree of them, checked when concrete."""
    if value is None:
        raise TypeError(f"{name} must be a number or an array, got None.")
    value = (as_numbers_tree if allow_complex else as_real_tree)(value, name)
    for leaf in filter(is_concrete, jax.tree.leaves(value)):
        if np.any(np.isnan(np.asarray(leaf))):
            raise ValueError(f"{name} holds NaN. Replace it with a number.")
        if not allow_infinite and np.any(np.isinf(np.asarray(leaf))):
            raise ValueError(f"{name} holds infinity. Replace it with a finite number.")
    return value


def densified(value: Any, name: str) -> Any:
    """A SciPy sparse matrix as an array; anything else as it is."""
    if not hasattr(value, "toarray"):
        return value
    needed = math.prod(value.shape) * value.dtype.itemsize
    refuse_if_too_large(needed, f"{name} as a dense array", "In args, pass a JAX BCOO matrix.")
    return value.toarray()


def as_args(args: Any) -> Any:
    """Data for a user's function. A list of numbers is an array, and a tuple stays a tuple."""
    return jax.tree_util.tree_map_with_path(
        lambda path, node: as_data_tree(densified(node, "args"), "args" + keystr(path)),
        with_static_leaves(args),
        is_leaf=lambda node: type(node) is list,
    )


def scalar(value: Any, name: str, dtype: Any, xp: Any = jnp) -> Any:
    """A parameter that must be a single number."""
    if np.ndim(value):
        raise ValueError(
            f"{name} must be one number, got shape {np.shape(value)}. Use jax.vmap for a batch."
        )
    return xp.asarray(value, dtype)


def spread(parameter: Any, x: Any, name: str, xp: Any = jnp) -> Any:
    """A parameter broadcast to the structure, shapes and precision of the point `x`."""

    def to_leaf(value: Any, leaf: jax.Array) -> Any:
        if is_complex(value) and not is_complex(leaf):
            raise TypeError(f"{name} is complex where x is real. Start from a complex x0.")
        try:
            return xp.broadcast_to(xp.asarray(value, leaf.dtype), leaf.shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} has shape {np.shape(value)}, which does not broadcast to x's shape "
                f"{leaf.shape}. Pass one number, or one for each entry of x."
            ) from error

    structure: Any = jax.tree.structure(parameter)
    try:
        branches = structure.flatten_up_to(x)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has structure {structure} but x has {jax.tree.structure(x)}. "
            "Pass one number, or a pytree that matches x."
        ) from error
    pairs = zip(jax.tree.leaves(parameter), branches, strict=True)
    leaves = [to_leaf(value, leaf) for value, branch in pairs for leaf in jax.tree.leaves(branch)]
    return jax.tree.unflatten(jax.tree.structure(x), leaves)


def spread_flat(parameter: Any, x: Any, name: str, xp: Any = jnp) -> Any:
    """`spread`, in the order of `flatten`."""
    return xp.concatenate(
        [leaf.ravel() for leaf in jax.tree.leaves(spread(parameter, x, name, xp))]
    )
