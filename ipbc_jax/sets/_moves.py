"""The points one add, drop or swap away, among which `multistart` searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices


class Moves(NamedTuple):
    """`at(number)` makes one flat point, in the set or near it, and says whether it counts."""

    count: int  # type: ignore[assignment]
    at: Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def swaps(
    is_in: jax.Array,
    exit_scores: jax.Array,
    entry_scores: jax.Array,
    widths: tuple[int, int],
    move: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
) -> Moves:
    """`move(leaving, entering)` for this many of each, by screening score. -1 stands for none."""

    def screened(may: jax.Array, scores: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        scores = jnp.maximum(where(jnp.isnan(scores), 0.0, scores), jnp.finfo(scores.dtype).min)
        chosen = top_k_indices(where(may, scores, -jnp.inf), width)
        return jnp.append(chosen, jnp.int32(-1)), jnp.append(take(may, chosen), True)

    leaving, may_leave = screened(is_in, exit_scores, widths[0])
    entering, may_enter = screened(~is_in, entry_scores, widths[1])

    def at(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        count = jnp.asarray(entering.size, number.dtype)
        i, j = jax.lax.div(number, count), jax.lax.rem(number, count)
        point, is_feasible = move(take(leaving, i), take(entering, j))
        return point, is_feasible & take(may_leave, i) & take(may_enter, j)

    return Moves(leaving.size * entering.size - 1, at)


def widths_for(k: int) -> tuple[int, int]:
    """How many entries may leave, and how many enter, for some hundreds of moves."""
    leaving = min(k, 24)
    return leaving, max(256 // leaving, 16)
