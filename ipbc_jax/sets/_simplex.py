"""Non-negative entries with a fixed sum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.inputs import as_nonnegative
from ipbc_jax._linalg.numerics import divide
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._points import flatten, scalar, spread
from ipbc_jax.sets._sampling import draw, to_log_spread


def project_on_simplex(vector: jax.Array, total: jax.Array) -> jax.Array:
    """max(vector - level, 0), at the level that gives this total."""
    # Shifting changes nothing exactly, and keeps the total from being lost beside large entries.
    shifted = vector - lax.stop_gradient(jnp.max(vector))
    ranked = -jnp.sort(-lax.stop_gradient(shifted))
    counts = jnp.arange(1, vector.size + 1, dtype=vector.dtype)
    dropped = (shifted <= jnp.max((jnp.cumsum(ranked) - total) / counts)) & (shifted < 0)

    def level(kept: jax.Array) -> jax.Array:
        excess = jnp.sum(jnp.where(dropped, 0.0, kept)) - total
        return jnp.where(dropped, 0.0, kept - excess / jnp.sum(~dropped, dtype=vector.dtype))

    # The second pass removes the first one's rounding, which adds up over a long support.
    point = level(level(shifted))
    return jnp.where(point < 0, 0.0, point)


class Simplex(Set):
    """The simplex {x : x >= 0, sum(x) = total}.

    Attributes:
        total: The sum of the entries.

    Raises:
        ValueError: If `total` is negative or not finite.

    >>> print(Simplex().project([1.0, 0.5, -1.0]))
    [0.75 0.25 0.  ]
    """

    total: Any = 1.0

    _described = "whole"

    def __post_init__(self) -> None:
        self._set(total=as_nonnegative(self.total, "total"))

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

    def _tangent(self, x: Any, direction: Any) -> Any:
        vector, restore = flatten(direction)
        return restore(vector - jnp.mean(vector))

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return spread(0.0, x, "lower"), spread(jnp.inf, x, "upper")

    def _constraints(self, x: Any) -> ConstraintValues:
        return ConstraintValues.between(jnp.sum(flatten(x)[0]), self.total, self.total)

    def _mend(self, x: Any, units: Any) -> Any:
        vector, restore = flatten(x)
        return restore(self.total * divide(vector, jnp.sum(vector), 1 / vector.size))
