"""A small pencil's starts, which swap their variables together as one batch of array operations.

Each start scores every swap by the model of `tabu`, taken at the best ratio that any start has
reached, and makes the best swap that is not tabu. So each step tests a whole neighbourhood against
the incumbent. Where the supports are fewer than those steps, each is a start, and none need move.

With x >= 0 each move is projected on that orthant, and an entry that falls to zero frees its slot.

Starts lie along the last axis, which a CPU vectorises, and nothing calls a library.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.batched import blocks, total
from ipbc_jax._eig.enumeration import top_ratios
from ipbc_jax._eig.exact import Support, noise_floor
from ipbc_jax._eig.generations import Plan
from ipbc_jax._eig.parameters import CONSTANTS, exchange_starts, exchange_swaps
from ipbc_jax._eig.search import Layout
from ipbc_jax._eig.starts import is_skewed_upwards
from ipbc_jax._jax.loops import at_most, scan, while_loop
from ipbc_jax._linalg.numerics import (
    conj,
    divide,
    noise,
    real,
    real_product,
    reduce_together,
    select,
    squared,
    where,
)
from ipbc_jax._linalg.rows import row_of, take
from ipbc_jax._linalg.top_k import ordered_bits
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

_INDEX_BITS = 10  # of a float32 score, which give way to the number of a swap
_PROJECTED = -2  # stands for the coordinate that came last, if its move was projected


class _Best(NamedTuple):
    rho: jax.Array
    slots: jax.Array  # the coordinate in each, or -1
    x: Any = None  # with x >= 0, the value of each coordinate


class _Starts(NamedTuple):
    slots: jax.Array
    x: jax.Array  # a value for each slot
    entered: jax.Array  # the coordinate that came last, and may not leave next
    tabu_until: jax.Array  # for each coordinate, the step from which it may return


def best_support(pencil: Pencil, slots: int, plan: Plan, max_swaps: Any) -> tuple[Support, Any]:
    """The best support of a balanced pencil that the starts reach, and the swaps that each wants.

    They stop after `max_swaps`, if that is fewer.
    """
    everything, dtype = lax.iota(np.int32, pencil.size), pencil.vector_dtype
    A, B = (M._block(everything, dtype).astype(dtype) for M in (pencil.A, pencil.B))
    A = divide(A, reduce_together(maxima=(jnp.abs(A),))[0])
    required, swaps = plan.layout.required, jnp.int32(0)
    if plan.supports is None:
        centred = _centred(A)
        by_power = _allows_power_steps(pencil, plan.layout) and is_skewed_upwards(centred, centred)
        swaps = where(by_power, CONSTANTS.swaps_after_power, exchange_swaps(len(A), plan.limit))
        found = _by_exchanges(pencil, A, B, slots, plan, jnp.minimum(swaps, max_swaps), by_power)
    else:
        found = _Best(top_ratios(A, B, plan.supports), plan.supports)
        if required is not None:
            counts = jnp.sum(required[plan.supports] & (plan.supports >= 0), axis=0)
            found = found._replace(rho=where(counts == required.sum(), found.rho, -jnp.inf))
    winner = jnp.argmax(found.rho)
    chosen = row_of(found.slots, winner, 1)
    is_inside = jnp.any(chosen[:, None] == everything[None, :], axis=0) & pencil.is_usable
    is_inside = is_inside if required is None else is_inside | required
    if plan.layout.positive:  # the spare slots go to the steepest coordinates
        x = row_of(found.x, winner, 1)
        slopes = where(pencil.is_usable, (A - row_of(found.rho, winner) * B) @ x, -jnp.inf)
        indices = lax.top_k(where(is_inside, jnp.inf, slopes).astype(np.float32), slots)[1]
        used = jnp.minimum(jnp.sum(is_inside | pencil.is_usable, dtype=np.int32), plan.limit)
        return Support(indices, used, take(x, indices)), swaps
    indices = lax.top_k(is_inside.astype(np.float32), slots)[1]
    return Support(indices, jnp.sum(is_inside, dtype=np.int32)), swaps


def _centred(A: jax.Array) -> jax.Array:
    """The same eigenvectors, with eigenvalues about zero and 1 as the largest entry's size."""
    A -= jnp.trace(A) / len(A) * jnp.eye(len(A), dtype=A.dtype)
    return divide(A, reduce_together(maxima=(jnp.abs(A),))[0])


