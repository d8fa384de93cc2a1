"""Many swaps between exact solves, on a small working set of coordinates.

Around a `Fit`, let G = (rho B - A) / gamma, b = Bx - Gx and K = G + bb'. K is positive
semidefinite on the support, and another support does better exactly when K is not so there, or
its level b'K^-1 b passes 1. If A has rank one, K is B and the level is the new ratio over the old.

That is best-subset regression with Gram matrix K and target b. The tableau of stepwise regression
scores every entry and exit at once, and each is a rank-one update, with nothing factorised.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.exact import Fit, noise_floor
from ipbc_jax._eig.widths import moves_a_block
from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import conj, noise, real, squared, where
from ipbc_jax._linalg.rows import row_of, take

# In moves, of which a swap takes two: the longest that a coordinate is barred from going back,
# and how long the walk goes on without a new best.
_BARRED_OUT, _BARRED_IN, _PATIENCE = 24, 12, 60
DIRECTIONS = "directions"


class Rules(NamedTuple):
    """What a walk may do."""

    limit: jax.Array  # the most non-zeros
    price: jax.Array  # of a non-zero
    seed: jax.Array
    is_kicked: Any = None  # whether one coordinate of the support, at random, must stay out


class Ballot(NamedTuple):
    """Directions that share a support walk in step, under a `vmap` along `DIRECTIONS`."""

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
    bars: jax.Array  # the first move that may take it across; negative for those outside
    best: jax.Array  # `bars` at the best level


class _Tally(NamedTuple):
    """Where the walk stands. All are floats, so that they are updated as one array."""

    moves: jax.Array
    deadline: jax.Array  # the move at which patience runs out
    size: jax.Array
    lead: jax.Array  # of the level over the best, net of prices


def exchange(
    fit: Fit, A: jax.Array, B: jax.Array, count: jax.Array, rules: Rules, ballot: Ballot
) -> jax.Array:
    """Which coordinates are in the best support that a tabu search finds from the first `count`.

    It takes the best move even if that loses, and bars its undoing for a while. A move reads one
    row of the tableau, so the updates wait, and a block of them is applied as one product.
    """
    width, dtype, block = len(A), fit.rho.dtype, moves_a_block(len(A))
    gap = fit.height * B - fit.per_gamma * A
    b = fit.x @ conj(B - gap)[: fit.x.size]
    K, positions = gap + b[:, None] * conj(b)[None, :], jnp.arange(width, dtype=jnp.int32)
    if rules.is_kicked is not None:
        banned = (noise(rules.seed + 1, count, dtype) * count.astype(dtype)).astype(np.int32)
        is_allowed = ~rules.is_kicked | (positions != banned)
        K, b = where(is_allowed[:, None] & is_allowed[None, :], K, 0.0), where(is_allowed, b, 0.0)
    limits = jnp.stack([count, rules.limit]).astype(dtype)

    def run_block(carry: Any) -> Any:
        table, entries, tally = carry

        def move(carry: Any, slot: jax.Array) -> tuple[Any, None]:
            shares, edges, entries, tally = carry

            def row(index: jax.Array) -> jax.Array:
                return row_of(table, index) - (shares * conj(row_of(edges, index, 1))) @ edges

            entries, tally, share, edge = _move(
                _unstacked(entries), _Tally(*tally), row, limits, rules, ballot
            )
            shares, edges = _with_row(shares, share, slot), _with_row(edges, edge, slot)
            return (shares, edges, _stacked(entries), _stacked(tally)), None

        start = (jnp.zeros(block, dtype), jnp.zeros((block, width), b.dtype), entries, tally)
        shares, edges, entries, tally = scan(move, start, jnp.arange(block, dtype=jnp.int32))[0]
        return table - (conj(edges).T * shares[None, :]) @ edges, entries, tally

    def keep_going(carry: Any) -> jax.Array:
        tally = _Tally(*carry[2])
        return (tally.moves <= tally.deadline) & (tally.moves < 8 * width)

    outside = -jnp.ones(width, dtype)
    first = _Entries(
        b, real(take(K, (positions, positions))), outside, where(positions < count, 1.0, outside)
    )
    _, entries, _ = while_loop(keep_going, run_block, (K, jnp.stack(first), jnp.zeros(4, dtype)))
    return _unstacked(entries).best > 0


def _move(
    entries: _Entries, tally: _Tally, row: Any, limits: jax.Array, rules: Rules, ballot: Ballot
) -> tuple[_Entries, _Tally, jax.Array, jax.Array]:
    """One coordinate changes sides. The first moves bring the support in."""
    (slopes, pivots, bars, best), (moves, deadline, size, lead) = entries, tally
    (count, limit), dtype, width = limits, pivots.dtype, slopes.size
    floor, positions = 16 * noise_floor(limit, dtype), jnp.arange(width, dtype=jnp.int32)
    is_setting_up, inside = moves < count, bars > 0

    # A negative pivot promises a better ratio whatever the slope.
    promise = where(inside, 0.0, jnp.maximum(-pivots - floor, 0.0))
    gains = (squared(slopes) + promise) / where(
        inside, jnp.minimum(pivots, -floor / 16), jnp.maximum(pivots, floor)
    )
    gains = ballot.total(gains)
    may_enter = (size < limit) & (ballot.all(pivots > floor) | (gains > floor))
    is_free = (jnp.abs(bars) <= moves) & (inside | may_enter)
    scores = where(is_free, gains + where(inside, rules.price, -rules.price), -jnp.inf)
    scores = where(is_setting_up, -jnp.abs(positions.astype(dtype) - moves), scores)
    gain, chosen = _best(scores, positions)

    slope, pivot, leaves = row_of(slopes, chosen), row_of(pivots, chosen), row_of(bars, chosen) > 0
    is_sound, side = leaves | ballot.all(pivot > floor), where(leaves, -jnp.ones_like(pivot), 1.0)
    # In setting up, a coordinate that repeats the others stays out.
    crosses, share = is_sound | ~is_setting_up, where(is_sound, 1 / pivot, 0.0)
    is_chosen, size = positions == chosen, size + where(crosses, side, 0.0)
    edge = where(is_chosen, pivot - side, row(chosen))
    slopes = where(is_chosen, side * share * slope, slopes - (share * slope) * conj(edge))
    pivots = where(is_chosen & is_sound, -share, pivots - share * squared(edge))

    longest = where(
        leaves, jnp.minimum(_BARRED_OUT, width - size - 1), jnp.minimum(_BARRED_IN, size - 1)
    )
    wait = where(is_setting_up, 0.0, jnp.ceil(longest * noise(rules.seed, moves, dtype)))
    bars = where(is_chosen & crosses, side * (moves + 1 + wait), bars)

    lead = where(is_setting_up, 0.0, lead + gain)
    is_best = (lead > floor) & (size > 0)
    deadline = where(is_best | is_setting_up, moves + jnp.minimum(_PATIENCE, 4 * limit), deadline)
    # Past a pivot that is not positive the model has no maximum, so the walk is over.
    is_over = ~(is_setting_up | (is_sound & (lead > -jnp.inf)))
    lead = where(is_over, -jnp.inf, where(is_best, 0.0, lead))
    tally = _Tally(moves + 1, where(is_over, 0.0, deadline), size, lead)
    entries = _Entries(slopes, pivots, bars, where(is_best, bars, best))
    return entries, tally, share, edge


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
