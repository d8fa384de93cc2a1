"""Balls and spheres."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.complex_parts import is_parts, joined, split_like
from ipbc_jax._jax.inputs import as_count, as_nonnegative
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.numerics import all_finite, divide
from ipbc_jax._linalg.vectors import polar, unit
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._phases import on_parts
from ipbc_jax.sets._points import as_parameter, as_point, flatten, scalar, spread
from ipbc_jax.sets._sampling import draw, to_log_spread, to_normal

_MAX_RANK = 64  # of an array in NumPy


def without_radial_part(x: Any, direction: Any) -> Any:
    """The part of `direction` that is orthogonal to `x`."""
    normal = unit(flatten(x)[0])
    vector, restore = flatten(direction)
    return restore(vector - jnp.sum(normal * vector) * normal)


class Sphere(Set):
    """The sphere {x : ||x|| = radius}. Zero projects onto the first axis.

    Attributes:
        radius: One number.

    Raises:
        ValueError: If `radius` is not positive and finite.

    >>> print(Sphere().project([3, 4]))
    [0.6 0.8]
    """

    radius: Any = 1.0

    _described = "whole"
    _may_have_rays = False
    _numbers = "either"

    def __post_init__(self) -> None:
        self._set(radius=as_nonnegative(self.radius, "radius", strict=True))

    @on_parts
    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        return restore(scalar(self.radius, "radius", vector.dtype) * unit(vector))

    def _is_empty(self, like: Any) -> jax.Array:
        return ~(jnp.isfinite(self.radius) & (self.radius > 0))

    def _tangent(self, x: Any, direction: Any) -> Any:
        return without_radial_part(x, direction)

    def _constraints(self, x: Any) -> ConstraintValues:
        return ConstraintValues.between(jnp.sum((flatten(x)[0] / self.radius) ** 2), 1.0, 1.0)


def _as_axis(axis: Any) -> int | tuple[int, ...]:
    """One axis, or a tuple of distinct ones."""
    if not isinstance(axis, tuple | list):
        return as_count(axis, "axis", minimum=-_MAX_RANK)
    axes = tuple(as_count(each, "axis", minimum=-_MAX_RANK) for each in axis)
    if not axes:
        raise ValueError("axis is empty. Name at least one axis, or pass None for a single ball.")
    if len(set(axes)) < len(axes):
        raise ValueError(f"axis={axes} repeats an axis. Name each one once.")
    return axes


def _axes_of(axis: int | tuple[int, ...], shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes, counted from the front of an array of this shape."""
    axes, rank = axis if isinstance(axis, tuple) else (axis,), len(shape)
    if not all(-rank <= each < rank for each in axes):
        raise ValueError(f"axis={axis} is out of range for x of shape {shape}.")
    if len({each % rank for each in axes}) < len(axes):
        raise ValueError(f"axis={axis} repeats an axis of x of shape {shape}. Name each one once.")
    return tuple(sorted(each % rank for each in axes))