def _allows_power_steps(pencil: Pencil, layout: Layout) -> bool:
    return isinstance(pencil.B, Identity) and not layout.is_constrained


def _by_exchanges(
    pencil: Pencil, A: jax.Array, B: jax.Array, slots: int, plan: Plan, swaps: Any, by_power: Any
) -> _Best:
    """Each start comes from one coordinate, by power steps or by adding entries in turn.

    Some of the added entries are random, and the later ones are the best.
    """
    size, dtype = pencil.size, pencil.real_dtype
    may_use_power = _allows_power_steps(pencil, plan.layout)
    count = exchange_starts(size, may_use_power)
    lanes, places = lax.iota(np.int32, count), lax.iota(np.int32, slots)[:, None]
    counters = count * lax.iota(np.int32, size)[:, None] + lanes[None, :]
    allowed = jnp.clip(jnp.round(plan.effort * count), 1, 2**30).astype(np.int32)
    scores, is_usable, sizes = pencil.screening_scores, pencil.is_usable, jnp.abs(plan.x0)
    if (required := plan.layout.required) is not None:
        is_usable &= required | (jnp.sum(required, dtype=np.int32) < plan.limit)
        scores = where(is_usable, scores, -jnp.inf)
        sizes = where(required, 2 * jnp.max(sizes), sizes)
    by_score = lax.top_k(scores.astype(np.float32), size)[1]
    usable = jnp.maximum(jnp.sum(is_usable, dtype=np.int32), 1)
    magnitudes, largest = lax.top_k(sizes.astype(np.float32), slots)
    given = where((magnitudes > 0) & (places[:, 0] < plan.limit), largest, -1)[:, None]
    x0 = where(given >= 0, take(plan.x0, largest)[:, None], 0.0)
    has_x0 = magnitudes[0] > 0

    def generation(carry: tuple[jax.Array, _Best]) -> tuple[jax.Array, _Best]:
        done, best = carry
        numbers = done + lanes
        # x0 comes first, and then each coordinate in the order of its score.
        rank = numbers - has_x0.astype(np.int32)
        is_given, random_entries = (rank < 0)[None, :], jnp.maximum(rank, 0) % plan.limit

        def uniform(time: Any) -> jax.Array:
            return noise(plan.seed + (done * 256 + time).astype(np.uint32), counters, np.float32)

        def step(carry: tuple[jax.Array, _Starts, _Best]) -> tuple[jax.Array, _Starts, _Best]:
            time, starts, best = carry
            starts, best = _swap(
                A, B, is_usable, plan.layout, plan.limit, starts, best, numbers < allowed,
                time, uniform(time), time < random_entries,
            )  # fmt: skip
            return time + 1, starts, best

        origins = by_score.at[rank % usable].get()
        held = where(is_given, given, where(places == 0, origins[None, :], -1))
        x = where(held >= 0, where(is_given, x0, 1.0), 0.0)
        if may_use_power:
            shifted = _centred(A) + CONSTANTS.power_shift * jnp.eye(size, dtype=A.dtype)
            random = (uniform(0) - 0.5).astype(A.dtype)
            points = where((rank < usable)[None], take(shifted.T, origins).T, random)
            points = where(is_given, plan.x0[:, None], points)
            stepped = _truncated_power(shifted, points, is_usable, slots, plan.limit)
            held, x = select(by_power, stepped, (held, x))
        if required is not None:  # x0 may be zero on all that there is room for
            x = where((held >= 0) & (x == 0), 1e-6, x)
        first = _Starts(held, x, lanes * 0 - 1, jnp.zeros_like(counters))
        filled = where(by_power, plan.limit - 1, 0)  # power steps leave no slot to fill
        _, _, best = at_most(
            slots + exchange_swaps(size, slots),
            lambda now: now[0] - plan.limit < swaps,
            step,
            (filled, first, best),
        )
        return done + count, best

    best = _Best(jnp.full(count, -jnp.inf, dtype), jnp.zeros((slots, count), np.int32))
    if plan.layout.positive:
        best = best._replace(x=jnp.zeros((size, count), dtype))
    if may_use_power:
        # Power steps can descend where A is indefinite, so x0 is the first incumbent.
        rho = real(jnp.vdot(x0, blocks(A, given)[:, :, 0] @ x0) / jnp.vdot(x0, x0))
        best = _Best(where(has_x0, rho, best.rho), jnp.broadcast_to(given, (slots, count)))
    return while_loop(lambda now: now[0] < allowed, generation, (jnp.int32(0), best))[1]


