"""Vector operations that are safe at any scale and have finite derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ipbc_jax._linalg.numerics import squared, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices


def scale_of(values: jax.Array, axis: int | None = None) -> jax.Array:
    """A constant to divide by so that squares stay in range: the peak, or 1 if that is zero."""
    peak = jnp.max(jnp.abs(lax.stop_gradient(values)), axis=axis, initial=0.0)
    # XLA may multiply by the reciprocal, which must not be flushed to zero.
    return where(peak == 0, 1.0, jnp.minimum(peak, 1 / float(jnp.finfo(peak.dtype).tiny)))


def polar(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The length and the unit direction; the direction of zero is the first axis."""
    scale = scale_of(vector)
    scaled = vector / scale
    square = jnp.sum(squared(scaled))
    is_zero = square == 0
    length = jnp.sqrt(jnp.where(is_zero, 1.0, square))
    first_axis = (jnp.arange(vector.size) == 0).astype(vector.dtype)
    return jnp.where(is_zero, 0.0, scale * length), jnp.where(is_zero, first_axis, scaled / length)


def unit(vector: jax.Array) -> jax.Array:
    """A nearest vector of length one."""
    return polar(vector)[1]


def clip(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Clip so that an entry on a bound follows that bound alone; `jnp.clip` shares derivatives."""
    return where(x <= lower, lower, where(x >= upper, upper, x))


def on_largest(function: Callable[[jax.Array], jax.Array], vector: jax.Array, k: int) -> jax.Array:
    """Apply a function to the k entries of largest magnitude, and zero the others."""
    if k >= vector.size:
        return function(vector)
    support = top_k_indices(jnp.abs(vector), k)
    return (
        jnp.zeros_like(vector).at[support].set(function(take(vector, support)), unique_indices=True)
    )


@jax.custom_jvp
def with_derivative_of(value: jax.Array, surrogate: jax.Array) -> jax.Array:
    """`value`, differentiated as `surrogate`, a smooth formula for the same number.

    The surrogate is traced, but compiled away unless a derivative is asked for.
    """
    return value


@with_derivative_of.defjvp
def _differentiate_surrogate(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return with_derivative_of(*primals), tangents[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative_from(formula: Callable[..., Any], value: jax.Array, *args: Any) -> jax.Array:
    """`value`, differentiated as `formula(*args)`, which is traced only for a derivative.

    The formula must close over no traced value.
    """
    return value


@functools.partial(with_derivative_from.defjvp, symbolic_zeros=True)
def _differentiate_formula(formula: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    change = change_of(formula, primals[1:], tangents[1:])
    return with_derivative_from(formula, *primals), change


def change_of(function: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """Its derivative along the tangents. Autodiff never sees those that are symbolic zeros."""
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def of_moving(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        arguments = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, arguments))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])[1]
