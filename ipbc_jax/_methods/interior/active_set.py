"""The finish: Newton's method with the binding bounds, constraints and ties held as equalities.

The affine-scaling step tells which bind, by Tapia's indicators: it takes a binding condition's
slack to zero, and any other's multiplier (El-Bakry, Tapia and Zhang, 1994). Variables then sit
exactly on their bounds. The other equalities are regularised as in stabilised SQP (Wright, 1998),
so they may depend on each other. A wrong guess is mended as in any primal active-set method: a
condition that blocks the step joins the set, and the one whose multiplier is most wrong leaves it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import divide, reduce_together, where
from ipbc_jax._linalg.smooth import Hinge
from ipbc_jax._methods.interior.barrier import Barrier
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Iterate, Model, both_sides
from ipbc_jax._methods.interior.system import Direction, System
from ipbc_jax._problem.program import Derivatives, Point, Program


def curvatures(
    model: Model, is_active: jax.Array, is_tied: jax.Array, boost: Any = 1.0
) -> tuple[jax.Array, jax.Array]:
    """D and D_z, the penalty weights of the active constraints and the ties.

    They dominate the Hessian along each normal, but not so far that rounding loses the Hessian.
    """
    size, count = model.g.size, is_active.shape[1]
    stiffer = boost * float(jnp.finfo(model.g.dtype).eps) ** -0.45
    inverse = 1 / (jnp.abs(jnp.diagonal(model.H)) + 1 / size)
    D = divide(stiffer, *reduce_together((model.J**2 * inverse[None, :],), axes=(1,)))
    D, D_z = jnp.split(jnp.pad(D, (size, 0)), [count])
    return where(is_active, D[None, :], 0.0), where(is_tied, D_z, 0.0)


def identified(
    program: Program,
    model: Model,
    at: Point,
    old: Iterate,
    barrier: Barrier,
    hinge: Hinge,
    system: System,
) -> tuple[Iterate, jax.Array]:
    """Where the affine-scaling step leads, and how many conditions it leaves in doubt."""
    sides, y, is_convex = model.sides, model.scaled(old.y), model.weights > 0
    affine_y = y + system.D * (sides.h + barrier.delta * (barrier.estimates - y))
    p, _, change_z, new_y, _, _ = system.direction(model, affine_y, system.D_z * model.z)
    z = model.z + change_z
    # The share of each multiplier that the step keeps, and of each distance from a tie.
    kept, left = where(sides.is_inequality, new_y / y, 0.0), jnp.abs(z) / hinge.radius
    is_active, is_tied = sides.is_equality | (kept > 0.5), is_convex & (left < 0.5)
    slope = jnp.clip(at.switches.slope + divide(system.D_z * z, model.weights), 0.0, 1.0)
    doubts = jnp.concatenate([kept.ravel(), where(is_convex, left, 0.0)])
    undecided = jnp.sum(jnp.abs(doubts - 0.5) < CONSTANTS.doubt, dtype=jnp.int32)
    found = Iterate(
        v=_within_bounds(program, model, at.v + p * model.scales.values[: p.size], is_active),
        y=model.unscaled(where(is_active, new_y, 0.0)),
        slope=where(is_tied, slope, (z > 0).astype(z.dtype)),
        has_slope=is_convex,
        is_tied=is_tied,
        is_active=is_active,
    )
    return found, undecided


class Outcome(NamedTuple):
    """One step on the active set, and the errors at the point that it began from."""

    iterate: Iterate
    violation: jax.Array
    has_changed: jax.Array  # whether the set did


def stepped(
    program: Program,
    model: Model,
    at: Point,
    found: Derivatives,
    old: Iterate,
    system: System,
    step: Direction,
) -> Outcome:
    """As far along the step as the conditions that are not held allow."""
    p, change, change_z, y, nu, _ = step
    sides, size, eps = model.sides, p.size, float(jnp.finfo(p.dtype).eps)
    is_active, is_tied, slope = old.is_active, old.is_tied, at.switches.slope
    on_bounds = -(model.gradient(y, nu) + model.H @ p)
    on_bounds = jnp.pad(where(system.is_free, 0.0, on_bounds), (0, at.constraints.size))
    y += where(is_active, both_sides(on_bounds), 0.0)

    # A convex maximum keeps to its piece, as an inequality would.
    is_convex, side = model.weights > 0, where(slope > 0.5, -1.0, jnp.ones_like(slope))
    h = jnp.concatenate([sides.h.ravel(), side * model.z])
    rounding = jnp.concatenate([model.rounding, model.rounding, jnp.full_like(side, 4 * eps)])
    is_held = jnp.concatenate([is_active.ravel(), is_tied])
    may_block = jnp.concatenate([sides.is_inequality.ravel(), is_convex]) & ~is_held
    excess = where(is_held, jnp.abs(h), where(may_block, h, 0.0)) - rounding
    violation, largest = reduce_together(
        maxima=(excess, jnp.abs(jnp.pad(y.ravel(), (0, slope.size))))
    )
    violation = jnp.maximum(violation, 0.0)
    longest = where(violation == 0, _exact_step_length(model, system, p), 1.0)
    rate = jnp.concatenate([change.ravel(), side * change_z])
    blocks = may_block & (h + longest * rate > rounding)
    shares = where(blocks, divide(jnp.maximum(-h, 0.0), rate), jnp.inf)
    share = jnp.minimum(jnp.min(shares), longest)
    is_whole = share == longest
    joins, joins_z = jnp.split(shares <= share, [y.size])

    noise = jnp.max(model.gradient_noise)
    # A bound's multiplier has the noise of its own slope, and of the constraints that x shares.
    own = model.gradient_noise + noise * jnp.max(jnp.abs(model.J), axis=0, initial=0.0)
    excused = jnp.pad(jnp.maximum(noise - own, 0.0), (0, at.constraints.size))
    noise += 2 * eps * (1 + largest)
    new_slope = slope + divide(nu, model.weights)
    wrong = where(is_active & sides.is_inequality, excused[None, :] - y, 0.0)
    wrong_z = where(is_tied, model.weights * (jnp.abs(new_slope - 0.5) - 0.5), 0.0)
    worst = jnp.max(jnp.concatenate([wrong.ravel(), wrong_z]))
    # Multipliers that tie with the worst, to rounding, leave with it.
    least = where(is_whole & (worst > noise), worst - noise / 2, jnp.inf)
    leaves, leaves_z = wrong >= least, (wrong_z >= least) | (is_tied & ~is_convex)
    is_active, is_tied = (
        (is_active & ~leaves) | joins.reshape(y.shape),
        (is_tied & ~leaves_z) | joins_z,
    )

    v = at.v + share * p * model.scales.values[:size]
    v = where(is_whole, _singletons_solved(program, at, found, v, is_active, is_tied), v)
    share = jnp.minimum(share, 1.0)
    # At a degenerate vertex x may not move at all, and only the multipliers can make progress.
    y = where(is_active, model.unscaled(y), 0.0)
    slope += share * (new_slope - slope)
    slope = where(is_tied, jnp.clip(slope, 0.0, 1.0), (slope > 0.5).astype(slope.dtype))
    moved = Iterate(
        _within_bounds(program, model, v, is_active), y, slope, is_convex, is_tied, is_active
    )
    return Outcome(
        moved, violation, ~is_whole | jnp.any(jnp.concatenate([leaves.ravel(), leaves_z]))
    )


def hides_slope(program: Program, model: Model, is_active: jax.Array, step: Direction) -> jax.Array:
    """Whether a variable's own slope is real, and balanced only by multipliers that are rounding.

    A ratio that ignores the length of x has such a multiplier on its budget. The slope then belongs
    to an asset with almost no risk, and may be worth much where the denominator is tiny.
    """
    size, eps = step.p.size, float(jnp.finfo(step.p.dtype).eps)
    is_held = is_active[:, size:]
    largest = jnp.max(model.gradient_noise)
    noise = CONSTANTS.multiplier_noise * (largest + eps)
    are_rounding = jnp.any(is_held) & jnp.all(jnp.abs(step.y[:, size:]) <= noise)
    slope = model.g + step.nu @ model.J[is_held.shape[1] :]
    has_room = program.is_free & ~where(slope < 0, *is_active[:, :size])
    is_real = eps**CONSTANTS.real_slope_power * jnp.abs(slope) > model.gradient_noise
    is_weak = model.gradient_noise < CONSTANTS.negligible * largest
    return are_rounding & jnp.any(has_room & is_real & is_weak)


def is_sharp(model: Model, at: Iterate) -> jax.Array:
    """Whether as many conditions as variables are held, all by multipliers far above rounding."""
    least = jnp.finfo(at.v.dtype).eps ** (1 - CONSTANTS.real_slope_power)
    on_sides = where(model.sides.is_equality, jnp.inf, model.scaled(at.y))
    margins = jnp.concatenate(
        [on_sides.ravel(), model.weights * jnp.minimum(at.slope, 1 - at.slope)]
    )
    has_slope = jnp.any(model.J[-at.slope.size :] != 0, axis=1)
    is_held = jnp.concatenate([at.is_active.ravel(), at.is_tied & has_slope])
    return (jnp.sum(is_held) >= at.v.size) & jnp.all(~is_held | (margins > least))


def _exact_step_length(model: Model, system: System, p: jax.Array) -> jax.Array:
    """The model's minimiser along p, without damping. On an edge that is as far as x can go."""
    shifted = system.shift * p
    damped, curvature, hidden, largest = reduce_together(
        (shifted * p, p * (model.H @ p), jnp.maximum(jnp.abs(shifted) - model.gradient_noise, 0.0)),
        (jnp.abs(p),),
    )
    length = jnp.minimum(1 + divide(damped, curvature, jnp.inf), 2 / largest)
    return where(hidden > model.least_slope, jnp.maximum(length, 1.0), 1.0)


