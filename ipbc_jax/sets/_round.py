"""Balls and spheres."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_nonnegative
from ipbc_jax._linalg.numerics import all_finite, divide
from ipbc_jax._linalg.vectors import polar, unit
from ipbc_jax.sets._base import Rows, Set
from ipbc_jax.sets._points import as_parameter, as_point, flatten, scalar, spread_flat
from ipbc_jax.sets._sampling import draw, to_log_spread, to_normal


def without_radial_part(x: Any, direction: Any) -> Any:
    """The part of `direction` that is orthogonal to `x`."""
    normal = unit(flatten(x)[0])
    vector, restore = flatten(direction)
    return restore(vector - jnp.sum(normal * vector) * normal)


class Sphere(Set):
    """The sphere {x : ||x|| = radius}. Zero projects onto the first axis.

    >>> print(Sphere().project([3, 4]))
    [0.6 0.8]
    """

    radius: Any = 1.0

    _described = "whole"

    def __post_init__(self) -> None:
        self._set(radius=as_nonnegative(self.radius, "radius", strict=True))

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        return restore(scalar(self.radius, "radius", vector.dtype) * unit(vector))

    def _is_empty(self, like: Any) -> jax.Array:
        return ~(jnp.isfinite(self.radius) & (self.radius > 0))

    def _tangent(self, x: Any, direction: Any) -> Any:
        return without_radial_part(x, direction)

    def _rows(self, x: Any) -> Rows:
        return Rows.between(jnp.sum((flatten(x)[0] / self.radius) ** 2), 1.0, 1.0)


class Ball(Set):
    """The ball {x : ||x - center|| <= radius}.

    >>> print(Ball(radius=2, center=[1, 0]).project([5, 0]))
    [3. 0.]
    """

    radius: Any = 1.0
    center: Any = 0.0

    _described = "whole"

    def __post_init__(self) -> None:
        self._set(
            radius=as_nonnegative(self.radius, "radius"), center=as_parameter(self.center, "center")
        )

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        radius, center = self._laid_out(x)
        distance, direction = polar(vector - center)
        return restore(jnp.where(distance < radius, vector, center + radius * direction))

    def _laid_out(self, x: Any) -> tuple[jax.Array, jax.Array]:
        center = spread_flat(self.center, as_point(x), "center")
        return scalar(self.radius, "radius", center.dtype), center

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        (radius, center), restore = self._laid_out(x), flatten(x)[1]
        room = jnp.where(radius > 0, jnp.inf, 0.0).astype(center.dtype)
        return restore(center - room), restore(center + room)

    def _rows(self, x: Any) -> Rows:
        radius, center = self._laid_out(x)
        return Rows.between(jnp.sum(divide(flatten(x)[0] - center, radius) ** 2), -jnp.inf, 1.0)

    def _sample(self, key: jax.Array, like: Any) -> Any:
        radius, center = self._laid_out(like)
        (kind, depth), (direction,) = draw(key, center, 2, 1)
        inside = jnp.where(kind < 0.5, depth ** (1 / center.size), to_log_spread(depth))
        distance = radius * jnp.where(kind < 0.75, inside, 1.0)
        return flatten(like)[1](center + distance * unit(to_normal(direction)))

    def _is_empty(self, like: Any) -> jax.Array:
        return ~(all_finite(self) & (self.radius >= 0))