class Ball(Set):
    """The ball {x : ||x - center|| <= radius}.

    Attributes:
        radius: A number. With an axis, it may be an array with an entry for each ball.
        center: A number, an array that broadcasts to x, or a pytree that matches x.
        axis: Take the Euclidean norm over this axis of each array, or over a tuple of axes. So
            `axis=1` gives each row of a matrix a ball of its own, and `axis=(1, 2)` bounds the
            Frobenius norm of each matrix in a stack.

    Raises:
        ValueError: If `radius` is negative, a number is not finite, or an axis is repeated.

    >>> print(Ball(radius=2, center=[1, 0]).project([5, 0]))
    [3. 0.]
    >>> Ball(radius=[1, 5], axis=1).project([[3, 4], [3, 4]]).round(4).tolist()
    [[0.6, 0.8], [3.0, 4.0]]
    """

    radius: Any = 1.0
    center: Any = 0.0
    axis: int | tuple[int, ...] | None = static(default=None)

    _described = "whole"
    _numbers = "either"

    def __post_init__(self) -> None:
        center = as_parameter(self.center, "center", allow_complex=True)
        self._set(radius=as_nonnegative(self.radius, "radius"), center=center)
        if self.axis is not None:
            self._set(axis=_as_axis(self.axis))

    @on_parts
    def project(self, x: Any) -> Any:
        def nearest(vector: jax.Array, center: jax.Array, radius: jax.Array) -> jax.Array:
            distance, direction = polar(vector - center)
            return jnp.where(distance < radius, vector, center + radius * direction)

        return self._in_each(nearest, x)

    def _center_for(self, x: Any) -> Any:
        return split_like(x, spread(self.center, joined(x), "center"), "center")

    def _in_each(self, function: Callable[..., jax.Array], x: Any) -> Any:
        """`function(vector, center, radius)` for every ball, laid out like x."""
        x = as_point(x)
        if self.axis is None:
            (vector, restore), center = flatten(x), flatten(self._center_for(x))[0]
            return restore(function(vector, center, scalar(self.radius, "radius", vector.dtype)))

        axis = self.axis

        def in_array(node: Any, center: Any) -> Any:
            parts, structure = jax.tree.flatten(node)
            axes = _axes_of(axis, parts[0].shape)
            last = tuple(range(-len(axes), 0))
            moved = [jnp.moveaxis(part, axes, last) for part in (*parts, *jax.tree.leaves(center))]
            shape, balls = moved[0].shape, moved[0].shape[: -len(axes)]
            vectors, centers = (
                jnp.concatenate([jax.lax.collapse(part, len(balls)) for part in each], -1)
                for each in (moved[: len(parts)], moved[len(parts) :])
            )
            found = jnp.vectorize(function, signature="(n),(n),()->(n)")(
                vectors, centers, self._radii(balls, vectors.dtype)
            )
            return jax.tree.unflatten(
                structure,
                [
                    jnp.moveaxis(v.reshape(shape), last, axes)
                    for v in jnp.split(found, len(parts), -1)
                ],
            )

        return jax.tree.map(in_array, x, self._center_for(x), is_leaf=is_parts)

    def _radii(self, shape: tuple[int, ...], dtype: Any) -> jax.Array:
        try:
            return jnp.broadcast_to(jnp.asarray(self.radius, dtype), shape)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"radius has shape {np.shape(self.radius)}, but the balls along axis {self.axis} "
                f"have shape {shape}. Pass one number, or one for each ball."
            ) from error

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        def edge(side: float) -> Any:
            return self._in_each(lambda _, center, r: jnp.where(r > 0, side * jnp.inf, center), x)

        return edge(-1), edge(1)

    def _constraints(self, x: Any) -> ConstraintValues:
        shares = self._in_each(lambda vector, center, r: divide(vector - center, r) ** 2, x)
        sums: list[Any] = [
            sum(jnp.sum(part, self.axis) for part in jax.tree.leaves(node))
            for node in ([shares] if self.axis is None else jax.tree.leaves(shares, is_parts))
        ]
        return ConstraintValues.joined(
            [ConstraintValues.between(each, -jnp.inf, 1.0) for each in sums], sums[0].dtype
        )

    def _sample(self, key: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        (kind, depth), (direction,) = draw(key, vector, 2, 1)

        def point(direction: jax.Array, center: jax.Array, radius: jax.Array) -> jax.Array:
            inside = jnp.where(kind < 0.5, depth ** (1 / center.size), to_log_spread(depth))
            return center + radius * jnp.where(kind < 0.75, inside, 1.0) * unit(direction)

        return self._in_each(point, restore(to_normal(direction)))

    def _is_empty(self, like: Any) -> jax.Array:
        return ~(all_finite(self) & jnp.all(jnp.asarray(self.radius) >= 0))