def _within_bounds(program: Program, model: Model, v: jax.Array, is_active: jax.Array) -> jax.Array:
    """On each bound that is active, crossed, or within rounding."""
    lower, upper = program.lower[: v.size], program.upper[: v.size]
    near = jnp.finfo(v.dtype).eps * model.scales.values[: v.size] / 4
    v = where(is_active[0, : v.size] | (v >= upper - near), upper, v)
    return where(is_active[1, : v.size] | (v <= lower + near), lower, v)


def _singletons_solved(
    program: Program,
    at: Point,
    found: Derivatives,
    v: jax.Array,
    is_active: jax.Array,
    is_tied: jax.Array,
) -> jax.Array:
    """An equality in one variable is solved for it, so that abs(w - held) is exactly zero."""
    is_upper, is_lower = is_active[:, v.size :]
    bounds = where(is_upper, program.upper[v.size :], program.lower[v.size :])
    residuals = jnp.concatenate([at.constraints - bounds, at.switches.z])
    is_entry, places = found.J != 0, jnp.arange(v.size, dtype=jnp.int32)
    entry, count, place = reduce_together(
        (found.J, is_entry.astype(jnp.int32), where(is_entry, places[None, :], 0)), axes=(1,)
    )
    is_single = jnp.concatenate([is_upper | is_lower, is_tied]) & (count == 1)
    place, moves = where(is_single, place, -1), residuals / entry
    moves = where(place[None, :] == places[:, None], moves[None, :], -jnp.inf)
    (move,) = reduce_together(maxima=(moves,), axes=(1,))
    return where(move > -jnp.inf, at.v - move, v)
