"""Phases."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.complex_parts import Parts, is_parts
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._phases import by_magnitudes, on_parts
from ipbc_jax.sets._points import as_point


class UnitModulus(Set):
    """The complex x whose entries all have magnitude 1. Zero projects onto 1.

    A solver makes a real x0 complex.

    >>> print(UnitModulus().project([3 + 4j, 0]))
    [0.6+0.8j 1. +0.j ]
    """

    _described = "whole"
    _may_have_rays = False
    _numbers = "complex"

    @on_parts
    def project(self, x: Any) -> Any:
        def unit(sizes: jax.Array) -> jax.Array:
            return jnp.where(
                jnp.isnan(sizes), sizes, jnp.where(sizes < 0, -1, jnp.ones_like(sizes))
            )

        return by_magnitudes(lambda sizes: jax.tree.map(unit, sizes), as_point(x))

    def _tangent(self, x: Any, direction: Any) -> Any:
        def along_circle(z: Parts, change: Parts) -> Parts:
            angular = z.real * change.imag - z.imag * change.real
            return Parts(-angular * z.imag, angular * z.real)

        return jax.tree.map(along_circle, x, direction, is_leaf=is_parts)

    def _constraints(self, x: Any) -> ConstraintValues:
        squares = [z.real**2 + z.imag**2 for z in jax.tree.leaves(x, is_parts)]
        return ConstraintValues.joined(
            [ConstraintValues.between(each, 1.0, 1.0) for each in squares], squares[0].dtype
        )
