"""The projection onto a box cut by linear rows, by Newton's method on the rows' multipliers.

The answer is clip(x - multipliers @ normals), so bounds cost nothing and a turn costs the size of
the matrix for each row that binds. The unclipped point is updated rather than recomputed, so
later turns refine it, and a vertex is exact however far away x is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._linalg.elimination import Elimination, eliminate
from ipbc_jax._linalg.knapsack import bracket
from ipbc_jax._linalg.numerics import all_finite, divide, full_precision, where
from ipbc_jax._linalg.vectors import clip, scale_of, with_derivative_of

_TURNS_BETWEEN_WAITS = 8


class System(NamedTuple):
    """The conditions `normals @ y <= limits`, with equality where marked."""

    normals: jax.Array
    limits: jax.Array
    is_equality: jax.Array

    def normalized(self) -> "System":
        """The same with each row's largest entry 1. A row with no limit becomes 0 <= 0."""
        is_open = (self.limits == jnp.inf) & ~self.is_equality
        normals = jnp.where(is_open[:, None], 0.0, self.normals)
        peaks = scale_of(normals, axis=1)
        limits = jnp.where(is_open, 0.0, self.limits)
        return self._replace(normals=normals / peaks[:, None], limits=limits / peaks)


class _Search(NamedTuple):
    unclipped: jax.Array
    multipliers: jax.Array
    face: jax.Array  # mixes of the binding rows that are orthonormal on the free entries
    is_solved: jax.Array
    is_empty: jax.Array
    turns: jax.Array
    tolerance: jax.Array  # in units of rounding; it grows while turns only stir the rounding


def _turn(
    x: jax.Array, system: System, lower: jax.Array, upper: jax.Array, search: _Search
) -> _Search:
    normals, limits, is_equality = system
    eps, v, multipliers = float(jnp.finfo(x.dtype).eps), search.unclipped, search.multipliers
    point, is_free = clip(v, lower, upper), _is_free(v, lower, upper)
    excess = normals @ point - limits
    # The last term lets an answer at the origin stop short of underflow.
    sizes = jnp.abs(point) + where(is_free, eps**2 * jnp.abs(x), 0.0)
    rounding = search.tolerance * eps * (jnp.abs(limits) + jnp.abs(normals) @ sizes)
    is_held = is_equality | (multipliers > 0)
    found = eliminate(where(is_free[None, :], normals, 0.0), excess, rounding, is_held)

    change = found.change @ normals
    change = where(
        jnp.abs(change) > 8 * eps * (jnp.abs(found.change) @ jnp.abs(normals)), change, 0.0
    )
    change = where(is_free, found.move, change)
    leaves_at = where(~is_equality & (found.change < 0), multipliers / -found.change, jnp.inf)
    slack = jnp.abs(found.change) @ rounding
    step = jnp.minimum(_best_step(v, change, lower, upper, found, slack), jnp.min(leaves_at))
    is_solved = ~(found.gain > 0)
    step = where(is_solved, 0.0, step)
    is_close = jnp.all(
        where(is_held, jnp.abs(excess), excess) <= (64 + x.size) / search.tolerance * rounding
    )
    tolerance = search.tolerance * where(is_close, 1.5, 1.0).astype(x.dtype)
    is_empty = (step == jnp.inf) & ~is_close
    step = where(is_close & (step == jnp.inf), 0.0, step)
    multipliers = where(leaves_at <= step, 0.0, multipliers + step * found.change)
    moved = v - step * change
    arrived = clip(moved, lower, upper)
    return _Search(
        where(
            jnp.abs(moved - arrived) < 4 * eps * jnp.minimum(jnp.abs(step * change), upper - lower),
            arrived,
            moved,
        ),
        multipliers,
        found.mixes,
        is_solved,
        is_empty,
        search.turns + 1,
        tolerance,
    )


