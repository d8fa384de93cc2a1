"""The scales of the epigraph form, in which each of several ratios must reach a level."""

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._problem.program import Point, Program


def saturated(program: Program, v: jax.Array, cost: jax.Array) -> Program:
    """With the knee of `slacks_above` for this level and scale of the cost, unless both are 0."""
    slack = jnp.maximum(CONSTANTS.knee * jnp.abs(v[-1]), cost)
    return program.with_knee(where(slack > 0, slack, program.knee))


def of_worst(program: Program, at: Point, changes: jax.Array) -> jax.Array:
    """The least change in a ratio near the level, which stands for that in the objective."""
    is_level = program.is_level[program.size :]
    least = jnp.min(where(is_level, at.constraints, jnp.inf))
    is_near = is_level & (at.constraints <= jnp.maximum(program.knee, least))
    return jnp.min(where(is_near, changes, jnp.inf))
