"""A step on the penalty-barrier function: backtracking, with a second-order correction."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import reduce_together, select, where
from ipbc_jax._linalg.smooth import Hinge
from ipbc_jax._methods.interior.barrier import Barrier
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Iterate, Model, Sides, net
from ipbc_jax._methods.interior.system import Direction, System
from ipbc_jax._problem.program import Point, Program


class Moved(NamedTuple):
    """Where a step led. `y` is scaled. The step was `t` times the `longest` share of Newton's."""

    iterate: Iterate
    value: jax.Array
    y: jax.Array
    longest: jax.Array
    t: jax.Array
    has_failed: jax.Array  # whether a direction that must lead downhill did not
    noise: jax.Array  # in the merit function


class Trial(NamedTuple):
    """The last point tried, at t p + t^2 q."""

    at: Point
    t: jax.Array
    q: jax.Array
    is_accepted: jax.Array
    tries: jax.Array


def inside(program: Program, v: jax.Array, kept: jax.Array | float) -> tuple[jax.Array, jax.Array]:
    """Limits that keep this share of v's distance from its bounds, and never round onto one."""
    info = jnp.finfo(v.dtype)

    def margin(bound: jax.Array) -> jax.Array:
        least = kept * jnp.abs(v - bound) + info.eps * jnp.abs(bound) + info.tiny / info.eps
        return where(jnp.isfinite(bound) & program.is_free, least, 0.0)

    lower, upper = program.lower[: v.size], program.upper[: v.size]
    return lower + margin(lower), upper - margin(upper)


def barrier_step(
    program: Program,
    evaluate: Callable[[jax.Array], Point],
    model: Model,
    at: Point,
    old: Iterate,
    gap: jax.Array,
    barrier: Barrier,
    hinge: Hinge,
    system: System,
    step: Direction,
    is_needed: jax.Array,
) -> Moved:
    """x moves as far as the merit function allows, and the multipliers by Newton's whole step."""
    y, size = model.scaled(old.y), program.size
    longest = barrier.longest_step(model.sides, step.change, jnp.maximum(y, step.y))
    p, noise = longest * step.p, model.noise + 4 * jnp.abs(net(y)[size:]) @ model.rounding[size:]
    # Beside a bound, the slope of the barrier holds for no distance at all.
    slope = jnp.minimum(longest * step.decrement, gap + jnp.abs(model.g @ p))
    trial = _line_search(program, evaluate, model, system, barrier, at, p, slope, noise, is_needed)
    v, values, value = select(
        trial.is_accepted,
        (trial.at.v, trial.at.values, trial.at.value),
        (at.v, at.values, at.value),
    )
    new_y = barrier.safeguarded(Sides.at(program, values, model.scales.values), step.y, y)
    new_y = where(jnp.isfinite(new_y), new_y, y)
    slopes = hinge.slope + hinge.curvature(at.switches.slope) * step.change_z
    # With the smoothed function's own slopes, the next direction surely leads downhill.
    has_slope = (model.weights > 0) & trial.is_accepted
    iterate = old._replace(
        v=v, y=model.unscaled(new_y), slope=jnp.clip(slopes, 0.0, 1.0), has_slope=has_slope
    )
    has_failed = ~trial.is_accepted & ~jnp.any(old.has_slope)
    t = where(trial.is_accepted, trial.t, 0.0)
    return Moved(iterate, value, new_y, longest, t, has_failed, noise)


def _line_search(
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
    output_scales = jnp.concatenate([scales.values[size:], scales.switches])
    D, linear = jnp.concatenate([(system.D[0] + system.D[1])[size:], system.D_z]), model.J @ p

    def attempt(last: Trial) -> Trial:
        t = where(last.tries < 2, 1.0, last.t * where(last.t > 0.3, 0.5, 0.25).astype(p.dtype))
        correction, whole = reduce_together((last.q**2, p**2))
        q = where(t**2 * correction <= whole, last.q, 0.0)
        trial = evaluate(jnp.clip(at.v + scales.values[:size] * t * (p + t * q), low, high))
        rise = where(at.is_defined, where(trial.is_defined, trial.cost - at.cost, jnp.inf), 0.0)
        rise /= scales.cost
        rise += barrier.rise(model.sides, Sides.at(program, trial.values, scales.values))
        error = (trial.outputs - at.outputs) / output_scales - linear
        correction = system.step((D * where(jnp.isfinite(error), error, 0.0)) @ model.J)
        is_accepted = rise <= noise - CONSTANTS.armijo * t * slope
        return Trial(
            trial, t, where(last.tries == 0, correction, last.q), is_accepted, last.tries + 1
        )

    def keep_going(last: Trial) -> jax.Array:
        return is_needed & ~last.is_accepted & (last.t > CONSTANTS.shortest_step)

    start = Trial(at, jnp.ones_like(slope), jnp.zeros_like(p), jnp.asarray(False), jnp.int32(0))
    return while_loop(keep_going, attempt, start)
