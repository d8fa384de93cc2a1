"""The points one add, drop or swap away, among which `multistart` searches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.top_k import top_k_indices


class Moves(NamedTuple):
    """`at(number)` makes one flat point, in the set or near it, and says whether it counts."""

    count: int  # type: ignore[assignment]
    at: Callable[[jax.Array], tuple[jax.Array, jax.Array]]


def swaps(
    is_in: jax.Array,
    urge_to_leave: jax.Array,
    urge_to_enter: jax.Array,
    widths: tuple[int, int],
    move: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
) -> Moves:
    """`move(leaver, entrant)` for this many of each, the keenest. -1 stands for nobody."""

    def keenest(may: jax.Array, urge: jax.Array, width: int) -> tuple[jax.Array, jax.Array]:
        urge = jnp.nan_to_num(urge, neginf=jnp.finfo(urge.dtype).min)
        chosen = top_k_indices(jnp.where(may, urge, -jnp.inf), width)
        return jnp.append(chosen, jnp.int32(-1)), jnp.append(may[chosen], True)

    leavers, may_leave = keenest(is_in, urge_to_leave, widths[0])
    entrants, may_enter = keenest(~is_in, urge_to_enter, widths[1])

    def at(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        i, j = jnp.divmod(number, entrants.size)
        point, is_feasible = move(leavers[i], entrants[j])
        return point, is_feasible & may_leave[i] & may_enter[j]

    return Moves(leavers.size * entrants.size - 1, at)


def widths_for(most: int) -> tuple[int, int]:
    """Some hundreds of moves."""
    leavers = min(most, 24)
    return leavers, max(256 // leavers, 16)
