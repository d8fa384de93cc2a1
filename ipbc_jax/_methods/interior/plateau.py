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
from ipbc_jax._methods.noise import Signal, looks_bounded, sampled
from ipbc_jax._problem.program import Program


class Contraction(NamedTuple):
    """What the search found.

    Attributes:
        v: A point to begin again from.
        factor: The one that led to it; 1 if none was found.
        is_better: Whether some point was as feasible as the run's end, and had a better value.
        is_bounded: Whether the value seems to have a limit along the ray of all of x.
    """

    v: jax.Array
    factor: jax.Array
    is_better: jax.Array
    is_bounded: jax.Array


class _Trial(NamedTuple):
    v: jax.Array
    value: jax.Array  # signed for maximising
    magnitude: jax.Array
    slopes: jax.Array  # of the constraints, along a fixed direction as long as x
    sides: jax.Array


class _Search(NamedTuple):
    factor: jax.Array
    first: _Trial
    signal: Signal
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
    return scan(search, Contraction(v, jnp.ones_like(tol), tol < 0, tol < 0), rays)[0]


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
    size, level, step = v.size, CONSTANTS.plateau_edge, CONSTANTS.contraction
    longest = jnp.max(where(moves, jnp.abs(v) / units, 0.0)) / jnp.finfo(v.dtype).eps ** 1.25

    def attempt(last: _Search) -> _Search:
        is_first, is_far = last.factor == 1, last.factor < step**1.5

        def evaluate(factor: jax.Array) -> _Trial:
            point = jnp.clip(
                where(moves, factor * v, v), program.lower[:size], program.upper[:size]
            )
            at, along = jax.jvp(program.exactly_at, (point,), (point * irregular(size, v.dtype),))
            slopes = jnp.abs(along.constraints)
            shrinkage = divide(slopes, where(is_first | (slopes == 0), 0.0, last.first.slopes), 1.0)
            sides = Sides.at(program, at.values, scales * jnp.append(jnp.ones_like(v), shrinkage))
            excess = where(sides.is_equality, jnp.abs(sides.h), sides.h)[:, size:]
            value = where(at.is_defined, sign * at.value, jnp.nan)
            return _Trial(point, value, at.magnitude, slopes, jnp.maximum(excess, -2 * level))

        def gain_of(trial: _Trial) -> jax.Array:
            return where(
                is_first, 0.0, divide(trial.value - last.first.value, last.first.magnitude)
            )

        def needs_noise(trial: _Trial) -> jax.Array:
            gain = gain_of(trial)
            return last.signal.is_open(gain, tol) & (is_far | (jnp.abs(gain) <= level))

        trial, noise = sampled(evaluate, last.factor, last.first, needs_noise)
        first, gain = select(is_first, trial, last.first), gain_of(trial)
        signal = last.signal.after(gain, noise / first.magnitude, step, tol)
        in_sides = jnp.max(jnp.abs(trial.sides - first.sides), initial=0.0)
        violation = jnp.max(trial.sides - jnp.maximum(first.sides, 0.0), initial=0.0)

        # On the plateau the change grows with each trial. Beyond it, a shorter x is no better.
        has_changed = where(is_far, -gain, jnp.abs(gain)) > level
        # One term of a sum may never move the whole by that much.
        has_settled = last.signal.is_real & (gain < -tol) & (-gain < 2 * last.signal.change)
        is_at_edge = ((has_changed | has_settled) & signal.is_real) | (in_sides > level)
        is_unsound = signal.is_lost | jnp.isnan(trial.value)
        is_ended = is_at_edge | has_changed | is_unsound
        is_better = signal.is_real & (gain > jnp.maximum(2 * last.gain, tol)) & (violation <= tol)
        is_better &= is_far | ~is_ended
        is_taken = is_better | (is_at_edge & is_far & ~is_unsound)
        factor = last.factor * step
        return _Search(
            factor,
            first,
            select(is_first, last.signal, signal),
            where(is_better, gain, last.gain),
            Contraction(
                where(is_taken, trial.v, last.found.v),
                where(is_taken, last.factor, last.found.factor),
                last.found.is_better | is_better,
                where(
                    is_far,
                    last.found.is_bounded,
                    looks_bounded(first.value, gain, CONSTANTS.negligible),
                ),
            ),
            ~is_ended & (factor * longest > 1),
        )

    zero, count = jnp.zeros_like(tol), program.lower.size - size
    blank = _Trial(v, zero, zero, jnp.zeros(count, v.dtype), jnp.zeros((2, count), v.dtype))
    start = _Search(zero + 1, blank, Signal.none(zero), zero, otherwise, longest > 0)
    return while_loop(lambda last: last.goes_on, attempt, start).found
