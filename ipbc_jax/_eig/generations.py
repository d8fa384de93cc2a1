"""The best outcome of x0 and of as many generations of starts as the effort allows."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.exact import Support
from ipbc_jax._eig.parameters import Widths, widths_for
from ipbc_jax._eig.search import Found, Layout
from ipbc_jax._eig.starts import advance, centred_rows, first_points, is_skewed_upwards, ranking
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import noise, select, where
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax._result import Result
from ipbc_jax._status import first_of, is_error
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

Finish = Callable[[Support, jax.Array, jax.Array], Found]


class Plan(NamedTuple):
    """What the user asked of a search. All of it is data, so one program serves every call."""

    x0: Any  # zero if there is none; with several directions, the length of each of its rows
    limit: Any  # the most non-zeros; None with a penalty
    seed: Any
    effort: Any
    layout: Layout = Layout()
    supports: Any = None  # every one, if they are few


def best_of_starts(pencil: Pencil, slots: int, plan: Plan, finish: Finish) -> Result:
    """The best `finish(support, number, incumbent)`. x0 is number -1; the elite count from 0."""
    size, dtype, by_size = pencil.size, pencil.real_dtype, plan.limit is None
    layout, rows = plan.layout, plan.layout.rows
    is_plain = isinstance(pencil.B, Identity) and not by_size and layout.is_plain
    widths = widths_for(size, slots, is_plain)
    # A semidefinite matrix has no negative diagonal entry, and a zero one only in a row of zeros.
    is_zero = (pencil.a_diagonal == 0) & (pencil.screening_scores > 0)
    is_unlike_covariance = jnp.any((pencil.a_diagonal < 0) | is_zero)
    if is_plain and widths.elite > widths.narrow_elite:
        is_unlike_covariance |= ~is_skewed_upwards(*centred_rows(pencil))
    is_wide = is_unlike_covariance if is_plain else jnp.asarray(True)
    if widths.largest_wide_k is not None and not by_size:
        is_wide &= plan.limit <= widths.largest_wide_k
    elite = where(is_wide, np.int32(widths.elite), np.int32(widths.narrow_elite))
    fewest = where(is_wide, np.int32(widths.fewest_elite), np.int32(1))
    allowed = jnp.minimum(jnp.round(plan.effort * elite.astype(dtype)), 2**30).astype(np.int32)

    def is_sound(best: Result) -> jax.Array:
        return ~is_error(best.status) & ~is_error(pencil.status)

    def generation(carry: tuple[Result, jax.Array]) -> tuple[Result, jax.Array]:
        best, done = carry
        seed, is_first = plan.seed + 2 * done.astype(np.uint32), done == 0
        points = first_points(pencil, layout, widths, seed, best.x[0] if rows else best.x)
        points = jnp.concatenate([points, plan.x0[None, :]])
        limits = (
            _sizes(slots, widths, seed, is_first) if by_size else jnp.full(len(points), plan.limit)
        )
        starts = advance(pencil, layout, points, limits, slots, widths)
        order, undominated = ranking(starts, layout, widths, by_size, is_unlike_covariance)
        has_x0 = starts.supports.used[-1] > 0 if layout.required is None else jnp.any(plan.x0 != 0)
        first = -(is_first & has_x0).astype(np.int32)
        count = where(is_first, jnp.maximum(undominated, fewest), elite)
        end = jnp.maximum(jnp.minimum(jnp.minimum(count, elite), allowed - done), first + 1)

        def finish_some(carry: tuple[Result, jax.Array]) -> tuple[Result, jax.Array]:
            best, place = carry
            # A lane that is not needed repeats the last that is, and so adds no wait.
            places = place + lax.iota(np.int32, widths.at_once)
            needed, places = places < end, jnp.minimum(places, end - 1)
            lanes = where(places < 0, widths.starts, take(order, jnp.maximum(places, 0)))
            supports = jax.tree.map(lambda rows: take(rows, lanes), starts.supports)
            found = _best_lane(finish, supports, done + places, best.value, needed)
            return _better(best, found), place + widths.at_once

        best, _ = while_loop(
            lambda now: is_sound(now[0]) & (now[1] < end), finish_some, (best, first)
        )
        return best, done + elite

    def keep_going(carry: tuple[Result, jax.Array]) -> jax.Array:
        return is_sound(carry[0]) & (carry[1] < jnp.maximum(allowed, 1))

    zero = jnp.zeros((), dtype)
    nothing = Result(
        jnp.zeros((*rows, size), pencil.vector_dtype),
        zero - jnp.inf,
        first_of(),
        jnp.int32(0),
        zero,
    )
    return while_loop(keep_going, generation, (nothing, jnp.int32(0)))[0]


def _sizes(slots: int, widths: Widths, seed: jax.Array, is_first: jax.Array) -> jax.Array:
    """From one entry to most of the slots, since some are worth their penalty only together."""
    size_classes = lax.iota(np.int32, widths.starts) % widths.elite
    shift = where(is_first, 0.0, noise(seed, size_classes, np.float32))
    exponents = ((size_classes.astype(np.float32) + shift) / widths.elite) ** 0.5
    return jnp.pad(jnp.round(slots**exponents).astype(np.int32), (0, 1), constant_values=slots)


def _best_lane(
    finish: Finish, supports: Support, numbers: jax.Array, incumbent: jax.Array, needed: jax.Array
) -> Found:
    if numbers.size == 1:
        return finish(jax.tree.map(lambda rows: rows[0], supports), numbers[0], incumbent)
    found = jax.vmap(finish, (0, 0, None))(supports, numbers, incumbent)
    index = jnp.argmax(where(is_error(found.status), jnp.inf, found.value))
    steps = jnp.sum(where(needed, found.num_steps, 0), dtype=np.int32)
    return jax.tree.map(lambda rows: rows[index], found)._replace(num_steps=steps)


def _better(best: Result, found: Found) -> Result:
    """A fault comes before any value, and an earlier answer before its equal."""
    margin = 16 * jnp.finfo(found.x.dtype).eps * jnp.abs(found.value)
    wins = (found.value - margin > best.value) | is_error(found.status)
    whole = functools.partial(spread, found.indices, size=best.x.shape[-1])
    x = whole(found.x) if found.x.ndim == 1 else jax.vmap(whole)(found.x)
    steps = best.num_steps + found.num_steps
    new = Result(x, found.value, found.status, steps, found.residual)
    return select(wins, new, best)._replace(num_steps=steps)
