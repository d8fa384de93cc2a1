"""The way back from a plateau.

Far out on a feasible ray a ratio levels off, and the barrier drives x along it until the constants
in the functions are lost in rounding. No derivative then shows what a shorter x would gain, or
which constraint it would break. So a run ends with a line search on the length of x, which is the
variable 1 / t of Charnes and Cooper's transformation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import divide, irregular, select, where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Sides
from ipbc_jax._problem.program import Program


class Contraction(NamedTuple):
    """What the search found.

    Attributes:
        v: A point to begin again from.
        factor: The one that led to it; 1 if none was found.
        is_better: Whether some point was as feasible as the run's end, and had a better value.
    """

    v: jax.Array
    factor: jax.Array
    is_better: jax.Array


class _Trial(NamedTuple):
    value: jax.Array  # signed for maximising
    magnitude: jax.Array
    slopes: jax.Array  # of the constraints, along a fixed direction as long as x
    sides: jax.Array


class _Search(NamedTuple):
    factor: jax.Array
    first: _Trial
    change: jax.Array  # in the value, at the last trial
    gain: jax.Array  # the best so far
    found: Contraction
    goes_on: jax.Array


def contracted(
    program: Program,
    v: jax.Array,
    scales: jax.Array,
    units: jax.Array,
    sign: int,
    tol: jax.Array,
    is_needed: jax.Array,
) -> Contraction:
    """Search three rays from v, given the scales of the variables and constraints there.

    The first shrinks the largest variables, in the given units. The second shrinks those that are
    small beside their scales, which the barrier may have pushed out at no cost. The last, whose
    find is preferred, shrinks them all.
    """

    def search(last: Contraction, moves: jax.Array) -> tuple[Contraction, None]:
        return _along(
            program, v, moves & program.is_own & is_needed, scales, units, sign, tol, last
        ), None

    is_large = jnp.abs(v) > CONSTANTS.negligible * program.length(v / units) * units
    is_small = jnp.abs(v) < CONSTANTS.negligible * scales[: v.size]
    rays = jnp.stack([is_large, is_small, jnp.ones_like(is_small)])
    return scan(search, Contraction(v, jnp.ones_like(tol), tol < 0), rays)[0]


def _along(
    program: Program,
    v: jax.Array,
    moves: jax.Array,
    scales: jax.Array,
    units: jax.Array,
    sign: int,
    tol: jax.Array,
    otherwise: Contraction,
) -> Contraction:
    """Shorten x until the value falls, or the constants of a constraint begin to count."""
    size, info, level = v.size, jnp.finfo(v.dtype), CONSTANTS.plateau_edge
    # Below this, a function that ignores the length of x might change by underflow.
    shortest = jnp.maximum(info.eps**1.25 * units, info.tiny**0.4)
    longest = jnp.max(where(moves, jnp.abs(v) / shortest, 0.0))

    def attempt(last: _Search) -> _Search:
        point = jnp.clip(
            where(moves, last.factor * v, v), program.lower[:size], program.upper[:size]
        )
        at, along = jax.jvp(program.exactly_at, (point,), (point * irregular(size, v.dtype),))
        is_first, slopes = last.factor == 1, jnp.abs(along.constraints)
        shrinkage = divide(slopes, where(is_first | (slopes == 0), 0.0, last.first.slopes), 1.0)
        sides = Sides.at(program, at.values, scales * jnp.append(jnp.ones_like(v), shrinkage))
        trial = _Trial(
            where(at.is_defined, sign * at.value, jnp.nan),
            at.magnitude,
            slopes,
            jnp.maximum(where(sides.is_equality, jnp.abs(sides.h), sides.h)[:, size:], -2 * level),
        )
        first = select(is_first, trial, last.first)
        gain = divide(trial.value - first.value, first.magnitude)
        in_sides = jnp.max(jnp.abs(trial.sides - first.sides), initial=0.0)
        violation = jnp.max(trial.sides - jnp.maximum(first.sides, 0.0), initial=0.0)

        # On the plateau the change grows with each trial. Beyond it, a shorter x is no better.
        is_better = (gain > jnp.maximum(2 * last.gain, tol)) & (violation <= tol)
        is_far = last.factor < CONSTANTS.contraction**1.5
        is_at_edge = (in_sides > level) | (where(is_far, -gain, jnp.abs(gain)) > level)
        # One term of a sum may never move the whole by that much.
        is_at_edge |= (gain < -tol) & (jnp.abs(gain) < 2 * last.change)
        is_better &= is_far | ~is_at_edge
        is_taken = is_better | (is_at_edge & is_far & at.is_defined)
        factor = last.factor * CONSTANTS.contraction
        return _Search(
            factor,
            first,
            jnp.abs(gain),
            where(is_better, gain, last.gain),
            Contraction(
                where(is_taken, point, last.found.v),
                where(is_taken, last.factor, last.found.factor),
                last.found.is_better | is_better,
            ),
            at.is_defined & ~is_at_edge & (factor * longest > 1),
        )

    zero, count = jnp.zeros_like(tol), program.lower.size - size
    blank = _Trial(zero, zero, jnp.zeros(count, v.dtype), jnp.zeros((2, count), v.dtype))
    start = _Search(zero + 1, blank, zero, zero, otherwise, longest > 0)
    return while_loop(lambda last: last.goes_on, attempt, start).found
