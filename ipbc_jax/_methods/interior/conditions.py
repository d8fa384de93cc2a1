"""The optimality conditions that hold at the end, as a fixed point to differentiate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._methods.base import FixedPoint
from ipbc_jax._methods.interior.model import Scales
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.program import Program
from ipbc_jax._problem.smoothing import Rounding


class Conditions(NamedTuple):
    """Those of Karush, Kuhn and Tucker, on the sides that bind and in the units of `scales`."""

    is_used: jax.Array
    holds: jax.Array
    v: jax.Array
    multipliers: jax.Array
    is_binding: jax.Array
    scales: Scales
    roundings: list[Rounding]

    def fixed_point(self, problem: Problem, x: Any) -> FixedPoint:
        program = Program(problem, x)
        size, units = program.size, self.scales.units
        multipliers = jnp.where(self.is_binding, self.multipliers, 0.0)
        # Of many rows, only so many can bind independently.
        rows = size + lax.top_k(jnp.abs(multipliers[size:]), min(units.size - size, 2 * size))[1]

        def excess(values: jax.Array, multipliers: jax.Array) -> jax.Array:
            bounds = jnp.where(multipliers > 0, program.upper, program.lower)
            return jnp.where(self.is_binding & jnp.isfinite(bounds), values - bounds, 0.0) / units

        def lagrangian(scaled: jax.Array, prices: jax.Array) -> tuple[jax.Array, jax.Array]:
            at = program.at(scaled * units[:size], self.roundings)
            charge = prices[size:] @ excess(at.values, multipliers)[size:]
            return at.cost / self.scales.cost + charge, at.values

        def step_and_value(unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
            prices = multipliers.at[rows].set(unknowns[size:], unique_indices=True)
            (level, values), slope = jax.value_and_grad(lagrangian, has_aux=True)(
                unknowns[:size], prices
            )
            pushes = multipliers.at[:size].set(-lax.stop_gradient(slope))
            gaps = excess(values, pushes)
            misses = jnp.where(self.is_binding, gaps, jnp.concatenate([slope, prices[size:]]))
            value = -problem._sign * self.scales.cost * (level + pushes[:size] @ gaps[:size])
            return unknowns - jnp.concatenate([misses[:size], misses[rows]]), value

        unknowns = jnp.concatenate([self.v / units[:size], multipliers[rows]])
        return FixedPoint(
            unknowns, step_and_value, lambda found: program.x_of(found[:size] * units[:size]), True
        )
