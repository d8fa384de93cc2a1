"""Newton's step on the merit function, and the search along it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.cholesky import factorize, solve_factorized, weighted_gram
from ipbc_jax._linalg.numerics import all_finite, divide, length, select, where
from ipbc_jax._methods.interior.barrier import Barrier, Sides, both_sides, net
from ipbc_jax._methods.interior.model import Model, Scales
from ipbc_jax._methods.interior.walk import Walk, rescaling
from ipbc_jax._problem.program import Point, Program
from ipbc_jax._problem.smoothing import Rounding

_LEAST_SHARE = 1e-15


class Direction(NamedTuple):
    step: jax.Array
    duals: jax.Array
    decrement: jax.Array  # the merit's rate of fall along the step
    damping: jax.Array
    factor: jax.Array
    stiffness: jax.Array


def stepped(
    program: Program,
    walk: Walk,
    roundings: list[Rounding],
    model: Model,
    violation: jax.Array,
    tol: jax.Array,
) -> Walk:
    """The walk after one step, with the barrier tightened if little was left to gain."""
    sides, eps = walk.sides(program), float(jnp.finfo(tol.dtype).eps)
    barrier, mu, gap = walk.barrier(sides), walk.course.mu(sides), walk.course.gap
    # Without some damping, the barrier would push x along any ray that the cost ignores.
    damping = jnp.maximum(walk.damping, jnp.maximum(10 * mu, eps**0.9))
    direction = _newton_direction(model, sides, barrier, walk.duals, damping, program.is_free)
    at, share, longest = _line_search(program, walk, roundings, model, barrier, direction)

    # On a kink, the decrement understates what is left to gain.
    is_idle = (direction.decrement <= walk.noise / (300 if roundings else 1)) | (share == 0)
    is_settled = (
        (direction.decrement <= gap * (0.03 if roundings else 3))
        & (longest * share > 0.3)
        & (direction.damping <= (1 + jnp.max(jnp.abs(walk.anchors))))
    )
    is_centred = is_idle | is_settled
    walk = walk._replace(at=at)
    walk = walk._replace(
        duals=barrier.trusted(walk.sides(program), direction.duals, walk.duals),
        damping=where(
            share == 1,
            jnp.maximum(damping / 10, direction.damping / 100),
            direction.damping * where(share > 0.2, 1.0, 10.0),
        ),
        steps_on_course=where(is_centred, 0, walk.steps_on_course + 1),
    )
    ratio = rescaling(program, walk, model)
    follows = jnp.pad(~program.may_cross_zero, (0, at.rows.size))
    # The merit function is stated in the units of the rows and the cost, so those change only
    # when they must.
    is_fresh = (
        is_centred
        | (ratio.cost > 10)
        | (jnp.max(where(follows, 1.0, ratio.units)) > 10)
        | (ratio.cost < 0.05)
    )
    price = jnp.max(jnp.abs(net(walk.duals)[program.size :]), initial=0.0)
    tighter = walk.course.tightened(violation, price, tol, bool(roundings)), walk.duals
    course, anchors = select(is_centred, tighter, (walk.course, walk.anchors))
    # While the cost's unit is still falling, rounding is smaller than it seems.
    idle_steps = where(is_idle & (ratio.cost > 0.3), walk.idle_steps + 1, 0)
    walk = walk._replace(course=course, anchors=anchors, is_fresh=is_fresh, idle_steps=idle_steps)
    return walk.rescaled(
        Scales(where(follows | is_fresh, ratio.units, 1.0), where(is_fresh, ratio.cost, 1.0))
    )


def _newton_direction(
    model: Model,
    sides: Sides,
    barrier: Barrier,
    duals: jax.Array,
    damping: jax.Array,
    is_free: jax.Array,
) -> Direction:
    """With the least damping, from the given one up, at which the step leads downhill."""
    eps, size = float(jnp.finfo(damping.dtype).eps), is_free.size
    prices, stiffness = barrier.slacks_and_prices(sides)[1], barrier.stiffness(sides, duals)
    own, rows = jnp.split(stiffness[0] + stiffness[1], [size])
    matrix = model.H + weighted_gram(model.J, rows)
    own = where(is_free, own + 4 * eps * jnp.abs(jnp.diag(matrix)), 1.0)
    weights = _damping_weights(model, sides)

    def attempt(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Where little damping failed, a little more will too.
        damping = carry[0] * where(carry[0] < 1e-6, 100.0, 5.0)
        return damping, factorize(matrix + jnp.diag(own + damping * weights))

    def failed(carry: tuple[jax.Array, jax.Array]) -> jax.Array:
        return ~all_finite(jnp.diag(carry[1])) & (carry[0] < eps**-2)

    damping, factor = while_loop(
        failed, attempt, (damping, factorize(matrix + jnp.diag(own + damping * weights)))
    )
    slope = model.g + model.transposed(net(prices))
    step = -solve_factorized(factor, slope)
    duals = prices + stiffness * both_sides(model.times(step))
    return Direction(step, duals, -slope @ step, damping, factor, rows)


def _damping_weights(model: Model, sides: Sides) -> jax.Array:
    """Less than 1 for a variable so near zero that its extent understates how far it may move."""
    size = model.g.size
    width = -jnp.sum(where(sides.is_inequality, sides.h, -jnp.inf), axis=0)[:size]
    slope = jnp.maximum(jnp.abs(model.g), jnp.max(jnp.abs(model.J), axis=0, initial=0.0))
    bend = jnp.maximum(jnp.maximum(slope, divide(1.0, width)) ** 2, jnp.abs(jnp.diag(model.H)))
    return where(bend > 0, jnp.minimum(10.0 * size * bend, 1.0), 1.0)


def _line_search(
    program: Program,
    walk: Walk,
    roundings: list[Rounding],
    model: Model,
    barrier: Barrier,
    direction: Direction,
) -> tuple[Point, jax.Array, jax.Array]:
    """Backtrack along an arc that follows the rows' curvature.

    Returns the point, its share of the longest step allowed (0 if no trial stood), and that
    step's share of Newton's.
    """
    at, scales, size, sides = walk.at, walk.scales, program.size, walk.sides(program)
    across, down = jnp.split(scales.units, [size])
    change = model.times(direction.step)
    longest = barrier.longest_step(sides, change, jnp.maximum(walk.duals, direction.duals))
    step = longest * direction.step
    # No entry goes more than a share of the way to its bound, whatever the bend does.
    low, high = program.towards_bounds(at.v, 1e-3)

    def reached(move: jax.Array) -> Point:
        return program.at(jnp.clip(at.v + across * move, low, high), roundings)

    strayed = (reached(step).rows - at.rows) / down - longest * change[size:]
    bend = -solve_factorized(direction.factor, (direction.stiffness * strayed) @ model.J)
    excess = length(bend) / length(step)
    # Beside a bound, the slope of the barrier holds for no distance at all.
    slope = jnp.minimum(longest * direction.decrement, walk.course.gap + jnp.abs(model.g @ step))
    noise = walk.noise

    def attempt(carry: tuple[Point, jax.Array, jax.Array]) -> tuple[Point, jax.Array, jax.Array]:
        share = carry[1] * where(carry[1] > 0.3, 0.5, 0.25)
        trial = reached(share * step + where(share * excess <= 1, share**2 * bend, 0.0))
        rise = where(at.is_defined, where(trial.is_defined, trial.cost - at.cost, jnp.inf), 0.0)
        rise = rise / scales.cost + barrier.rise(sides, walk._replace(at=trial).sides(program))
        return trial, share, rise <= noise - 1e-4 * share * slope

    start = at, jnp.full_like(longest, 2.0), jnp.asarray(False)
    trial, share, stands = while_loop(lambda c: ~c[2] & (c[1] > _LEAST_SHARE), attempt, start)
    return select(stands, trial, at), where(stands, share, 0.0), longest
