"""The convex part of a set of subsets that one support leaves."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.knapsack import project_within_budget
from ipbc_jax._linalg.numerics import divide
from ipbc_jax._linalg.polyhedral import System, along_equalities, project_on_polyhedron
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._budget_box import exceeds, least_costs
from ipbc_jax.sets._points import flatten


class Region(NamedTuple):
    """Bounds and linear rows on a vector."""

    lower: jax.Array
    upper: jax.Array
    system: System

    @staticmethod
    def between(lower: jax.Array, upper: jax.Array) -> "Region":
        nothing = jnp.zeros((0, lower.size), lower.dtype)
        return Region(lower, upper, System(nothing, nothing[:, 0], jnp.zeros(0, bool)))

    def on(self, indices: jax.Array) -> "Region":
        """With every other entry zero."""
        system = self.system._replace(normals=take(self.system.normals, (slice(None), indices)))
        return Region(take(self.lower, indices), take(self.upper, indices), system)

    @jax.jit
    def nearest(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The projection, and whether the region is empty."""
        lower, upper, system = self
        conflict = ~jnp.all(lower <= upper)
        if len(system.limits) == 0:
            return clip(vector, lower, upper), conflict
        if len(system.limits) > 1:
            point, is_empty, _ = project_on_polyhedron(vector, system, lower, upper)
            return point, is_empty | conflict
        (row,), (limit,), (is_equality,) = system
        too_much, too_little = (
            exceeds(least_costs(lower, upper, side * row, jnp), side * limit, jnp)
            for side in (1, -1)
        )
        # An equality is a budget, on the side where the point lies. A push along the row changes
        # nothing, but keeps the budget binding for derivatives.
        is_short = is_equality & (jnp.sum(row * clip(vector, lower, upper)) < limit)
        row, limit = jnp.where(is_short, -row, row), jnp.where(is_short, -limit, limit)
        push = jnp.where(is_equality, scale_of(vector) / scale_of(row) / 1024, 0.0) * row
        point = project_within_budget(vector + push, lower, upper, row, limit)
        return point, conflict | too_much | (is_equality & too_little)

    def along(self, direction: jax.Array, is_moving: jax.Array) -> jax.Array:
        """The direction less the mix of equalities that best explains its moving entries."""
        normals = jnp.where(self.system.is_equality[:, None], self.system.normals, 0.0)
        held = jnp.where(is_moving[None, :], normals, 0.0)
        if len(normals) == 0:
            return direction
        if len(normals) > 1:
            return along_equalities(direction, held)
        row = held[0] / scale_of(held)
        return direction - divide(row @ direction, row @ row) * (normals[0] / scale_of(held))


class Piece(Set):
    """The points whose entries at `indices` lie in `region`, with all others zero."""

    indices: jax.Array
    region: Region
    is_missing: jax.Array

    _scaling_range = 0.25
    _described = "whole"

    def _whole(self, values: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        return restore(spread(self.indices, values, vector.size))

    def _own(self, x: Any) -> jax.Array:
        return take(flatten(x)[0], self.indices)

    def project(self, x: Any) -> Any:
        return self._whole(self.region.nearest(self._own(x))[0], x)

    def _project_scaled(self, x: Any, stretch: Any) -> Any:
        (lower, upper, system), by = self.region, self._own(stretch)
        low, high = lower * by, upper * by
        system = system._replace(normals=system.normals / by[None, :])
        point, _ = Region(low, high, system).nearest(self._own(x) * by)
        point = jnp.where(point <= low, lower, jnp.where(point >= high, upper, point / by))
        return self._whole(point, x)

    def _is_empty(self, like: Any) -> jax.Array:
        return self.is_missing

    def _tangent(self, x: Any, direction: Any) -> Any:
        is_moving = self.region.lower < self.region.upper
        own = self.region.along(jnp.where(is_moving, self._own(direction), 0.0), is_moving)
        return self._whole(jnp.where(is_moving, own, 0.0), x)

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return self._whole(self.region.lower, x), self._whole(self.region.upper, x)

    def _constraints(self, x: Any) -> ConstraintValues:
        normals, limits, is_equality = self.region.system
        return ConstraintValues(
            normals @ self._own(x), jnp.where(is_equality, limits, -jnp.inf), limits
        )
