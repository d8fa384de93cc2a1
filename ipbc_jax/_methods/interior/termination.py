"""How much is left to gain, and why a run ends.

The gain is Newton's decrement, plus the duality gap while there is a barrier. Damping shortens the
step and so hides part of the slope from the decrement; that part counts in full.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import all_finite, divide, reduce_together, where
from ipbc_jax._linalg.smooth import Hinge
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Model
from ipbc_jax._methods.interior.schedule import Schedule
from ipbc_jax._methods.interior.start import Start
from ipbc_jax._methods.interior.system import Direction, System
from ipbc_jax._methods.stationarity import is_near_overflow
from ipbc_jax._problem.program import Point, Program
from ipbc_jax._status import Status, first_of


class Errors(NamedTuple):
    """Those of the point that a step begins from, in the model's scales.

    Attributes:
        gain: NaN where the objective or its gradient is undefined.
        gap: The duality gap, of the barrier and the smoothing together.
        curvature: p'Hp with the damping: the part of the decrement that is the cost's own.
        hidden: The slope that damping hides.
        size: That of the objective, or of its variation if that is less.
        least: A gain that is of no use.
        negligible: One that the barrier's own solution may leave.
        residual: The larger of the violation and the gain over that size.
    """

    gain: jax.Array
    gap: jax.Array
    curvature: jax.Array
    hidden: jax.Array
    violation: jax.Array
    size: jax.Array
    least: jax.Array
    negligible: jax.Array
    residual: jax.Array

    @staticmethod
    def of(
        program: Program,
        model: Model,
        at: Point,
        is_defined: jax.Array,
        hinge: Hinge,
        system: System,
        step: Direction,
        violation: jax.Array,
        is_finishing: jax.Array,
        tol: jax.Array,
    ) -> "Errors":
        p, z, eps = step.p, model.z, float(jnp.finfo(step.p.dtype).eps)
        size = jnp.minimum(model.magnitude, 1.0)
        excused = model.gradient_noise
        if program.has_level:  # at a high SINR, that estimate would excuse a slope of order one
            excused = jnp.minimum(excused, tol * size + CONSTANTS.rounding * eps)
        hidden = jnp.maximum(system.shift * jnp.abs(p) - excused, 0.0)
        hidden, curvature, squares = reduce_together((hidden, p * (model.H @ p), p * p))
        curvature = jnp.abs(curvature) + system.damping * squares
        gap = jnp.sum(where(model.sides.exists, jnp.abs(step.y * model.sides.h), 0.0))
        smoothing = where(is_finishing, 0.0, hinge.excess)
        gap += jnp.abs(model.weights) @ (jnp.maximum(z, 0.0) + smoothing - at.switches.slope * z)
        interior = step.decrement + gap
        gain = hidden + where(is_finishing, curvature, interior)
        # On the active set, the gap is what meeting the constraints and ties exactly would cost.
        total = gain + where(is_finishing & (violation > 0), gap, 0.0)
        if program.has_level:  # a violation that is tiny for its ratio may still lower the worst
            shortfall = -jnp.min(where(program.is_level, at.values, 0.0)) / model.scales.cost
            price = jnp.sum(where(program.is_level, jnp.abs(step.y[1]), 0.0))
            total += jnp.maximum(shortfall - CONSTANTS.rounding * eps * price, 0.0)
        is_noise = (total <= model.resolution) & (violation <= CONSTANTS.rounding * eps)
        residual = jnp.maximum(where(is_noise | (total == 0), 0.0, total / size), violation)
        # Multipliers diverge at a Fritz John point, and their rounding would excuse any gain.
        in_hessian = jnp.minimum(model.noise - model.resolution, 1.0)
        is_regular = in_hessian * jnp.max(jnp.abs(step.y)) <= CONSTANTS.most_multiplier
        residual = where(is_defined & is_regular & ~jnp.isnan(residual), residual, jnp.inf)
        gain = where(is_defined, gain, jnp.nan)
        # A level is linear, and has none of the Hessian's rounding.
        noise = model.resolution if program.has_level else model.noise
        return Errors(
            gain,
            gap,
            curvature,
            hidden,
            violation,
            size,
            tol**2 * size + eps * model.resolution,
            tol**CONSTANTS.last_gap_power * size + noise,
            residual,
        )

    def are_dwarfed(self, model: Model) -> jax.Array:
        """Whether rounding in the pieces outweighs the objective's own slopes.

        So it does where a risk is zero, and only a small constant is left in the denominator.
        """
        least = CONSTANTS.least_size * jnp.finfo(self.size.dtype).eps
        return self.size < jnp.maximum(least, jnp.max(model.gradient_noise))


class Reach(NamedTuple):
    """How far out a step began, for the search along rays that follows the last.

    Attributes:
        scales: Those of the variables and constraints.
        is_huge: Whether x is near overflow.
        may_hide_gain: Whether a gain above tol could lie where the denominator is as at the start.
            By Dinkelbach's identity, the gain at z is that of f - F(x) g, over g(z) and not g(x).
    """

    scales: jax.Array
    is_huge: jax.Array
    may_hide_gain: jax.Array

    @staticmethod
    def of(model: Model, at: Point, errors: Errors, start: Start, tol: jax.Array) -> "Reach":
        growth = divide(at.least_g, start.least_g)
        unseen = (errors.residual * errors.size + model.resolution) * growth
        return Reach(
            model.scales.values,
            is_near_overflow(jnp.max(jnp.abs(at.v))),
            (CONSTANTS.contraction * growth > 1) & (unseen > tol * errors.size),
        )


def judged(
    model: Model,
    at: Point,
    errors: Errors,
    schedule: Schedule,
    start: Start,
    failures: jax.Array,
    is_first: jax.Array,
    is_finishing: jax.Array,
    has_converged: jax.Array,
    sign: int,
    tol: jax.Array,
) -> tuple[Status, jax.Array]:
    """The status, and whether the run failed and should restart with a tighter barrier."""
    info, is_feasible = jnp.finfo(tol.dtype), errors.violation <= tol
    is_stuck = (schedule.repeats >= CONSTANTS.patience) & (schedule.infeasible == 0)
    is_blocked = schedule.infeasible >= CONSTANTS.most_infeasible
    nears_overflow = is_near_overflow(-at.cost) & (at.magnitude > jnp.abs(start.value) / info.eps)
    diverges = (at.is_defined & nears_overflow) | is_near_overflow(jnp.max(jnp.abs(at.v)))
    # An attempt on the active set may stand anywhere, until it converges.
    diverges &= has_converged | ~is_finishing
    diverges |= (sign * at.value == jnp.inf) & (model.violation <= tol) & ~is_first  # at a pole
    is_near = errors.violation < tol**0.25

    slack = (model.noise + tol * errors.size) * model.scales.cost
    fell = has_converged & start.is_feasible & (sign * (start.value - at.value) > slack)
    has_failed = fell | ((diverges | is_stuck) & ~is_near) | is_blocked
    # Even from outside, the objective may have led x away from constraints that could be met.
    again = has_failed & (failures + 1 < where(start.is_feasible, CONSTANTS.most_starts, 2))
    is_undefined = ~at.is_defined & where(
        is_first, start.is_feasible, is_feasible & ~is_finishing & (schedule.gap < tol)
    )
    status = first_of(
        (is_first & ~all_finite(at.constraints), Status.NONFINITE_OBJECTIVE),
        (is_undefined & (at.least_g <= 0), Status.NONPOSITIVE_DENOMINATOR),
        (is_undefined, Status.NONFINITE_OBJECTIVE),
        (diverges & is_near, Status.UNBOUNDED),
        ((is_blocked | diverges) & ~start.is_feasible, Status.INFEASIBLE),
        (has_failed, Status.STALLED),
        (has_converged, Status.CONVERGED),
        (is_stuck, Status.STALLED),
    )
    return status, again & ~is_undefined
