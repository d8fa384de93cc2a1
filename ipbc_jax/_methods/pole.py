"""A last test of a run, for a denominator that has fallen to the level of its rounding error.

Derivatives cannot tell a pole from a narrow peak, since they do not show how a function is
computed: x'Sx loses its digits where (x - h)'(x - h) keeps them. So the rounding error is measured,
by differences of the values at neighbouring floats, as by Moré and Wild (2011).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import at_most
from ipbc_jax._linalg.numerics import noise, select, where
from ipbc_jax._linalg.vectors import clip
from ipbc_jax._methods.base import State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Status, first_of, is_error
from ipbc_jax.sets import Projection
from ipbc_jax.sets._base import ConstraintValues


@dataclasses.dataclass(frozen=True)
class Constants:
    # A peak must stand far above one distant point. A jump in a function does not.
    distance: float = 0.25  # as a share of each entry
    small: float = 0.025  # of the mean entry; an entry below this moves as if it were the mean
    height: float = 8.0
    # At a pole, a ratio changes much among neighbouring floats. So it does at a sharp peak whose
    # value is exact, but there it has no second differences.
    lines: int = 5
    radius: float = 2.0  # in units of eps
    pole: float = 0.3  # the change, as a share of the value
    straight: float = 1e-3  # the second difference, as a share of the change
    noisy: float = 0.01  # that difference, of the value; a denominator can be mostly bias
    # Ties and constraints are only met to this radius, so a pole may lie within it.
    wide_radius: float = 32.0
    doubt: float = 0.1


CONSTANTS = Constants()


class _Samples(NamedTuple):
    """What so many `points` have shown of u = g / f, for each ratio.

    Attributes:
        numerator: f at x.
        first: u at x.
        distant: Its size at the distant point.
        last: u at the last point.
        most: The most at x and around it.
        noise: The largest change among neighbouring floats, on a line where u is not linear.
        is_in_doubt: Whether a second difference was large, or NaN as for a negative variance;
            or whether g falls, and no f changes, without the entries at rounding level.
        is_indeterminate: Whether f is all rounding too, as at 0 / 0.
    """

    points: jax.Array
    numerator: jax.Array
    first: jax.Array
    distant: jax.Array
    last: jax.Array
    most: jax.Array
    noise: jax.Array
    is_in_doubt: jax.Array
    is_indeterminate: jax.Array

    @property
    def is_peak(self) -> jax.Array:
        return (self.numerator > 0) & (self.distant > CONSTANTS.height * self.most)


class Pole:
    """A run becomes `UNBOUNDED` at a pole, and a converged one `STALLED` just beside it."""

    def __init__(self, problem: Problem, x0: Any) -> None:
        self._problem, (self._x0, self._unravel) = problem, ravel_pytree(x0)

    def applies(self, state: State, tol: jax.Array) -> jax.Array:
        return self._evidence(state, tol)[1]

    def tested(self, state: State, tol: jax.Array) -> State:
        is_pole, is_in_doubt = self._evidence(state, tol)
        has_converged = state.status == Status.CONVERGED
        if self._problem.subject_to:
            is_pole &= has_converged | (
                self._problem._violation(self._unravel(self._limit(state))) <= tol
            )
        status = first_of(
            (is_pole, Status.UNBOUNDED),
            (is_in_doubt & has_converged, Status.STALLED),
            default=state.status,
        )
        return state._replace(status=status, residual=where(is_in_doubt, jnp.inf, state.residual))

    def _limit(self, state: State) -> jax.Array:
        """Where x was heading. Towards a pole at zero, a run stalls once its slopes overflow."""
        x = ravel_pytree(state.x)[0]
        has_vanished = jnp.abs(x) < jnp.finfo(x.dtype).eps * jnp.abs(self._x0)
        return where(has_vanished & (state.status == Status.STALLED), 0.0, x)

    def _off_the_ray(self, x: jax.Array) -> jax.Array:
        """A move of the small entries. A risk can be zero along all of x's ray, as that of cash."""
        mean = jnp.mean(jnp.abs(x))
        move = CONSTANTS.distance * where(self._x0 < jnp.minimum(x, 0.0), -mean, mean)
        return where(jnp.abs(x) < CONSTANTS.small * mean, move, 0.0)

    def _without_rounding(self, x: jax.Array, tol: jax.Array) -> jax.Array:
        """x, with zero for its entries at rounding level, unless a constraint may need them."""
        if self._problem.subject_to:
            return x
        sizes = jnp.minimum(jnp.abs(self._x0), jnp.max(jnp.abs(x)))
        rounded = where(jnp.abs(x) < CONSTANTS.wide_radius * jnp.finfo(x.dtype).eps * sizes, 0.0, x)
        parts = self._problem._set_constraints(self._unravel(rounded))
        limits = ConstraintValues.joined(parts, x.dtype)
        return where(jnp.all(jnp.abs(limits.excess()) <= tol * jnp.abs(limits.values)), rounded, x)

    def _evidence(self, state: State, tol: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Whether x is at a pole, and whether it is at least beside one."""
        x = self._limit(state)
        eps, entries = float(jnp.finfo(x.dtype).eps), jnp.arange(x.size, dtype=jnp.uint32)
        near = [CONSTANTS.radius * eps] * CONSTANTS.lines
        radii = jnp.asarray([CONSTANTS.distance, *near, CONSTANTS.wide_radius * eps], x.dtype)
        count = 2 * radii.size + 1  # x, the distant point, two more on each line, and `rounded`
        aside, rounded = self._off_the_ray(x), self._without_rounding(x, tol)

        def terms(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            f, g = zip(*self._problem._map(_terms, self._unravel(point)), strict=True)
            return ravel_pytree(f)[0], ravel_pytree(g)[0]

        def sample(old: _Samples) -> _Samples:
            line, is_second = old.points // 2, old.points % 2 == 1
            shares = noise(line.astype(jnp.uint32), entries, x.dtype)
            moved = x + x * (radii[line] * where(shares > 0.5, shares, shares - 1))
            # The floats are evenly spaced, so that a sharp peak with an exact value shows no noise.
            steps = is_second.astype(x.dtype) + (line > 0).astype(x.dtype)
            moved += where(line == 0, shares * aside, 0.0)
            is_last = old.points == count - 1
            f, g = terms(where(is_last, rounded, x + steps * (moved - x)))
            u = g / f
            difference = where(is_second, jnp.abs(u - 2 * old.last + old.first), 0.0)
            change = jnp.abs(u - old.first)
            drift = 2 * jnp.abs(f - old.numerator) / jnp.abs(f)
            is_rough = difference > (CONSTANTS.straight + drift) * change
            is_rough &= line <= CONSTANTS.lines
            most = where(
                line <= CONSTANTS.lines, CONSTANTS.noisy * old.first, CONSTANTS.doubt * old.first
            )
            new = old._replace(
                last=u,
                most=jnp.fmax(old.most, u),
                noise=jnp.fmax(old.noise, where(is_rough, change, 0.0)),
                is_in_doubt=old.is_in_doubt | ~(difference <= most),
                is_indeterminate=old.is_indeterminate | (drift > 1),
            )
            new = select(old.points == 1, old._replace(distant=jnp.abs(u)), new)
            new = select(old.points == 0, old._replace(numerator=f, first=u, most=u), new)
            counts = jnp.all(drift < CONSTANTS.straight) & ~(u >= (1 - CONSTANTS.doubt) * old.first)
            new = select(is_last, old._replace(is_in_doubt=old.is_in_doubt | counts), new)
            return new._replace(points=old.points + 1)

        def goes_on(now: _Samples) -> jax.Array:
            return (now.points < 2) | ((now.points < count) & jnp.any(now.is_peak))

        zeros = jnp.zeros_like(jax.eval_shape(terms, x)[0])
        start = _Samples(jnp.int32(0), zeros, zeros, zeros, zeros, zeros, zeros, *[zeros > 0] * 2)
        found = at_most(count, goes_on, sample, start)
        # A ratio may be all rounding because it is nearly 0.
        is_peak = found.is_peak & (tol * jnp.abs(state.value) * found.first < 1)
        is_infinite = (found.numerator > 0) & (found.first == 0)
        is_pole = is_infinite | (is_peak & (found.noise > CONSTANTS.pole * found.first))
        is_pole, is_in_doubt = is_pole & ~found.is_indeterminate, is_peak & found.is_in_doubt
        # The solver's program and this one may round g differently.
        is_in_doubt |= (found.numerator > 0) & ~(found.first > 0)
        is_pole |= self._problem._sign * state.value == jnp.inf
        is_sound = ~is_error(state.status)
        return is_sound & jnp.any(is_pole), is_sound & jnp.any(is_pole | is_in_doubt)


def _terms(view: BlockView, x: Any, _: None) -> tuple[jax.Array, jax.Array]:
    """The weighted numerators and the denominators, at a point that the functions accept."""
    allowed = view.block.constraint
    if isinstance(allowed, Projection):
        x = allowed.project(x)
    f, g = view.block._terms(jax.tree.map(clip, x, *allowed._bounds(x)))
    return view.weights(f) * f, g
