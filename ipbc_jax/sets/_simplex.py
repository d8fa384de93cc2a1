"""Non-negative entries with a fixed sum."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_nonnegative
from ipbc_jax._linalg.knapsack import project_on_simplex
from ipbc_jax.sets._points import flatten, scalar
from ipbc_jax.sets._polyhedral import FlatPolyhedron, PolyhedralSet
from ipbc_jax.sets._sampling import draw, to_log_spread


class Simplex(PolyhedralSet):
    """The simplex {x : x >= 0, sum(x) = total}.

    Attributes:
        total: The sum of the entries.

    Raises:
        ValueError: If `total` is negative or not finite.

    >>> print(Simplex().project([1.0, 0.5, -1.0]))
    [0.75 0.25 0.  ]
    """

    total: Any = 1.0

    _may_have_rays = False

    def __post_init__(self) -> None:
        self._set(total=as_nonnegative(self.total, "total"))

    def _flat(self, like: Any) -> FlatPolyhedron:
        vector, _ = flatten(like)
        size, dtype = vector.size, vector.dtype
        lower, upper = jnp.zeros(size, dtype), jnp.full(size, jnp.inf, dtype)
        A, b = jnp.ones((1, size), dtype), scalar(self.total, "total", dtype)[None]
        return FlatPolyhedron(lower, upper, A, b, num_equalities=1, is_simplex=True)

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        return restore(project_on_simplex(vector, scalar(self.total, "total", vector.dtype)))

    def _sample(self, key: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        (kind,), (position, role) = draw(key, vector, 1, 2)
        uniform = -jnp.log(position)
        log_spread = jnp.where((role < 0.1) & (role < jnp.max(role)), 0.0, to_log_spread(position))
        vertex = (role == jnp.max(role)).astype(vector.dtype)
        shares = jnp.where(kind < 0.3, uniform, jnp.where(kind < 0.85, log_spread, vertex))
        return restore(scalar(self.total, "total", vector.dtype) * (shares / jnp.sum(shares)))

    def _is_empty(self, like: Any) -> jax.Array:
        return ~(jnp.isfinite(self.total) & (self.total >= 0))
