"""The shortest move that meets some linear rows, found by taking them in one at a time.

Gram-Schmidt, done twice over, shows which rows depend on earlier ones. It judges each entry
against its own rounding, so the columns may be in unlike units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import at_most
from ipbc_jax._linalg.numerics import length, select, where
from ipbc_jax._linalg.vectors import scale_of


class Elimination(NamedTuple):
    """A direction in which the multipliers of a projection improve.

    Attributes:
        change: Of each multiplier. Only held rows get a negative one.
        move: `change @ normals`, to subtract from the point; zero if the rows contradict.
        gain: `change @ excess`, or zero if nothing is left to do.
        basis: Orthonormal rows that span those taken in, padded with zeros.
        mixes: The same as combinations of the given rows.
    """

    change: jax.Array
    move: jax.Array
    gain: jax.Array
    basis: jax.Array
    mixes: jax.Array


class _Pass(NamedTuple):
    found: Elimination
    rank: jax.Array
    is_waiting: jax.Array
    row: jax.Array  # the next to take in
    remaining: jax.Array  # its excess after the move so far
    is_open: jax.Array


def eliminate(
    normals: jax.Array, excess: jax.Array, rounding: jax.Array, is_held: jax.Array
) -> Elimination:
    """Held rows are to lose their excess, and others to have none above zero, up to `rounding`."""
    (count, size), eps = normals.shape, float(jnp.finfo(normals.dtype).eps)
    sizes, rows = jnp.abs(normals), jnp.arange(count, dtype=jnp.int32)
    slots = min(count, size) + 1  # one stays empty

    # Only the direction matters, so nothing need be large enough to overflow.
    scale = scale_of(where(is_held | (excess > 0), excess, 0.0))
    excess, rounding = excess / scale, rounding / scale

    def with_next_row(found: Elimination, rank: jax.Array, is_waiting: jax.Array) -> _Pass:
        remaining = excess - normals @ found.move
        is_met = jnp.abs(remaining) <= rounding + 8 * eps * (sizes @ jnp.abs(found.move))
        remaining = where(is_met, 0.0, remaining)
        urgency = where(is_waiting, where(is_held, jnp.inf, remaining), 0.0)
        row = lax.argmax(urgency, 0, jnp.int32)
        own = jnp.sum(where(rows == row, remaining, 0.0))
        return _Pass(found, rank, is_waiting & (rows != row), row, own, jnp.max(urgency) > 0)

    def take_in(state: _Pass) -> _Pass:
        found, is_own = state.found, (rows == state.row).astype(normals.dtype)
        rest, shares = lax.dynamic_index_in_dim(normals, state.row, keepdims=False), 0.0
        for _ in range(2):
            overlap = found.basis @ rest
            rest, shares = rest - overlap @ found.basis, shares + overlap
        mix, spread = is_own - shares @ found.mixes, is_own + jnp.abs(shares) @ jnp.abs(found.mixes)
        mix = where(jnp.abs(mix) > 8 * eps * spread, mix, 0.0)
        is_new = jnp.any(jnp.abs(rest) > 16 * eps * (spread @ sizes)) & (state.rank < slots - 1)
        peak = scale_of(rest)
        novelty = peak * length(rest / peak)

        amount = state.remaining / novelty
        extended = Elimination(
            change=found.change + amount * (mix / novelty),
            move=found.move + amount * (rest / novelty),
            gain=found.gain + amount**2,
            basis=found.basis,
            mixes=found.mixes,
        )
        conflict = mix @ excess
        ray = jnp.sign(conflict) * mix
        extends = is_new & jnp.all(is_held | (extended.change >= 0))
        contradicts = (
            ~is_new & (jnp.abs(conflict) > 4 * spread @ rounding) & jnp.all(is_held | (ray >= 0))
        )
        basis, mixes = (
            lax.dynamic_update_index_in_dim(
                table, where(extends, row / novelty, 0.0), state.rank, 0
            )
            for table, row in ((found.basis, rest), (found.mixes, mix))
        )
        after = with_next_row(
            Elimination._make([*select(extends, extended[:3], found[:3]), basis, mixes]),
            state.rank + extends.astype(jnp.int32),
            state.is_waiting,
        )
        along_ray = ray, jnp.zeros_like(found.move), jnp.abs(conflict)
        change, move, gain = select(contradicts, along_ray, after.found[:3])
        return after._replace(
            found=Elimination(change, move, gain, *after.found[3:]),
            is_open=after.is_open & ~contradicts,
        )

    zero = jnp.zeros((), normals.dtype)
    blank = [
        jnp.zeros(shape, zero.dtype) for shape in (count, size, (), (slots, size), (slots, count))
    ]
    start = with_next_row(Elimination(*blank), jnp.int32(0), jnp.ones(count, bool))
    found = at_most(count, lambda state: state.is_open, take_in, start).found
    return found._replace(gain=found.gain * scale)
