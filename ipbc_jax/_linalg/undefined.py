"""Derivatives that do not exist are NaN, but only where they are asked for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ipbc_jax._jax.inputs import is_inexact


def differentiable_if(condition: jax.Array, function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)`, whose derivative is `nan_if_used` unless the condition holds."""

    def gated(leaf: Any) -> Any:
        return jnp.where(condition, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    outputs = jax.tree.map(gated, function(jax.tree.map(gated, inputs)))
    return _marked(
        jnp.logical_not(condition), [*filter(is_inexact, jax.tree.leaves(inputs))], outputs
    )


def without_derivative(inputs: Any, outputs: Any) -> Any:
    """The outputs, whose derivative in the inputs is `nan_if_used`."""
    return _marked(jnp.asarray(True), [*filter(is_inexact, jax.tree.leaves(inputs))], outputs)


@jax.custom_jvp
def _marked(flag: jax.Array, inputs: list[Any], outputs: Any) -> Any:
    return outputs


@functools.partial(_marked.defjvp, symbolic_zeros=True)
def _marked_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    moving = [each for each in tangents[1] if not isinstance(each, SymbolicZero)]
    marks = nan_if_used(primals[0], moving, primals[2])
    changes = jax.tree.map(
        lambda a, b: a if isinstance(b, SymbolicZero) else a + b, marks, tangents[2]
    )
    return _marked(*primals), changes


def nan_if_used(flags: Any, inputs: Any, like: Any) -> Any:
    """Zeros shaped as `like`, or NaN if a flagged entry of the tangents `inputs` is not zero.

    Transposed, it gives the flagged entries NaN unless the cotangent is zero. So a trial that a
    loss masks out leaves the gradient finite, where a product with NaN would not. `flags` is one
    truth value, or has the structure of `inputs`.
    """
    flags = jax.tree.broadcast(flags, inputs)

    def any_of(tree: Any) -> jax.Array:
        return jnp.array([jnp.any(leaf) for leaf in jax.tree.leaves(tree)], bool).any()

    def marked(flag: Any, leaf: jax.Array) -> jax.Array:
        return jnp.where(flag, jnp.nan, jnp.zeros_like(leaf))

    def both(pair: Any, in_inputs: jax.Array, in_outputs: jax.Array) -> Any:
        return (
            jax.tree.map(lambda flag, leaf: marked(flag & in_inputs, leaf), flags, pair[0]),
            jax.tree.map(lambda leaf: marked(in_outputs, leaf), pair[1]),
        )

    def forward(_: Any, pair: Any) -> Any:
        is_used = any_of(jax.tree.map(lambda flag, leaf: flag & (leaf != 0), flags, pair[0]))
        return both(pair, is_used & False, is_used)

    def backward(_: Any, pair: Any) -> Any:
        is_used = any_of(jax.tree.map(lambda leaf: leaf != 0, pair[1]))
        return both(pair, is_used, is_used & False)

    # A linear solve is JAX's one public way to give a map its own transpose, under vmap too. Every
    # part of its right-hand side must depend on the tangents.
    link = jnp.sum(jnp.real(jax.tree.leaves(inputs)[0]))
    pair = inputs, jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + link.astype(leaf.dtype), like)
    return lax.custom_linear_solve(lambda pair: pair, pair, forward, backward)[1]
