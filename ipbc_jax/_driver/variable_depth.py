"""Variable-depth search (Kernighan and Lin 1970), scored by the objective without solving.

A chain takes the best move on the shortlist even if that loses, and locks the entries that moved,
so it crosses plateaus and shallow valleys without turning back. A new best point unlocks them all.
The same loop lists the neighbours of a point that stays put, so that moves are compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._driver.neighbourhood import Neighbourhood
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices

_KEPT = 8  # neighbours, of which those that are new compete for the next generation
# Moves without a new best, after which a chain ends. It is less if their scores are not exact.
_DEPTH, _INEXACT_DEPTH = 16, 4
_MOST_BATCHES = 2000


class _Chain(NamedTuple):
    x: Any
    merit: jax.Array
    is_free: list[jax.Array]
    record: jax.Array  # the best merit so far
    depth: jax.Array  # moves since then
    failures: jax.Array  # batches since the last move
    number: jax.Array  # of batches
    kept: Any
    merits: jax.Array


def best_neighbours(
    moves: Neighbourhood,
    x: Any,
    merit: jax.Array,
    place: jax.Array,
    share: jax.Array,
    shares: int,
    is_chain: jax.Array,
    max_steps: jax.Array,
) -> tuple[Any, jax.Array]:
    """A few points and their merits, where -inf marks an empty place.

    They are the best in one of `shares` parts of the neighbourhood of x, or with `is_chain` the one
    best point on a chain from x, whose `place` among the chains chooses its rules. A `merit` of
    -inf asks for nothing.
    """
    deepest = _DEPTH if moves.is_discrete else _INEXACT_DEPTH
    batches = where(
        is_chain,
        jnp.minimum(max_steps, _MOST_BATCHES).astype(jnp.int32),
        -(-moves.size // (shares * moves.batch)),
    )
    places = np.arange(moves.batch, dtype=np.int32)

    def keep_going(chain: _Chain) -> jax.Array:
        is_over = is_chain & ((chain.depth > deepest) | (chain.failures >= moves.shortlist))
        return (merit > -jnp.inf) & (chain.number < batches) & ~is_over

    def step(chain: _Chain) -> _Chain:
        numbers = where(
            is_chain,
            jax.lax.rem(chain.number, np.int32(moves.shortlist)) * moves.batch + places,
            (chain.number * moves.batch + places) * shares + share,
        )
        points, merits, is_feasible = moves.scored(chain.x, chain.is_free, numbers)
        merits = where(is_feasible | ~is_chain, merits, -jnp.inf)
        if moves.is_discrete:
            is_barred = _is_barred(merits, chain.merit, moves.growth(numbers), place)
            merits = where(is_chain & is_barred, -jnp.inf, merits)
        # A chain ranks this batch alone, to find its next point.
        merits = jnp.append(merits, where(is_chain, -jnp.inf, chain.merits))
        order = top_k_indices(merits, _KEPT)
        kept = jax.tree.map(lambda a, b: take(jnp.concatenate([a, b]), order), points, chain.kept)
        merits = take(merits, order)
        new, value = jax.tree.map(lambda rows: rows[0], kept), merits[0]

        is_last = chain.failures == moves.shortlist - 1
        goes = is_chain & ((value > chain.merit) | (is_last & (value > -jnp.inf)))
        is_record = value > chain.record
        is_free = [
            ~goes & free | goes & (is_record | free & (before == after))
            for free, before, after in zip(
                chain.is_free, moves.signs(chain.x), moves.signs(new), strict=True
            )
        ]
        new, reached = select(goes, (new, value), (chain.x, chain.merit))
        return _Chain(
            new,
            reached,
            is_free,
            jnp.maximum(value, chain.record),
            where(is_record, 0, chain.depth + goes.astype(jnp.int32)),
            where(goes, 0, chain.failures + 1),
            chain.number + 1,
            *select(~is_chain | (value > chain.merits[0]), (kept, merits), chain[-2:]),
        )

    zero, is_free = jnp.int32(0), [jnp.ones(signs.shape, bool) for signs in moves.signs(x)]
    kept = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_KEPT, *leaf.shape)), x)
    nothing = jnp.full(_KEPT, -jnp.inf, merit.dtype)
    first = _Chain(x, merit, is_free, merit, zero, zero, zero, kept, nothing)
    last = while_loop(keep_going, step, first)
    return last.kept, where(is_chain & (np.arange(_KEPT) > 0), -jnp.inf, last.merits)


def _is_barred(merits: jax.Array, now: jax.Array, growth: jax.Array, place: jax.Array) -> jax.Array:
    """The moves that a chain passes over. With one rule for all, most would end at one optimum.

    Half of the chains take the add or drop that gains least, for as long as there is one (worst
    improvement, Basseur and Goeffon 2014). Where they must lose, half add and half drop if they
    can (strategic oscillation, Glover 1977), since swaps of like entries lose least and go nowhere.
    """
    gains, is_mild, direction = merits > now, (place & 2) > 0, 1 - 2 * (place & 1)
    least = jnp.min(where(gains & (growth != 0), merits, jnp.inf))
    is_along = (growth == direction) & (merits > -jnp.inf)
    return (is_mild & (least < jnp.inf) & (merits != least)) | (
        ~gains & ~is_along & jnp.any(is_along)
    )
