"""Choose a support for the projection under a cardinality constraint and minimum magnitudes.

    minimise ||y - x||^2  over y in a polyhedron, with ||y||_0 <= k, and y_i = 0 or |y_i| >= floor_i

The entries are ranked by how much nearer each brings y, and the best leading part of that ranking
is the support. That is exact if there are no linear constraints, or if the entries are
interchangeable. Where it gives no feasible support, a diving heuristic looks for one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import strided_loop
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import noise, reduce_together, select, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._polyhedral import FlatPolyhedron, exceeds, rounding_of_sum
from ipbc_jax.sets._restriction import Restriction

_DIVES = 4  # by magnitude, by capacity, and two at random
_STEPS_PER_HOST_TEST = 8  # on an accelerator


class _Support(NamedTuple):
    indices: jax.Array  # k of them
    is_in: jax.Array  # which of those may be non-zero
    sides: jax.Array  # a value for each, which chooses its side of zero
    is_empty: jax.Array


class _Dive(NamedTuple):
    fixings: jax.Array  # 1 is in the support, -1 out of it, and 0 undecided
    point: jax.Array
    last: jax.Array  # the entry fixed last
    number: jax.Array
    is_found: jax.Array


class Cardinality(PyTree):
    """The points of a polyhedron with at most k non-zeros, each at least `floor` in size."""

    polyhedron: FlatPolyhedron
    floor: jax.Array
    k: int = static()
    has_floor: bool = static()
    has_one_floor: bool = static()

    @property
    def may_be_zero(self) -> jax.Array:
        return (self.polyhedron.lower <= 0) & (self.polyhedron.upper >= 0)

    @property
    def is_symmetric(self) -> bool:
        """Whether the shapes alone show that the entries are interchangeable and not negative."""
        return self.polyhedron.is_simplex and self.has_one_floor

    def nonzero_bounds(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The bounds of each entry if it is in the support, on the side of zero nearer to x."""
        lower, upper = self.polyhedron.lower, self.polyhedron.upper
        if not self.has_floor:
            return lower, upper
        above, below = jnp.maximum(lower, self.floor), jnp.minimum(upper, -self.floor)
        if self.polyhedron.is_simplex:
            return above, upper
        is_positive = (above <= upper) & ((x >= (above + below) / 2) | (below < lower))
        has_gap = self.floor > 0
        return where(has_gap & is_positive, above, lower), where(
            has_gap & ~is_positive, below, upper
        )

    def nearly_holds(self, x: jax.Array) -> jax.Array:
        """Whether x meets the bounds, floors and linear constraints to half of the digits."""
        polyhedron, slack = self.polyhedron, float(jnp.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x)
        is_outside = (x + slack < polyhedron.lower) | (x - slack > polyhedron.upper)
        is_outside |= (x != 0) & (jnp.abs(x) + slack < self.floor)
        A = polyhedron.A
        terms = [A * x[None, :], jnp.abs(A) * slack[None, :]]
        if not A.size:
            return ~jnp.any(is_outside)
        values, room, is_outside = reduce_together(terms, [is_outside[None, :]], axes=[1])
        excess = values - polyhedron.b
        excess = where(polyhedron.system.is_equality, jnp.abs(excess), excess)
        return ~jnp.any(is_outside | (excess > room))

    def is_empty(self, like: jax.Array) -> jax.Array:
        """Whether no support is found, starting from this point."""
        if not self.is_symmetric:
            return self.nearest_restriction(like).is_empty
        total, floor = self.polyhedron.b[0], self.floor[:1]
        is_feasible = (total == 0) | ((total > 0) & ~exceeds(floor, total, jnp))
        return ~(is_feasible & (total < jnp.inf) & (floor[0] >= 0) & (floor[0] < jnp.inf))

    @jax.jit
    def nearest_restriction(self, x: jax.Array) -> Restriction:
        """The restriction to the support that is chosen for x."""
        fixed, x = lax.stop_gradient((self, x))
        support = fixed._by_ranking(x)
        if self.is_symmetric:
            is_empty = fixed.is_empty(x)
        else:
            if self.polyhedron.b.size:
                support = select(support.is_empty, fixed._by_diving(x, support.is_empty), support)
            is_empty = support.is_empty | fixed.polyhedron.is_invalid() | ~jnp.all(fixed.floor >= 0)
        polyhedron = self._on(support.indices)._with_support(support.sides, support.is_in)
        return Restriction(support.indices, polyhedron, is_empty)

    def _on(self, indices: jax.Array) -> "Cardinality":
        if self.is_symmetric:  # any k entries serve, and a slice compiles sooner than a gather
            polyhedron, k = self.polyhedron, self.k
            lower, upper, A = polyhedron.lower[:k], polyhedron.upper[:k], polyhedron.A[:, :k]
            polyhedron = polyhedron._replace(lower=lower, upper=upper, A=A)
            return self._replace(polyhedron=polyhedron, floor=self.floor[:k])
        polyhedron = self.polyhedron.restricted(indices)
        return self._replace(polyhedron=polyhedron, floor=take(self.floor, indices))

    def _with_support(self, sides: jax.Array, is_in: jax.Array) -> FlatPolyhedron:
        lower, upper = (where(is_in, bound, 0.0) for bound in self.nonzero_bounds(sides))
        return self.polyhedron._replace(lower=lower, upper=upper)

    def _by_ranking(self, x: jax.Array) -> _Support:
        """The entries that bring y nearest to x: as many of the first k as is best."""
        scale, everything = scale_of(x), jnp.ones(self.k, bool)

        def decreases(y: jax.Array, x: jax.Array) -> jax.Array:
            """How much nearer to x each entry of y is than zero, in squared distance."""
            return (y / scale) * ((2 * x - y) / scale)

        if self.is_symmetric:
            leading, indices = top_k(where(x == 0, 0.0, x), self.k)  # XLA ranks -0.0 below 0.0
            if self.has_floor:
                return _Support(indices, self._best_prefix(leading), leading, jnp.asarray(False))
            return _Support(indices, everything, leading, jnp.asarray(False))

        (lower, upper), is_required = self.nonzero_bounds(x), ~self.may_be_zero
        y = clip(x, lower, upper)
        scores = where(lower > upper, -jnp.inf, where(is_required, jnp.inf, decreases(y, x)))
        keys = -scores, jnp.abs(x - y), lax.iota(jnp.int32, x.size)
        indices = lax.sort(keys, num_keys=2)[2][: self.k]
        small, leading = self._on(indices), take(x, indices)

        def attempt(is_in: jax.Array) -> tuple[jax.Array, jax.Array]:
            y, is_empty = small._with_support(leading, is_in).project_and_test(leading)
            is_empty |= jnp.sum(~small.may_be_zero & is_in) < jnp.sum(is_required)
            return where(is_empty, -jnp.inf, jnp.sum(decreases(y, leading))), is_empty

        if not (self.has_floor and self.polyhedron.b.size):
            is_in = take(scores, indices) > 0 if self.has_floor else everything
            return _Support(indices, is_in, leading, attempt(is_in)[1])
        places = lax.iota(jnp.int32, self.k)
        values, is_empty = jax.vmap(lambda size: attempt(places < size))(
            lax.iota(jnp.int32, self.k + 1)
        )
        size = lax.argmax(values, 0, jnp.int32)
        return _Support(indices, places < size, leading, take(is_empty, size))

    def _best_prefix(self, ranked: jax.Array) -> jax.Array:
        """On a simplex, which of these falling entries the nearest point keeps.

        With the first m kept, y_i = floor + max(x_i - level, 0). The level is the largest over
        j <= m of (x_1 + ... + x_j - spare) / j, where spare = total - m floor.
        """
        total, floor = self.polyhedron.b[0], self.floor[0]
        unit = where(total > 0, total, 1.0)
        # A shift changes every candidate's distance alike, since their sums are equal.
        x, floor = (ranked - ranked[0]) / unit, floor / unit
        counts = jnp.arange(1, self.k + 1, dtype=x.dtype)
        is_in, spare = counts[None, :] <= counts[:, None], 1 - counts * floor
        sums = jnp.sum(where(is_in, x[None, :], 0.0), axis=1)
        levels = (sums[None, :] - spare[:, None]) / counts[None, :]
        level = jnp.max(where(is_in, levels, -jnp.inf), axis=1)
        y = floor + jnp.maximum(x[None, :] - level[:, None], 0.0)
        values = jnp.sum(where(is_in, y * (2 * x[None, :] - y), 0.0), axis=1)
        is_feasible = spare >= -rounding_of_sum(self.k, x.dtype)
        last = lax.argmax(where(is_feasible, values, -jnp.inf), 0, jnp.int32)
        return (lax.iota(jnp.int32, self.k) <= last) & (total > 0)

    def _by_diving(self, x: jax.Array, is_needed: jax.Array) -> _Support:
        """Solve the relaxation and fix entries at zero one by one; keep any that cannot be zero.

        The first dive fixes the smallest, the second those that can do least for the constraints,
        and the others at random. Whether any support is feasible is NP-hard to tell, so all of
        them may miss it.
        """
        relaxed, places = self.polyhedron, lax.iota(jnp.int32, x.size)
        largest = jnp.maximum(jnp.abs(relaxed.lower), jnp.abs(relaxed.upper))
        weights = jnp.max(jnp.abs(relaxed.system.normalized().A), axis=0)
        capacity = jnp.minimum(largest, 1e9 * scale_of(x)) * weights
        may_be_nonzero = jnp.less_equal(*self.nonzero_bounds(x))
        forced = where(self.may_be_zero, may_be_nonzero.astype(jnp.int32) - 1, 1)

        def step(dive: _Dive) -> _Dive:
            is_in, is_out = dive.fixings > 0, dive.fixings < 0
            lower, upper = (
                where(is_in, nonzero, where(is_out, 0.0, free))
                for nonzero, free in zip(
                    self.nonzero_bounds(dive.point), (relaxed.lower, relaxed.upper), strict=True
                )
            )
            # Later dives aim at zero, and so spread the weight over every entry.
            target = where(dive.number > 0, 0.0, x)
            y, is_empty = relaxed._replace(lower=lower, upper=upper).project_and_test(target)
            is_small = (y != 0) & (jnp.abs(y) < self.floor)
            has_too_many = jnp.sum(y != 0) > self.k
            is_candidate = (dive.fixings == 0) & (y != 0) & (has_too_many | is_small)
            random = noise(dive.number.astype(jnp.uint32), places, y.dtype)
            scores = where(dive.number == 0, jnp.abs(y), where(dive.number == 1, capacity, random))
            chosen = lax.argmin(where(is_candidate, scores, jnp.inf), 0, jnp.int32)

            is_last = places == dive.last
            is_found = ~is_empty & ~has_too_many & ~jnp.any(is_small)
            has_failed = where(
                is_empty, ~jnp.any(is_last & is_out), ~is_found & ~jnp.any(is_candidate)
            )
            backtracked = dive._replace(fixings=where(is_last, 1, dive.fixings))
            fixings = where(places == chosen, -1, dive.fixings)
            deeper = _Dive(fixings, y, chosen, dive.number, is_found)
            restarted = _Dive(forced, x, jnp.int32(-1), dive.number + 1, is_found)
            return select(has_failed, restarted, select(is_empty, backtracked, deeper))

        def keep_going(dive: _Dive) -> jax.Array:
            return ~dive.is_found & (dive.number < _DIVES)

        start = _Dive(forced, x, jnp.int32(-1), jnp.int32(0), ~is_needed)
        found = strided_loop(keep_going, step, start, _STEPS_PER_HOST_TEST)
        indices = top_k((found.point != 0).astype(jnp.float32), self.k)[1]
        values = take(found.point, indices)
        return _Support(indices, values != 0, values, ~found.is_found)
