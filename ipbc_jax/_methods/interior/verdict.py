"""When a run is over, why, and when it starts again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._methods.interior.residual import Errors
from ipbc_jax._methods.interior.walk import Walk
from ipbc_jax._problem.program import Point
from ipbc_jax._problem.smoothing import Rounding
from ipbc_jax._status import Status, first_of

_PATIENCE = 25  # steps that gain nothing
_MOST_RESTARTS = 2


class Memory(NamedTuple):
    walk: Walk
    roundings: list[Rounding]
    errors: Errors
    first: Walk
    given: Point
    began_feasible: jax.Array
    restarts: jax.Array


def judged(memory: Memory, residual: jax.Array, tol: jax.Array) -> tuple[Memory, Status, jax.Array]:
    """The verdict so far. A run that went astray starts again, more cautiously."""
    walk, given = memory.walk, memory.given
    at, info = walk.at, jnp.finfo(tol.dtype)
    is_stuck, is_blocked = walk.idle_steps >= _PATIENCE, walk.course.refusals >= 4
    is_feasible = memory.errors.violation <= tol
    at_pole = is_stuck & at.is_defined & (at.least_g < info.eps**0.5 * memory.first.at.least_g)
    ran_off = (
        at_pole
        | (jnp.max(jnp.abs(at.v)) > info.max**0.4)
        | (at.is_defined & (-at.cost > info.max**0.6))
    )
    fell = (
        (residual < tol)
        & memory.began_feasible
        & (at.cost - given.cost > (10 * tol + walk.noise) * walk.scales.cost)
    )
    is_astray = fell | (ran_off & ~is_feasible) | (is_blocked & memory.began_feasible)
    # The objective may have led x away from the constraints, so they get a try with little of it.
    is_doubted = (is_blocked | (~is_feasible & (walk.steps_on_course > 100))) & (
        memory.restarts == 0
    )
    retries = is_doubted | (is_astray & (memory.restarts < _MOST_RESTARTS))
    is_undefined = ~at.is_defined & is_feasible & (walk.course.gap < tol)
    status = first_of(
        (retries, Status.RUNNING),
        (is_undefined & (at.least_g <= 0), Status.NONPOSITIVE_DENOMINATOR),
        (is_undefined, Status.NONFINITE_OBJECTIVE),
        (ran_off & (memory.errors.violation < tol**0.25), Status.UNBOUNDED),
        ((is_blocked | ran_off) & ~memory.began_feasible, Status.INFEASIBLE),
        (is_astray | (is_stuck & (walk.course.refusals == 0)), Status.STALLED),
    )
    restarts = memory.restarts + retries.astype(jnp.int32)
    walk = select(retries, memory.first.with_caution(1e-3 ** restarts.astype(tol.dtype)), walk)
    return (
        memory._replace(walk=walk, restarts=restarts),
        status,
        where(retries | fell, jnp.inf, residual),
    )