def _is_free(v: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """An entry just at a bound counts, or two rows could pass it to and fro across the box."""
    return (v >= lower) & (v <= upper) & (lower < upper)


def _best_step(
    v: jax.Array,
    change: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    found: Elimination,
    slack: jax.Array,
) -> jax.Array:
    """Where the dual stops rising, or infinity. Each entry uses up its slope while it is free."""
    eps, speed = float(jnp.finfo(v.dtype).eps), jnp.abs(change)
    point = clip(v, lower, upper)
    room = where(change > 0, point - lower, upper - point)
    is_used = (speed > 0) & (room > 0)
    enters = where(is_used, jnp.abs(v - point) / speed, 0.0)
    # A passage too brief for this precision is lengthened, or the search would step over it.
    leaves = where(is_used, jnp.maximum(enters + room / speed, enters * (1 + 4 * eps)), 0.0)
    rate = where(
        is_used, speed * where(leaves < jnp.inf, divide(room, leaves - enters), speed), 0.0
    )

    def slope_at(step: jax.Array) -> jax.Array:
        return found.gain - jnp.sum(rate * (jnp.clip(step, enters, leaves) - enters))

    knots = jnp.concatenate([enters, where(leaves < jnp.inf, leaves, 0.0)])
    slack = jnp.minimum(slack + 8 * eps * found.gain, found.gain / 2)
    low, high = bracket(knots, lambda step: slope_at(step) > slack)
    fall = jnp.sum(where((enters <= low) & (leaves > low), rate, 0.0))
    return jnp.minimum(low + divide(slope_at(low), fall, jnp.inf), high)


@jax.jit
@full_precision
def project_on_polyhedron(
    x: jax.Array, system: System, lower: jax.Array, upper: jax.Array, guess: jax.Array | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The nearest point (NaN if none), whether there is none, and the rows' multipliers.

    A `guess` at those multipliers saves turns.
    """
    peaks, system = scale_of(system.normals, axis=1), system.normalized()
    given = lax.stop_gradient((x, system, lower, upper))
    count, most_turns = system.limits.size, 10 * (x.size + system.limits.size) + 50

    def is_open(search: _Search) -> jax.Array:
        is_over = search.is_solved | search.is_empty | (search.turns >= most_turns)
        return ~is_over & all_finite(search.unclipped)

    face = jnp.zeros((min(count, x.size) + 1, count), x.dtype)
    is_broken = ~all_finite(given[1][:2])
    guess = face[0] if guess is None else lax.stop_gradient(guess) * peaks
    # A guess far larger than x would swallow its digits.
    guess = where(jnp.max(jnp.abs(guess)) <= 100 * jnp.max(jnp.abs(given[0])), guess, 0.0)
    start = _Search(
        given[0] - guess @ given[1].normals,
        guess,
        face,
        jnp.asarray(False),
        is_broken,
        jnp.int32(0),
        jnp.asarray(4, x.dtype),
    )
    v, multipliers, face, is_solved, is_empty, *_ = strided_loop(
        is_open, lambda search: _turn(*given, search), start, _TURNS_BETWEEN_WAITS
    )
    is_free = _is_free(v, lower, upper)
    twin = where(is_free, x, clip(v, lower, upper))
    # On the face this is exact at once. Three rounds also get two derivatives in the normals right.
    prices = jnp.zeros_like(system.limits)
    for _ in range(3):
        reached = twin - where(is_free, prices @ system.normals, 0.0)
        prices += (face @ (system.normals @ reached - system.limits)) @ face
    twin -= where(is_free, prices @ system.normals, 0.0)
    return (
        with_derivative_of(where(is_solved, clip(v, *given[2:]), jnp.nan), twin),
        is_empty,
        multipliers / peaks,
    )


@full_precision
def along_equalities(vector: jax.Array, normals: jax.Array) -> jax.Array:
    """The vector less its part along these rows."""
    normals = normals / scale_of(normals, axis=1)[:, None]
    fixed, nothing = lax.stop_gradient(normals), jnp.zeros(len(normals), normals.dtype)
    mixes = eliminate(fixed, nothing, nothing, jnp.ones(len(normals), bool)).mixes
    for _ in range(2):
        vector -= (mixes @ (normals @ vector)) @ mixes @ normals
    return vector
