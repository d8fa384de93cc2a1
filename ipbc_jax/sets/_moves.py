"""The points one add, drop or swap away, among which `multistart` searches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._linalg.numerics import where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k


class Neighbour(NamedTuple):
    point: jax.Array  # flat
    is_allowed: jax.Array  # whether its support is worth solving on
    is_feasible: jax.Array  # whether the point itself is in the set


class Moves(NamedTuple):
    """Two candidate lists, and how to exchange an entry of one for an entry of the other.

    Attributes:
        entries: A row of those that may leave and a row of those that may enter, by falling
            screening score. Each starts with -1, which stands for none.
        is_listed: False where a row has run out of candidates.
        move: Makes the `Neighbour` for a leaving and an entering entry. It is a pytree, so that
            the blocks of a stack can each have their own.
    """

    entries: jax.Array
    is_listed: jax.Array
    move: Any

    def at(self, ranks: jax.Array) -> Neighbour:
        """The move of the two entries that have these places in the lists."""
        places = jnp.arange(2, dtype=ranks.dtype), ranks
        (leaving, entering), is_listed = take(self.entries, places), take(self.is_listed, places)
        found = self.move(leaving, entering)
        return found._replace(is_allowed=found.is_allowed & is_listed[0] & is_listed[1])


def candidate_lists(
    is_in: jax.Array,
    is_free: jax.Array,
    exit_scores: jax.Array,
    entry_scores: jax.Array,
    widths: tuple[int, int],
) -> tuple[jax.Array, jax.Array]:
    """The `entries` and `is_listed` of `Moves`, among the entries that are free to move."""
    # Only in float32 does a CPU select without sorting everything.
    scores = jnp.stack([exit_scores, entry_scores]).astype(jnp.float32)
    scores = jnp.maximum(where(jnp.isnan(scores), 0.0, scores), jnp.finfo(jnp.float32).min)
    may_move = jnp.stack([is_in, ~is_in]) & is_free[None, :]
    scores, entries = top_k(where(may_move, scores, -jnp.inf), max(widths))
    in_front = (0, 0, 0), (1, 0, 0)
    return lax.pad(entries, jnp.int32(-1), in_front), lax.pad(scores > -jnp.inf, True, in_front)
