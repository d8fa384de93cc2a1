"""A last test of convergence, for a gain that a vanishing denominator hides from every slope.

By Dinkelbach's identity, F(z) - F(x) is the gain in f - F(x) g over g(z). A slope that is lost in
rounding at x can therefore be worth much where g is tiny, as beside an asset with almost no risk.

A ratio that ignores the length of x has the same value at x + d as at s (x + d). This is Charnes
and Cooper's transformation. The step d is Newton's, in those variables that have little influence
on f and g. Their own slopes are accurate, however small, and s brings them back within bounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._linalg.numerics import divide, irregular, length, reduce_together, select, where
from ipbc_jax._linalg.vectors import clip
from ipbc_jax._methods.base import State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Status, first_of
from ipbc_jax.sets import Projection
from ipbc_jax.sets._base import ConstraintValues


@dataclasses.dataclass(frozen=True)
class Constants:
    influence: float = 1e-2  # over a variable's range; first-order stages see more than this
    backtrack: float = 1 / 8  # the curvature is only a guess
    trials: int = 4
    trials_after_probing: int = 7
    probes: int = 3  # at one alone, a slope may be small by chance


CONSTANTS = Constants()


class _Slopes(NamedTuple):
    w: jax.Array  # over the magnitude
    influence: jax.Array  # w, if the slopes of f and g did not cancel
    magnitude: jax.Array


class _Trials(NamedTuple):
    """One block's points, stacked on the last axis so that a stack's rows stay first.

    Attributes:
        applies: Whether the ratios ignore the length of x, and d leaves the bounds.
        points: s (x + alpha d), for each backtrack alpha.
        ends: Two points of the ray on which only the variables of little influence are not zero.
        least: The gain that their slopes would explain, plus the one that `tol` allows.
    """

    applies: jax.Array
    points: Any
    ends: Any
    least: jax.Array


class VanishingDenominator:
    """A converged run becomes `STALLED` if one of the points is far better."""

    def __init__(self, problem: Problem, has_own_gradient: bool) -> None:
        self._problem, self._slopes = problem, _by_probing if has_own_gradient else _by_autodiff
        self._count = CONSTANTS.trials_after_probing if has_own_gradient else CONSTANTS.trials

    def applies(self, state: State, tol: jax.Array) -> jax.Array:
        return self._trials(state, tol).applies

    def tested(self, state: State, tol: jax.Array) -> State:
        problem, trials = self._problem, self._trials(state, tol)

        gains = problem._sign * (_in_turn(problem._objective, trials.points) - state.value)
        is_refuted = trials.applies & jnp.any(gains > trials.least)
        is_refuted &= _meets_constraints(problem, trials.ends, tol)
        return state._replace(
            status=first_of((is_refuted, Status.STALLED), default=state.status),
            residual=where(is_refuted, jnp.inf, state.residual),
        )

    def _trials(self, state: State, tol: jax.Array) -> _Trials:
        def visit(view: BlockView, part: Any, _: None) -> _Trials:
            return _trials(view, part, tol, self._slopes(view, part), self._count)

        problem = self._problem
        applies, points, ends, least = map(list, zip(*problem._map(visit, state.x), strict=True))
        return _Trials(
            jnp.stack([*map(jnp.any, applies)]).any() & (state.status == Status.CONVERGED),
            problem._join(points),
            problem._join(ends),
            jnp.stack([*map(jnp.sum, least)]).sum(),
        )


def _by_autodiff(view: BlockView, part: Any) -> _Slopes:
    x, unravel = ravel_pytree(part)
    (f, g), pull_back = jax.vjp(lambda x: view.block._terms(unravel(x)), x)
    weights, ratios = view.weights(f) / g, f / g
    magnitude = jnp.sum(jnp.abs(weights * f))
    (by_f,) = pull_back((weights / magnitude, jnp.zeros_like(g)))
    (by_g,) = pull_back((jnp.zeros_like(f), weights / magnitude * ratios))
    return _Slopes(by_f - by_g, jnp.abs(by_f) + jnp.abs(by_g), magnitude)


def _by_probing(view: BlockView, part: Any) -> _Slopes:
    """From a user's gradient. Away from x, the slopes of f and g no longer cancel."""
    x, unravel = ravel_pytree(part)
    shifts = irregular(CONSTANTS.probes * x.size, x.dtype).reshape(-1, x.size)
    shifts = jnp.concatenate([0 * x[None], shifts * length(x) / x.size**0.5])

    def slopes(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
        probe = select(jnp.any(shift != 0), view.block.constraint.project(unravel(x + shift)), part)
        at = view._replace(h=None, tilt=None).differentiate(probe)
        return ravel_pytree(at.w)[0], jnp.sum(jnp.abs(view.weights(at.f) * (at.f / at.g)))

    w, (magnitude, *_) = jax.lax.map(slopes, shifts)
    return _Slopes(w[0] / magnitude, jnp.nanmax(jnp.abs(w), axis=0) / magnitude, magnitude)


def _trials(view: BlockView, part: Any, tol: jax.Array, slopes: _Slopes, count: int) -> _Trials:
    (x, unravel), allowed = ravel_pytree(part), view.block.constraint
    w, influence, magnitude = slopes
    lower, upper = (ravel_pytree(each)[0] for each in allowed._enclosing_box(part))
    reach = where(w > 0, upper, -lower)
    reach = where(reach < jnp.inf, reach, length(x))
    is_weak = (reach > 0) & (w != 0) & (influence * reach < CONSTANTS.influence)
    is_moved = is_weak
    if isinstance(allowed, Projection):  # only projecting a far point finds its bounds
        far = where(is_weak, 2 * jnp.sign(w) * jnp.sum(jnp.abs(x)), 0.0)
        end = ravel_pytree(allowed.project(unravel(far)))[0]
        is_moved &= (end * jnp.sign(w) > 0) & (
            length(where(is_weak, 0.0, end)) <= tol * length(end)
        )
    radial, explained, longest = reduce_together(
        sums=(where(is_weak, 0.0, x * w), where(is_weak, 2 * jnp.abs(w) * reach, 0.0)),
        maxima=(where(is_moved, jnp.abs(w) / influence / (influence * reach), 0.0),),
    )
    applies = (longest > 1) & (jnp.abs(radial) <= tol + explained)

    d = where(is_moved, w / influence / (influence * longest), 0.0)  # as far as the bounds
    s = 1 / (1 + longest * jnp.asarray(CONSTANTS.backtrack ** np.arange(count), x.dtype)[:, None])
    points = s * x[None] + (1 - s) * d[None]
    ends = jnp.stack([0 * x, where(is_weak, jnp.sign(w) * reach, 0.0)])

    @functools.partial(jax.vmap, out_axes=-1)
    def restored(point: jax.Array) -> Any:
        return unravel(where(applies, clip(point, lower, upper), x))

    return _Trials(
        applies,
        restored(points),
        restored(ends),
        (tol + where(applies, explained, 0.0)) * magnitude,
    )


def _in_turn(function: Callable[[Any], Any], points: Any) -> Any:
    """Not by `vmap`, which a user's callback need not support."""
    return jax.lax.map(function, jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), points))


def _meets_constraints(problem: Problem, ends: Any, tol: jax.Array) -> jax.Array:
    """Whether they hold somewhere on the ray, if they are linear along it."""

    def constraints(x: Any) -> ConstraintValues:
        parts = problem._set_constraints(x)
        bounds = problem._map(lambda view, part, _: _within_bounds(view, part), x)
        return ConstraintValues.joined([*parts, *bounds, problem._constraints(x)], tol.dtype)

    (first, last), (lower, _), (upper, _) = _in_turn(constraints, ends)
    slack = tol * (jnp.abs(first) + jnp.abs(last))
    below, above, change = lower - slack - first, upper + slack - first, last - first
    if_constant = where((below <= 0) & (above >= 0), 0.0, jnp.inf)
    earliest = divide(where(change > 0, below, -above), jnp.abs(change), if_constant)
    latest = divide(where(change > 0, above, -below), jnp.abs(change), jnp.inf)
    return jnp.max(earliest, initial=0.0) <= jnp.min(latest, initial=jnp.finfo(tol.dtype).max)


def _within_bounds(view: BlockView, x: Any) -> ConstraintValues:
    return ConstraintValues(*(ravel_pytree(a)[0] for a in (x, *view.block.constraint._bounds(x))))
