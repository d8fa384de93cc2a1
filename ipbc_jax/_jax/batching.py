"""Let a function take another route under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap

Function = Callable[..., Any]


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
