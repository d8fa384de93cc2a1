"""A tabu search (Glover, 1989) over supports, between exact solves, on a small working set.

Around a `Fit`, let G = (rho B - A) / gamma, b = Bx - Gx and K = G + bb'. K is positive
semidefinite on the support, and another support does better exactly when K is not so there, or
the model's value b'K^-1 b passes 1. If A has rank one, K is B and that value is the new ratio over
the old.

That is best-subset regression with Gram matrix K and target b. The tableau of the sweep operator
(Goodnight, 1979) scores every entry and exit at once, and each is a rank-one update, with nothing
factorised.

With x >= 0 the regression is non-negative: only a positive slope enters, a coefficient that turns
negative leaves at once, and only a support without one can be the best.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.exact import Fit, noise_floor
from ipbc_jax._eig.parameters import CONSTANTS, moves_per_block
from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import conj, noise, real, squared, where
from ipbc_jax._linalg.rows import row_of, take

DIRECTIONS = "directions"


class Rules(NamedTuple):
    """What a search may do."""

    limit: jax.Array  # the most non-zeros
    l0: jax.Array  # the weight of the l0 penalty
    seed: jax.Array
    is_perturbed: Any = None  # whether one coordinate of the support, at random, must stay out
    required: Any = None  # marks the coordinates that count towards the limit, in or out
    positive: bool = False


class Aggregation(NamedTuple):
    """Directions that share a support move in step, under a `vmap` along `DIRECTIONS`."""

    weight: Any  # of this direction's gains; None if it is alone

    def total(self, gains: jax.Array) -> jax.Array:
        return (
            gains
            if self.weight is None
            else lax.psum(self.weight.astype(gains.dtype) * gains, DIRECTIONS)
        )

    def all(self, holds: jax.Array) -> jax.Array:
        return (
            holds if self.weight is None else lax.psum((~holds).astype(np.int32), DIRECTIONS) == 0
        )


class _Entries(NamedTuple):
    """A number for each coordinate of the working set."""

    slopes: jax.Array  # the tableau's column for b
    pivots: jax.Array  # its diagonal
    tabu_until: jax.Array  # the move at which its tabu status ends; negative outside
    best: jax.Array  # `tabu_until` at the best support; with x >= 0, its coefficients


class _Progress(NamedTuple):
    """Where the search stands. All are floats, so that they are updated as one array."""

    moves: jax.Array
    deadline: jax.Array  # the move at which the search ends, unless it improves
    size: jax.Array
    surplus: jax.Array  # of the model's value over the best, net of the penalty


def tabu_search(
    fit: Fit, A: jax.Array, B: jax.Array, count: jax.Array, rules: Rules, aggregation: Aggregation
) -> jax.Array:
    """Which coordinates are in the best support that a tabu search finds from the first `count`.

    It takes the best move even if that loses, and its undoing is tabu for a random tenure.
    A move reads one row of the tableau, so a block of updates is applied as one product.
    With x >= 0 the result is that support's coefficients, and zero for the other coordinates.
    """
    width, dtype, block = len(A), fit.rho.dtype, moves_per_block(len(A))
    gap = fit.scaled_rho * B - fit.per_gamma * A
    b = fit.x @ conj(B - gap)[: fit.x.size]
    K, positions = gap + b[:, None] * conj(b)[None, :], jnp.arange(width, dtype=jnp.int32)
    if rules.is_perturbed is not None:
        excluded = (noise(rules.seed + 1, count, dtype) * count.astype(dtype)).astype(np.int32)
        if rules.required is not None:
            may_leave = (positions < count) & ~rules.required
            excluded = jnp.argmax(where(may_leave, noise(rules.seed + 1, positions, dtype), 0.0))
            excluded = excluded.astype(np.int32)
        is_allowed = ~rules.is_perturbed | (positions != excluded)
        K, b = where(is_allowed[:, None] & is_allowed[None, :], K, 0.0), where(is_allowed, b, 0.0)
    limits, slots = jnp.stack([count, rules.limit]).astype(dtype), lax.iota(np.int32, block)

    def run_block(carry: Any) -> Any:
        table, entries, progress = carry

        def move(carry: Any, slot: jax.Array) -> tuple[Any, None]:
            inverse_pivots, pivot_rows, kept, entries, progress = carry

            def row(index: jax.Array) -> jax.Array:
                return (
                    row_of(table, index) * (row_of(kept, index) * kept)
                    - (inverse_pivots * conj(row_of(pivot_rows, index, 1))) @ pivot_rows
                )

            entries, progress, chosen, inverse_pivot, pivot_row = _move(
                _unstacked(entries), _Progress(*progress), row, limits, rules, aggregation
            )
            # A sweep replaces its row and column. Subtracting the old ones would cancel digits.
            is_swept = (positions == chosen) & (inverse_pivot != 0)
            kept, pivot_rows = where(is_swept, 0.0, kept), where(is_swept[None], 0.0, pivot_rows)
            pivot_rows = where(slots[:, None] == slot, pivot_row[None], pivot_rows)
            inverse_pivots = _with_row(inverse_pivots, inverse_pivot, slot)
            return (inverse_pivots, pivot_rows, kept, _stacked(entries), _stacked(progress)), None

        start = jnp.zeros(block, dtype), jnp.zeros((block, width), b.dtype), jnp.ones(width, dtype)
        inverse_pivots, pivot_rows, kept, entries, progress = scan(
            move, (*start, entries, progress), slots
        )[0]
        table *= kept[:, None] * kept[None, :]
        scaled = conj(pivot_rows) * inverse_pivots[:, None]
        if block > CONSTANTS.moves_in_one_kernel:
            return table - scaled.T @ pivot_rows, entries, progress
        for slot in range(block):  # a product of matrices cannot be part of one kernel
            table -= scaled[slot, :, None] * pivot_rows[slot, None, :]
        return table, entries, progress

    def keep_going(carry: Any) -> jax.Array:
        progress = _Progress(*carry[2])
        return (progress.moves <= progress.deadline) & (progress.moves < 8 * width)

    outside = -jnp.ones(width, dtype)
    first = _Entries(
        b, real(take(K, (positions, positions))), outside, where(positions < count, 1.0, outside)
    )
    if rules.positive:
        first = first._replace(best=jnp.pad(fit.x, (0, width - fit.x.size)))
    progress = jnp.zeros(4, dtype)
    if rules.required is not None:
        progress = jnp.stack(
            _Progress(*progress)._replace(size=jnp.sum(rules.required, dtype=dtype))
        )
    start = K, jnp.stack(first), progress

    def run() -> jax.Array:
        best = _unstacked(while_loop(keep_going, run_block, start)[1]).best
        return best if rules.positive else best > 0

    is_alone = aggregation.weight is None
    return as_one_kernel(run) if is_alone and block <= CONSTANTS.moves_in_one_kernel else run()


def _move(
    entries: _Entries,
    progress: _Progress,
    row: Any,
    limits: jax.Array,
    rules: Rules,
    aggregation: Aggregation,
) -> tuple[_Entries, _Progress, jax.Array, jax.Array, jax.Array]:
    """One coordinate changes sides. The first moves bring the support in."""
    (slopes, pivots, tabu_until, best), (moves, deadline, size, surplus) = entries, progress
    (count, limit), dtype, width = limits, pivots.dtype, slopes.size
    floor, positions = 16 * noise_floor(limit, dtype), jnp.arange(width, dtype=jnp.int32)
    is_setting_up, inside = moves < count, tabu_until > 0

    # A negative pivot means a better ratio whatever the slope.
    indefiniteness = where(inside, 0.0, jnp.maximum(-pivots - floor, 0.0))
    gains = (squared(slopes) + indefiniteness) / where(
        inside, jnp.minimum(pivots, -floor / 16), jnp.maximum(pivots, floor)
    )
    gains = aggregation.total(gains)
    has_room = size < limit if rules.required is None else (size < limit) | rules.required
    may_enter = has_room & (aggregation.all(pivots > floor) | (gains > floor))
    is_free = (jnp.abs(tabu_until) <= moves) & (inside | may_enter)
    if rules.required is not None:
        is_free &= ~(inside & rules.required)
    if rules.positive:
        is_negative = inside & (slopes < 0)
        is_free = where(jnp.any(is_negative), is_negative, is_free & (inside | (slopes > 0)))
    scores = where(is_free, gains + where(inside, rules.l0, -rules.l0), -jnp.inf)
    scores = where(is_setting_up, -jnp.abs(positions.astype(dtype) - moves), scores)
    gain, chosen = _best(scores, positions)

    slope, pivot, leaves = (
        row_of(slopes, chosen),
        row_of(pivots, chosen),
        row_of(tabu_until, chosen) > 0,
    )
    is_sound, side = (
        leaves | aggregation.all(pivot > floor),
        where(leaves, -jnp.ones_like(pivot), 1.0),
    )
    # In setting up, a coordinate that repeats the others stays out, as does one at its bound.
    if rules.positive:
        is_sound &= ~is_setting_up | (row_of(best, chosen) > 0)
    crosses, inverse_pivot = is_sound | ~is_setting_up, where(is_sound, 1 / pivot, 0.0)
    counts = crosses if rules.required is None else crosses & ~row_of(rules.required, chosen)
    is_chosen, size = positions == chosen, size + where(counts, side, 0.0)
    pivot_row = where(is_chosen, -side, row(chosen))
    slopes = where(
        is_chosen, side * inverse_pivot * slope, slopes - (inverse_pivot * slope) * conj(pivot_row)
    )
    pivots = where(
        is_chosen & is_sound, -inverse_pivot, pivots - inverse_pivot * squared(pivot_row)
    )

    movable = size if rules.required is None else size - jnp.sum(rules.required, dtype=dtype)
    longest = where(
        leaves,
        jnp.minimum(CONSTANTS.tenure_outside, width - size - 1),
        jnp.minimum(CONSTANTS.tenure_inside, movable - 1),
    )
    tenure = where(is_setting_up, 0.0, jnp.ceil(longest * noise(rules.seed, moves, dtype)))
    tabu_until = where(is_chosen & crosses, side * (moves + 1 + tenure), tabu_until)

    surplus = where(is_setting_up, 0.0, surplus + gain)
    is_best, record = (surplus > floor) & (size > 0), tabu_until
    if rules.positive:
        is_best &= ~jnp.any((tabu_until > 0) & (slopes < 0))
        record = where(tabu_until > 0, jnp.maximum(slopes, floor), 0.0)
    deadline = where(
        is_best | is_setting_up,
        moves + jnp.minimum(CONSTANTS.idle_moves, CONSTANTS.idle_moves_per_entry * limit),
        deadline,
    )
    # Past a pivot that is not positive the model has no maximum, so the search ends.
    is_over = ~(is_setting_up | (is_sound & (surplus > -jnp.inf)))
    surplus = where(is_over, -jnp.inf, where(is_best, 0.0, surplus))
    progress = _Progress(moves + 1, where(is_over, 0.0, deadline), size, surplus)
    entries = _Entries(slopes, pivots, tabu_until, where(is_best, record, best))
    return entries, progress, chosen, inverse_pivot, pivot_row


def _best(scores: jax.Array, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The largest score and its first position, in one pass."""

    def better(a: Any, b: Any) -> Any:
        takes_b = (b[0] > a[0]) | ((b[0] == a[0]) & (b[1] < a[1]))
        return lax.select(takes_b, b[0], a[0]), lax.select(takes_b, b[1], a[1])

    nothing = np.array(-np.inf, scores.dtype), np.int32(0)
    return lax.reduce((scores, positions), nothing, better, (0,))


def _with_row(array: jax.Array, row: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _stacked(rows: Any) -> jax.Array:
    """`jnp.stack`, in a form that a CPU vectorises."""
    shape = (len(rows), *rows[0].shape)
    which = lax.broadcasted_iota(np.int32, shape, 0)
    return lax.select_n(
        which, *(lax.broadcast(row.astype(rows[0].dtype), shape[:1]) for row in rows)
    )


def _unstacked(rows: jax.Array) -> _Entries:
    slopes, *others = rows
    return _Entries(slopes, *map(real, others))
