"""Small numerical helpers shared by every layer."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Params = ParamSpec("Params")
Output = TypeVar("Output")


def full_precision(function: Callable[Params, Output]) -> Callable[Params, Output]:
    """Run every product inside at full precision; accelerators round float32 by default."""

    @functools.wraps(function)
    def wrapped(*args: Params.args, **kwargs: Params.kwargs) -> Output:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def where(condition: Any, a: Any, b: Any) -> jax.Array:
    """`jnp.where` for arrays of one dtype or Python numbers. It traces and compiles sooner."""
    typed = [
        each for each in (a, b) if hasattr(each, "dtype") and not getattr(each, "weak_type", False)
    ]
    if not typed or len({each.dtype for each in typed}) > 1:
        return jnp.where(condition, a, b)
    shape = lax.broadcast_shapes(*map(np.shape, (condition, a, b)))

    def widened(value: Any, dtype: Any) -> Any:
        value = (
            np.asarray(value, dtype)
            if isinstance(value, int | float)
            else lax.convert_element_type(value, dtype)
        )
        return lax.broadcast_in_dim(value, shape, range(len(shape) - value.ndim, len(shape)))

    return lax.select(
        widened(condition, np.bool_), *(widened(each, typed[0].dtype) for each in (a, b))
    )


def divide(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> jax.Array:
    """The quotient where the denominator is positive, with finite derivatives elsewhere."""
    usable = denominator > 0
    return where(usable, numerator / where(usable, denominator, 1.0), otherwise)


def real_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """The real part of conj(a) * b, entry by entry."""
    if not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return real(a) * real(b)
    return real(a) * real(b) + lax.imag(a) * lax.imag(b)


def squared(values: jax.Array) -> jax.Array:
    """Each entry's squared magnitude."""
    return real_product(values, values)


def real(values: jax.Array) -> jax.Array:
    """`jnp.real`, which adds nothing to a real program."""
    return lax.real(values) if jnp.iscomplexobj(values) else values


def conj(values: jax.Array) -> jax.Array:
    """`jnp.conj`, which adds nothing to a real program."""
    return lax.conj(values) if jnp.iscomplexobj(values) else values


def largest_magnitude(tree: Any) -> jax.Array:
    """The largest absolute entry of a pytree."""
    peaks = [jnp.max(jnp.abs(leaf), initial=0.0) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.maximum, peaks)


def all_finite(tree: Any) -> jax.Array:
    """Whether a pytree is free of NaN and infinity."""
    checks = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def inner(a: Any, b: Any) -> jax.Array:
    """The inner product of two pytrees, in a form that fuses with its neighbours under `vmap`."""
    products = jax.tree.map(lambda left, right: jnp.sum(left * right), a, b)
    return functools.reduce(jnp.add, jax.tree.leaves(products))


def length(tree: Any) -> jax.Array:
    """The Euclidean norm of a pytree."""
    return jnp.sqrt(inner(tree, tree))


def select(condition: Any, a: Any, b: Any) -> Any:
    """`a` if the condition holds, else `b`, for pytrees of any dtypes."""
    return jax.tree.map(lambda left, right: where(condition, left, right), a, b)


def reduce_together(
    sums: Sequence[jax.Array] = (),
    maxima: Sequence[jax.Array] = (),
    axes: Sequence[int] | None = None,
) -> list[jax.Array]:
    """The sum of each of `sums`, then the largest of each of `maxima`; True counts as large.

    The arrays broadcast to one shape. On a CPU this is one kernel to compile, where each
    `jnp.sum` or `jnp.max` is three or four. It has no derivative.
    """
    if len(sums) + len(maxima) == 1:  # XLA would split the reduction of a lone array after all
        (lone,) = (*sums, *maxima)
        return reduce_together(sums, (*maxima, lone == np.zeros((), lone.dtype)), axes)[:1]
    arrays = jnp.broadcast_arrays(*map(lax.stop_gradient, (*sums, *maxima)))
    lowest = [False if array.dtype == bool else -np.inf for array in maxima]
    starts = [np.array(v, a.dtype) for v, a in zip([0] * len(sums) + lowest, arrays, strict=True)]
    operations = [jnp.add] * len(sums) + [jnp.maximum] * len(maxima)

    def combine(left: Any, right: Any) -> list[jax.Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return lax.reduce(list(arrays), starts, combine, axes or range(arrays[0].ndim))


def irregular(size: int, dtype: Any, stream: int = 0) -> jax.Array:
    """A fixed vector in (-1, 1) with no pattern; far cheaper to compile than `jax.random`."""
    return jnp.asarray(np.random.default_rng(stream).uniform(-1.0, 1.0, size), dtype)


def noise(seed: jax.Array, counters: jax.Array, dtype: Any) -> jax.Array:
    """A uniform number in (0, 1) for each counter, from a hash that compiles in no time."""
    bits = counters.astype(jnp.uint32) + np.uint32(0x9E3779B9) * (seed + np.uint32(1))
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x27D4EB2F)):
        bits = lax.mul(bits ^ (bits >> np.uint32(shift)), np.uint32(factor))
    return ((bits >> np.uint32(9)).astype(dtype) + 0.5) / 2**23
