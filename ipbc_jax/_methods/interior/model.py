"""The programme near one point, in units where everything is of order one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.batching import images_of_axes
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._linalg.numerics import where
from ipbc_jax._problem.program import Point, Program
from ipbc_jax._problem.smoothing import Rounding


class Scales(NamedTuple):
    """The unit of each variable, then of each row; and that of the cost."""

    units: jax.Array
    cost: jax.Array


class Model(NamedTuple):
    """The cost's gradient, the rows' Jacobian and the Lagrangian's Hessian."""

    g: jax.Array
    J: jax.Array
    H: jax.Array

    def times(self, step: jax.Array) -> jax.Array:
        """What a step does to the variables and the rows."""
        return jnp.concatenate([step, self.J @ step])

    def transposed(self, multipliers: jax.Array) -> jax.Array:
        return multipliers[: self.g.size] + multipliers[self.g.size :] @ self.J


def modelled(
    program: Program,
    near: Point,
    roundings: Sequence[Rounding] | None,
    scales: Scales,
    multipliers: jax.Array,
) -> tuple[Point, Model]:
    """Where the objective is undefined it is left out, so that steps seek the constraints alone."""
    across, down = jnp.split(scales.units, [program.size])
    across = where(program.is_free, across, 0.0)

    def lagrangian(v: jax.Array) -> tuple[jax.Array, Any]:
        cost = program.at(where(near.is_defined, v, lax.stop_gradient(v)), roundings).cost
        at = program.at(v, roundings)
        return cost / scales.cost + jnp.sum(multipliers[v.size :] / down * at.rows), at

    def slope_and_rows(v: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Point]:
        slope, at = jax.grad(lagrangian, has_aux=True)(v)
        return (slope * across, at.rows / down), at

    (slope, _), change, at = jax.linearize(slope_and_rows, near.v, has_aux=True)
    H, J = images_of_axes(lambda step: change(varying_like(step * across, lambda: near.v)), near.v)
    H, J = (where(jnp.isfinite(each), each, 0.0) for each in (H, J.T))
    return at, Model(where(program.is_free, slope, 0.0) - multipliers[program.size :] @ J, J, H)
