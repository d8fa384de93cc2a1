"""Choose a support for a point of a polyhedron: few entries, each zero or above a floor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import noise, select
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._piece import Piece, Region

_DIVES = 4


class Holdings(PyTree):
    """At most `most` entries of the region are non-zero, and those are at least `floor` in size."""

    region: Region
    floor: jax.Array
    most: int = static()
    has_floor: bool = static()

    @property
    def may_be_zero(self) -> jax.Array:
        return (self.region.lower <= 0) & (self.region.upper >= 0)

    def held(self, vector: jax.Array) -> Region:
        """The bounds if every entry is held, on the side of zero that is nearer to `vector`."""
        lower, upper, system = self.region
        rise, fall = jnp.maximum(lower, self.floor), jnp.minimum(upper, -self.floor)
        is_long = (rise <= upper) & ((vector >= (rise + fall) / 2) | (fall < lower))
        splits = self.floor > 0
        return Region(
            jnp.where(splits & is_long, rise, lower),
            jnp.where(splits & ~is_long, fall, upper),
            system,
        )

    def _restriction(self, vector: jax.Array, indices: jax.Array, is_held: jax.Array) -> Piece:
        """Those of the indices that are held make the support."""
        lower, upper, system = self.held(vector).on(indices)
        region = Region(jnp.where(is_held, lower, 0.0), jnp.where(is_held, upper, 0.0), system)
        needed = ~self.may_be_zero
        is_short = jnp.sum(take(needed, indices) & is_held) < jnp.sum(needed)
        return Piece(indices, region, is_short | (jnp.sum(is_held) > self.most))

    @jax.jit
    def nearest_piece(self, vector: jax.Array) -> Piece:
        """The nearest, if there are no rows or the entries are alike. Otherwise one nearby."""
        fixed = jax.lax.stop_gradient(self)
        choice = fixed._ranked(vector := jax.lax.stop_gradient(vector))
        if len(self.region.system.limits):
            choice = select(choice[-1], fixed._dive(vector, choice[-1]), choice)
        return self._restriction(*choice[:-1])._replace(is_missing=choice[-1])

    def _ranked(self, vector: jax.Array) -> tuple[Any, ...]:
        """Hold the entries that gain most by it: as many as brings the point nearest."""
        lower, upper, _ = self.held(vector)
        scale, kept = scale_of(vector), clip(vector, lower, upper)
        gains = (kept / scale) * ((2 * vector - kept) / scale)
        gains = jnp.where(lower > upper, -jnp.inf, jnp.where(self.may_be_zero, gains, jnp.inf))
        indices = jnp.lexsort((jnp.abs(vector - kept), -gains))[: self.most].astype(jnp.int32)
        places, own = jnp.arange(self.most), take(vector, indices)

        def attempt(is_held: jax.Array) -> tuple[jax.Array, jax.Array]:
            piece = self._restriction(vector, indices, is_held)
            point, is_empty = piece.region.nearest(own)
            gain = jnp.sum((point / scale) * ((2 * own - point) / scale))
            return jnp.where(
                is_empty | piece.is_missing, -jnp.inf, gain
            ), is_empty | piece.is_missing

        if not self.has_floor:
            supports = jnp.ones((1, self.most), bool)
        elif not len(self.region.system.limits):
            supports = take(gains, indices)[None, :] > 0
        else:
            supports = places[None, :] < jnp.arange(self.most + 1)[:, None]
        reached, failed = jax.vmap(attempt)(supports)
        best = jnp.argmax(reached)
        return vector, indices, supports[best], failed[best]

    def _dive(self, vector: jax.Array, is_needed: jax.Array) -> tuple[Any, ...]:
        """Relax the limits, then drop entries one by one; keep any that cannot be dropped.

        The first dive drops the smallest, the second those that can do least for the rows, and the
        others at random. Whether any support fits is NP-hard to tell, so all of them may miss it.
        """
        size, (lower, upper, system) = vector.size, self.region
        reach = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
        capacity = jnp.minimum(reach, 1e9 * scale_of(vector)) * jnp.max(
            jnp.abs(system.normalized().normals), axis=0
        )
        can_be_held = (first := self.held(vector)).lower <= first.upper
        # 1 is held, -1 dropped, and 0 open.
        fresh = jnp.where(self.may_be_zero, jnp.where(can_be_held, 0, -1), 1).astype(jnp.int32)
        places = jnp.arange(size, dtype=jnp.int32)

        def advance(dive: _Dive) -> _Dive:
            low, high, _ = self.held(dive.point)
            low, high = (
                jnp.where(dive.states > 0, held, jnp.where(dive.states < 0, 0.0, free))
                for held, free in ((low, lower), (high, upper))
            )
            # Later dives aim at zero, and so spread the weight over every entry.
            target = jnp.where(dive.number > 0, 0.0, vector)
            point, is_empty = Region(low, high, system).nearest(target)
            is_small = (point != 0) & (jnp.abs(point) < self.floor)
            is_crowded = jnp.sum(point != 0) > self.most
            is_open = (dive.states == 0) & (point != 0) & (is_crowded | is_small)
            luck = noise(dive.number.astype(jnp.uint32), places, point.dtype)
            worth = jnp.select(
                [dive.number == 0, dive.number == 1], [jnp.abs(point), capacity], luck
            )
            next_one = jnp.argmin(jnp.where(is_open, worth, jnp.inf)).astype(jnp.int32)

            was_dropped = (dive.last >= 0) & (dive.states[dive.last] < 0)
            is_found = ~is_empty & ~is_crowded & ~jnp.any(is_small)
            is_lost = jnp.where(is_empty, ~was_dropped, ~is_found & ~jnp.any(is_open))
            kept = dive._replace(states=jnp.where(places == dive.last, 1, dive.states))
            dropped = _Dive(
                jnp.where(places == next_one, -1, dive.states),
                point,
                next_one,
                dive.number,
                is_found,
            )
            again = _Dive(fresh, vector, jnp.int32(-1), dive.number + 1, is_found)
            return select(is_lost, again, select(is_empty, kept, dropped))

        start = _Dive(fresh, vector, jnp.int32(-1), jnp.int32(0), ~is_needed)
        found = strided_loop(lambda d: ~d.is_found & (d.number < _DIVES), advance, start, 8)
        indices = jnp.argsort(found.point == 0)[: self.most].astype(jnp.int32)
        return found.point, indices, take(found.point, indices) != 0, ~found.is_found


class _Dive(NamedTuple):
    states: jax.Array
    point: jax.Array
    last: jax.Array  # the entry decided last
    number: jax.Array
    is_found: jax.Array
