"""Backtracking on the penalty-barrier function, with a second-order correction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import length, where
from ipbc_jax._methods.interior.barrier import Barrier
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Model, Sides
from ipbc_jax._methods.interior.system import System
from ipbc_jax._problem.program import Point, Program


class Trial(NamedTuple):
    """The last point tried, at t p + t^2 q."""

    at: Point
    t: jax.Array
    q: jax.Array
    is_accepted: jax.Array
    count: jax.Array


def inside(program: Program, v: jax.Array, kept: jax.Array | float) -> tuple[jax.Array, jax.Array]:
    """Limits that keep this share of v's distance from its bounds, and never round onto one."""
    info = jnp.finfo(v.dtype)

    def margin(bound: jax.Array) -> jax.Array:
        least = kept * jnp.abs(v - bound) + info.eps * jnp.abs(bound) + info.tiny / info.eps
        return where(jnp.isfinite(bound) & program.is_free, least, 0.0)

    lower, upper = program.lower[: v.size], program.upper[: v.size]
    return lower + margin(lower), upper - margin(upper)


def line_search(
    program: Program,
    evaluate: Callable[[jax.Array], Point],
    model: Model,
    system: System,
    barrier: Barrier,
    at: Point,
    p: jax.Array,
    slope: jax.Array,
    noise: jax.Array,
    is_needed: jax.Array,
) -> Trial:
    """Armijo's rule, given the rate at which the merit falls along p, and its rounding.

    If the whole step fails, q takes back what the constraints' curvature added to them there.
    """
    size, scales = p.size, model.scales
    low, high = inside(program, at.v, CONSTANTS.to_boundary / 5)
    rows = jnp.concatenate([scales.values[size:], scales.switches])
    D, linear = jnp.concatenate([(system.D[0] + system.D[1])[size:], system.D_z]), model.J @ p

    def attempt(last: Trial) -> Trial:
        t = where(last.count < 2, 1.0, last.t * where(last.t > 0.3, 0.5, 0.25).astype(p.dtype))
        q = where(t * length(last.q) <= length(p), last.q, 0.0)
        trial = evaluate(jnp.clip(at.v + scales.values[:size] * t * (p + t * q), low, high))
        rise = where(at.is_defined, where(trial.is_defined, trial.cost - at.cost, jnp.inf), 0.0)
        rise /= scales.cost
        rise += barrier.rise(model.sides, Sides.at(program, trial.values, scales.values))
        error = (trial.outputs - at.outputs) / rows - linear
        correction = system.step((D * where(jnp.isfinite(error), error, 0.0)) @ model.J)
        is_accepted = rise <= noise - CONSTANTS.armijo * t * slope
        return Trial(trial, t, where(last.count == 0, correction, last.q), is_accepted, last.count + 1)

    def keep_going(last: Trial) -> jax.Array:
        return is_needed & ~last.is_accepted & (last.t > CONSTANTS.shortest_step)

    start = Trial(at, jnp.ones_like(slope), jnp.zeros_like(p), jnp.asarray(False), jnp.int32(0))
    return while_loop(keep_going, attempt, start)