def _truncated_power(
    matrix: jax.Array, points: jax.Array, is_usable: jax.Array, slots: int, limit: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Yuan and Zhang's method from each column: the coordinate and the value in each slot."""
    size, count = points.shape
    coordinates, places = lax.iota(np.int32, size)[:, None], lax.iota(np.int32, slots)[:, None]

    def ranks(x: jax.Array) -> jax.Array:
        bits = ordered_bits(where(is_usable[:, None], squared(x), -1.0).astype(np.float32))
        keys = (bits >> _INDEX_BITS << _INDEX_BITS) - coordinates
        return total((row[None] > keys).astype(np.int32) for row in keys)

    def step(x: jax.Array, _: None) -> tuple[jax.Array, None]:
        x = where(ranks(x) < limit, x, 0.0)
        return matrix @ (x * lax.rsqrt(total(squared(x)) + jnp.finfo(x.dtype).tiny)[None]), None

    x = scan(step, points, length=CONSTANTS.power_steps)[0]
    order = ranks(x)
    is_there = (order[:, None] == places[None]) & ((order < limit) & is_usable[:, None])[:, None]
    held = total(where(is_there, coordinates[:, None] + 1, 0)) - 1
    values = take(x, (jnp.maximum(held, 0), lax.iota(np.int32, count)[None]))
    return held, where(held >= 0, values, 0.0)


def _swap(
    A: jax.Array,
    B: jax.Array,
    is_usable: jax.Array,
    layout: Layout,
    limit: jax.Array,
    starts: _Starts,
    best: _Best,
    counts: jax.Array,
    time: jax.Array,
    uniform: jax.Array,
    is_random: jax.Array,
) -> tuple[_Starts, _Best]:
    """Record each start that `counts`, then fill a slot of each or swap. Axes: d, slots, starts."""
    (slots, count), size, held = starts.slots.shape, len(A), starts.slots
    coordinates, places = lax.iota(np.int32, size)[:, None], lax.iota(np.int32, slots)[:, None]
    lanes, is_held = lax.iota(np.int32, count), held >= 0
    is_there = [coordinates == held[None, i] for i in range(slots)]
    ridge = noise_floor(limit, best.rho.dtype)
    floor = 16 * ridge  # a smaller pivot may be rounding, as a duplicate's is

    def on_slots(vector: jax.Array) -> jax.Array:
        return where(is_held, take(vector, (jnp.maximum(held, 0), lanes[None, :])), 0.0)

    x = total(where(is_there[i], starts.x[None, i], 0.0) for i in range(slots))
    Ax, Bx = A @ x, B @ x
    Ax_held, Bx_held = on_slots(Ax), on_slots(Bx)
    f, g = (total(real_product(starts.x, each)) for each in (Ax_held, Bx_held))
    # Where B is singular and A is not, the ratio is huge, and the exact solve then says why.
    g = jnp.maximum(g, ridge * total(squared(starts.x)))
    rho = f / g
    best = select(counts & (rho > best.rho), _Best(rho, held, x if layout.positive else None), best)

    incumbent = jnp.max(best.rho)
    # A's largest entry would be too large a unit where its diagonal is graded and negative.
    highest = jnp.max(where(is_usable, real(jnp.diagonal(A)), -jnp.inf))
    gamma = jnp.maximum(jnp.abs(incumbent), jnp.abs(highest))
    gamma = where(gamma > ridge**2, gamma, 1.0)
    G, per_length = (incumbent * B - A) / gamma, lax.rsqrt(g) / gamma
    b, b_held = (
        per_length[None] * (a + (gamma - rho)[None] * c) for a, c in ((Ax, Bx), (Ax_held, Bx_held))
    )
    # A product gathers the columns faster than an index does.
    columns = (G @ (coordinates == held.reshape(1, -1)).astype(G.dtype)).reshape(size, slots, count)
    # On the support K^-1 = W'D^-1 W. A product with K^-1 itself would lose the small pivots.
    W, D = _factorised(blocks(G, held) + b_held[:, None] * conj(b_held)[None], is_held, ridge)
    V, c = W / D[:, None], total(W[:, i] * b_held[None, i] for i in range(slots))
    Y = total(columns[:, i, None] * conj(W[None, :, i]) for i in range(slots))
    Y += b[:, None] * conj(c)[None]  # KW'
    T = total(Y[:, i, None] * V[None, i] for i in range(slots))
    z, h = total(conj(V) * c[:, None]), 1 / total(real_product(V, W))
    slopes = b - total(Y[:, i] * (c / D)[None, i] for i in range(slots))
    pivots = real(jnp.diagonal(G))[:, None] + squared(b)
    pivots -= total(squared(Y[:, i]) * (1 / D)[None, i] for i in range(slots))

    # The slope and the pivot of each coordinate once each slot is emptied.
    slopes, pivots = slopes[:, None] + T * (z * h)[None], pivots[:, None] + squared(T) * h[None]
    indefiniteness = jnp.maximum(-pivots - floor, 0.0)
    if layout.positive:
        slopes, indefiniteness = jnp.maximum(slopes, 0.0), where(slopes > 0, indefiniteness, 0.0)
    gains = (squared(slopes) + indefiniteness).astype(np.float32)
    gains /= jnp.maximum(pivots, floor).astype(np.float32)
    gains -= (squared(z) * h).astype(np.float32)[None]
    used = total(is_held.astype(np.int32))[None]
    is_movable = is_held & ((held != starts.entered[None]) | (limit == 1))
    may_leave = where(used < limit, places == used, is_movable)
    may_enter = ~total(is_there) & is_usable[:, None]
    gains = where(is_random[None, None] & (used < limit)[None], uniform[:, None], gains)
    gains = where((starts.tabu_until > time)[:, None], -1e30, gains)
    is_allowed = may_enter[:, None] & may_leave[None]
    if layout.positive:
        # Filling a slot with a zero only solves again, which pays just after a projection.
        is_idle = (slopes == 0) & ~is_held[None] & (starts.entered != _PROJECTED)[None, None]
        gains = where(is_idle, -1e31, gains)
        may_leave = where(is_held, is_movable & ~is_random[None], (used < limit) & (places < limit))
        is_allowed = may_enter[:, None] & may_leave[None]
    if layout.required is not None:
        is_required = layout.required[:, None]
        stays = on_slots(jnp.broadcast_to(is_required, x.shape).astype(np.float32)) > 0
        optional = total((is_held & ~stays).astype(np.int32))[None]
        has_room = optional < limit - jnp.sum(is_required, dtype=np.int32)
        is_allowed &= ~stays[None] & (is_held[None] | (has_room | is_required)[:, None])
        if not layout.positive:
            gains = where(is_required[:, None], jnp.inf, gains)
    j, i = _best_entry(where(is_allowed, gains, -jnp.inf))

    is_slot = places == i[None]
    is_possible = (
        take(is_allowed, (j, i, lanes)) if layout.is_constrained else take(may_enter, (j, lanes))
    )
    entry = take(slopes, (j, i, lanes)) / jnp.maximum(take(pivots, (j, i, lanes)), floor)
    x = z - entry[None] * conj(take(T, (j[None], places, lanes[None])))
    leaving = total(conj(V) * take(W, (places, i[None], lanes[None]))[:, None])
    x -= leaving * total(where(is_slot, h * x, 0.0))[None]
    x = where(is_slot, entry[None], x)
    # A swap between blocks of a block diagonal pencil can leave nothing.
    x = where((total(squared(x)) > 0)[None], x, is_slot.astype(x.dtype))
    tenure = jnp.ceil(CONSTANTS.exchange_tenure * uniform).astype(np.int32)
    has_left = coordinates == take(held, (i, lanes))[None]
    moved = _Starts(
        where(is_slot, j[None], held),
        x,
        j,
        where(has_left, time + 1 + tenure, starts.tabu_until),
    )
    return select(
        is_possible, _projected(moved, is_slot) if layout.positive else moved, starts
    ), best


def _projected(starts: _Starts, is_new: jax.Array) -> _Starts:
    """The starts without their negative entries. One with no others keeps its new coordinate."""
    is_kept = (starts.slots >= 0) & (starts.x > 0)
    has_lost = total((starts.slots >= 0) & ~is_kept & ~is_new)
    x = where(total(is_kept)[None], where(is_kept, starts.x, 0.0), is_new.astype(starts.x.dtype))
    entered = where(has_lost, _PROJECTED, starts.entered)
    return _Starts(where(x > 0, starts.slots, -1), x, entered, starts.tabu_until)


def _factorised(matrices: jax.Array, is_held: jax.Array, ridge: jax.Array) -> tuple[jax.Array, ...]:
    """L^-1 and the diagonal of D for LDL', by Gaussian elimination in place.

    An empty slot gets a unit diagonal, and the others the ridge.
    """
    places = lax.iota(np.int32, len(matrices))[:, None]
    is_diagonal, is_lower = places[:, None] == places[None], places[:, None] > places[None]

    def eliminate(table: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        others, below = (places != i).astype(table.dtype), (places > i).astype(table.dtype)
        row = row_of(table, i)
        inverse = 1 / real(row_of(row, i))
        kept = table * (1 - below[:, None] * (1 - others)[None])
        multipliers = conj(row) * below * inverse[None]
        return kept - multipliers[:, None] * (row * others + (1 - others))[None], None

    padding = where(is_diagonal, where(is_held, ridge, 1.0)[None], 0.0)
    table = scan(eliminate, matrices + padding, places[:-1, 0])[0]
    pivots = real(total(where(is_diagonal, table, 0.0)))
    return where(is_lower, table, is_diagonal.astype(table.dtype)), pivots


def _best_entry(scores: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where each start's largest score is. Unlike `argmax`, a maximum of integers is vectorised."""
    size, slots, _ = scores.shape
    ordered = ordered_bits(where(jnp.isnan(scores), -1e35, scores))
    numbers = lax.iota(np.int32, size * slots).reshape(size, slots, 1)
    keys = (ordered >> _INDEX_BITS << _INDEX_BITS) | numbers
    number = jnp.max(functools.reduce(jnp.maximum, (keys[:, i] for i in range(slots))), axis=0)
    number &= 2**_INDEX_BITS - 1
    return lax.div(number, np.int32(slots)), lax.rem(number, np.int32(slots))
