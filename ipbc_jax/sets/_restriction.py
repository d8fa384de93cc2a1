"""The restriction of a set of subsets to one support, which is convex."""

from collections.abc import Callable
from typing import Any

import jax

from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.numerics import where
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax.sets._points import flatten
from ipbc_jax.sets._polyhedral import FlatPolyhedron, PolyhedralSet


class Restriction(PolyhedralSet):
    """The points whose entries at `indices` lie in `polyhedron`, with all others zero."""

    indices: jax.Array
    polyhedron: FlatPolyhedron
    is_empty: jax.Array
    _may_have_rays: bool = static(default=True)

    _scaling_range = 0.25

    def _flat(self, like: Any) -> FlatPolyhedron:
        return self.polyhedron

    def _coordinates(self, x: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
        vector, restore = flatten(x)
        return take(vector, self.indices), lambda y: restore(spread(self.indices, y, vector.size))

    def _is_empty(self, like: Any) -> jax.Array:
        return self.is_empty

    def _tangent(self, x: Any, direction: Any) -> Any:
        vector, restore = self._coordinates(direction)
        is_free = self.polyhedron.lower < self.polyhedron.upper
        along = self.polyhedron.tangent(where(is_free, vector, 0.0), is_free)
        return restore(where(is_free, along, 0.0))
