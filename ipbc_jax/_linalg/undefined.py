"""Derivatives that do not exist are NaN, but only where they are asked for."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def nan_if_used(flags: Any, inputs: Any, like: Any) -> Any:
    """Zeros shaped as `like`, or NaN if a flagged entry of the tangents `inputs` is not zero.

    Transposed, it gives the flagged entries NaN unless the cotangent is zero. So a trial that a
    loss masks out leaves the gradient finite, where a product with NaN would not. `flags` is one
    truth value, or has the structure of `inputs`.
    """
    flags = jax.tree.broadcast(flags, inputs)

    def is_used(tree: Any) -> jax.Array:
        return jnp.stack([jnp.any(leaf) for leaf in jax.tree.leaves(tree)]).any()

    def marked(flag: Any, leaf: jax.Array) -> jax.Array:
        return jnp.where(flag, jnp.nan, jnp.zeros_like(leaf))

    def forward(_: Any, pair: Any) -> Any:
        used = is_used(jax.tree.map(lambda flag, leaf: flag & (leaf != 0), flags, pair[0]))
        return jax.tree.map(lambda a: marked(used & False, a), pair[0]), jax.tree.map(
            lambda leaf: marked(used, leaf), pair[1]
        )

    def backward(_: Any, pair: Any) -> Any:
        used = is_used(jax.tree.map(lambda leaf: leaf != 0, pair[1]))
        return jax.tree.map(lambda flag, leaf: marked(flag & used, leaf), flags, pair[0]), jax.tree.map(
            lambda a: marked(used & False, a), pair[1]
        )

    # A linear solve is JAX's one public way to give a map its own transpose, under vmap too.
    pair = inputs, jax.tree.map(jnp.zeros_like, like)
    return lax.custom_linear_solve(lambda pair: pair, pair, forward, backward)[1]
