"""Where each search starts, and how many there are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._eig.search import Found
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import divide, reduce_together, select
from ipbc_jax._linalg.rows import take
from ipbc_jax._status import is_error
from ipbc_jax.operators._pencil import Pencil

_WORK = 200_000  # matrix entries that one round of every start may read, all told
_MOST_STARTS = 120
_ENOUGH_AGREEMENT = 10  # fresh starts that end at the best value


class Plan(NamedTuple):
    """What the user said about restarts."""

    x0: Any  # in balanced coordinates, or None
    seed: jax.Array
    effort: Any  # None for the default


def noise(seed: jax.Array, stream: jax.Array, size: int, dtype: Any) -> jax.Array:
    """Uniform numbers in (0, 1) from an integer hash, which compiles far faster than jax.random."""
    offset = jnp.uint32(0x9E3779B9) * (stream.astype(jnp.uint32) + 1)
    bits = jnp.arange(size, dtype=jnp.uint32) + offset
    for salt in (seed, jnp.uint32(0)):
        bits = bits ^ salt
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    return ((bits >> 9).astype(dtype) + 0.5) / 2**23


def column_start(pencil: Pencil, coordinate: jax.Array, roughness: jax.Array) -> jax.Array:
    """A coordinate and those that A ties to it: one power step from that unit vector."""
    column = pencil.A._rows(coordinate[None], pencil.promise.dtype)[0]
    column = divide(column, jnp.maximum(*reduce_together(maxima=(column, -column))))
    column = jnp.where(jnp.arange(column.size) == coordinate, 1.001, column)
    return jnp.where(pencil.promise > -jnp.inf, column + roughness, 0.0)


def best_of_restarts(
    pencil: Pencil, slots: int, plan: Plan, improve: Callable[..., Found]
) -> Found:
    """The best `improve(start, number, best)`, with number -1 for x0 and 0 for the default start.

    Later starts take turns: half of the best support so far, a random vector, a column of A.
    They end when the budget is spent, or when enough of them agree on the best value.
    """
    size, dtype = pencil.promise.size, pencil.promise.dtype
    budget = min(max(_WORK // (slots * (size + 10 * slots)), 1), _MOST_STARTS)
    first = jnp.int32(0 if plan.x0 is None else -1)

    def start_for(number: jax.Array, best: Found, promise: jax.Array) -> tuple[jax.Array, ...]:
        coordinate, is_column = jnp.argmax(promise), number % 3 == 0
        uniform = noise(plan.seed, number, size, dtype)
        held = jnp.zeros(size, dtype).at[best.support.indices].set(best.x)
        shaken = jnp.where(held != 0, jnp.where(uniform < 0.5, jnp.sign(held), 0.0), uniform - 0.5)
        start = jnp.where(number % 3 == 1, shaken, uniform - 0.5)
        start = jnp.where(pencil.promise > -jnp.inf, start, 0.0)
        start = jnp.where(is_column, column_start(pencil, coordinate, 1e-4 * uniform), start)
        if plan.x0 is not None:
            start = jnp.where(number < 0, plan.x0, start)
        # A column tells little that is new if its coordinate has been in the best support.
        seen = (is_column & (jnp.arange(size) == coordinate)) | (held != 0)
        return start, jnp.where(seen, -jnp.inf, promise)

    if budget == 1 and plan.x0 is None and plan.effort is None:
        roughness = 1e-4 * noise(plan.seed, first, size, dtype)
        return improve(column_start(pencil, jnp.argmax(pencil.promise), roughness), first, None)

    effort = 1.0 if plan.effort is None else plan.effort
    count = jnp.maximum(jnp.round(effort * budget), 1 if plan.x0 is None else 0)

    def restart(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, promise, number, agreed = carry
        promise = jnp.where(take(promise, jnp.argmax(promise)) > -jnp.inf, promise, pencil.promise)
        start, promise = start_for(number, best, promise)
        found = improve(start, number, best)
        margin = 16 * jnp.finfo(dtype).eps * jnp.abs(found.value)
        better = ~(found.value - margin <= best.value) | is_error(found.status)
        agrees = (found.value + 16 * margin >= best.value) & (number % 3 != 1)
        agreed = jnp.where(better, 0.0, agreed) + agrees.astype(dtype)
        best = select(better, found, best)._replace(num_steps=best.num_steps + found.num_steps)
        return best, promise, number + 1, agreed

    def keep_going(carry: tuple[Any, ...]) -> jax.Array:
        best, _, number, agreed = carry
        unsure = (agreed < effort * _ENOUGH_AGREEMENT) | (number <= 0)
        return (number.astype(dtype) < count) & unsure & ~is_error(best.status)

    shapes = jax.eval_shape(improve, jnp.zeros(size, dtype), first, None)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    nothing = nothing._replace(value=nothing.value - jnp.inf, status=pencil.status)
    carry = (nothing, pencil.promise, first, jnp.zeros((), dtype))
    return while_loop(keep_going, restart, carry)[0]
