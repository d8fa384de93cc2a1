"""Let a function take another route under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from ipbc_jax._jax import fast_paths

Function = Callable[..., Any]
_LARGEST_TINY = 16


def rerouted(alone: Function, in_a_batch: Callable[..., Function]) -> Function:
    """`alone`, or under `vmap` the function `in_a_batch(*batched)`. It has no derivative.

    `batched` mirrors the arguments, and says which of their leaves differ between trials.
    """
    function = custom_vmap(alone)

    @function.def_vmap
    def for_a_batch(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        outputs = jax.vmap(in_a_batch(*batched), axes, axis_size=size)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return function


def is_tiny(size: int) -> bool:
    """Whether to work a row at a time: a product of matrices cannot be part of one kernel."""
    return size <= _LARGEST_TINY and fast_paths.is_cpu() and fast_paths.ENABLED["one kernel"]


def images_of_axes(function: Function, like: jax.Array, by_rows: bool) -> Any:
    """A function of each unit vector, stacked on the last axis as in a Jacobian."""
    axes = jnp.eye(like.size, dtype=like.dtype)
    if by_rows:
        return jax.tree.map(lambda each: each.T, jax.lax.map(function, axes))
    return jax.vmap(function, 1, -1)(axes)
