"""The first evaluation, and the first interior point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, irregular, where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.line_search import inside
from ipbc_jax._methods.interior.model import Floors, Iterate, Model, Sides, distances
from ipbc_jax._methods.interior.schedule import Schedule
from ipbc_jax._problem.program import Point, Program


class Start(NamedTuple):
    """What the first evaluation found."""

    value: jax.Array
    least_g: jax.Array
    is_feasible: jax.Array  # to within tol
    violation: jax.Array


def given_iterate(program: Program) -> Iterate:
    """The start within its bounds, with no multipliers and nothing held."""
    size, pieces = program.size, program.functions.exact_pieces()
    v = jnp.clip(program.start, program.lower[:size], program.upper[:size])
    y = jnp.zeros((2, program.lower.size), v.dtype)
    return Iterate(v, y, pieces.slope, pieces.has_slope, pieces.is_tied, y > 0)


def balancing_multipliers(program: Program, at: Point) -> jax.Array:
    """Multipliers that scale each constraint like the objective, so that the Hessian shows each."""
    return divide(where(at.magnitude > 0, at.magnitude, 1.0), distances(program, at.constraints))


def first_interior(
    program: Program, model: Model, at: Point, tightening: jax.Array
) -> tuple[Iterate, Schedule, Floors]:
    """A little off the bounds and off any saddle. A smaller `tightening` keeps nearer to x0."""
    size, given = program.size, given_iterate(program)
    lower, upper = program.lower[:size], program.upper[:size]
    lengths = where(at.v == 0, model.scales.values[:size] / size**0.5, jnp.abs(at.v))
    room = jnp.minimum(lengths, upper - lower)
    v = at.v + CONSTANTS.perturbation * room * irregular(size, at.v.dtype)
    push = CONSTANTS.bound_push * jnp.sqrt(tightening) * room
    v = jnp.clip(jnp.clip(v, lower + push, upper - push), *inside(program, at.v, 0.0))

    schedule = Schedule.first(tightening, given.y, model.scales, model.violation)
    sides = Sides.at(program, jnp.concatenate([v, at.constraints]), model.scales.values)
    slacks = jnp.maximum(-sides.h, CONSTANTS.least_first_slack)
    y = model.unscaled(where(sides.is_inequality, schedule.mu(model) / slacks, 0.0))
    floors = Floors.none(program)._replace(
        peaks=lengths, extents=where(at.v == 0, lengths, 0.0), cost=tightening + jnp.inf
    )
    return given._replace(v=v, y=y), schedule, floors
