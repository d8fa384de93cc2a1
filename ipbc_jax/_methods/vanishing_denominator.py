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
from jax.flatten_util import ravel_pytree

from ipbc_jax._linalg.numerics import divide, length, reduce_together, where
from ipbc_jax._linalg.vectors import clip
from ipbc_jax._methods.base import State
from ipbc_jax._methods.solver import Solver
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Status, first_of
from ipbc_jax.sets import Projection
from ipbc_jax.sets._base import ConstraintValues


@dataclasses.dataclass(frozen=True)
class Constants:
    influence: float = 1e-2  # over a variable's range; first-order stages see more than this
    backtracks: tuple[float, ...] = (1.0, 2**-3, 2**-6, 2**-9)  # the curvature is only a guess


CONSTANTS = Constants()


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


class VanishingDenominator(Solver):
    """It takes no step. A converged run becomes `STALLED` if one of the points is far better."""

    def applies(self, state: State) -> jax.Array:
        return self._trials(state).applies & (state.status == Status.CONVERGED)

    def tested(self, state: State) -> State:
        problem, trials = self.problem, self._trials(state)

        def value_at(z: Any) -> jax.Array:
            return problem._objective(problem._join(problem._map(_in_own_set, z)))

        values = _in_turn(value_at, trials.points)
        is_refuted = trials.applies & (state.status == Status.CONVERGED)
        is_refuted &= jnp.any(problem._sign * (values - state.value) > trials.least)
        is_refuted &= _meets_constraints(problem, trials.ends, self.tol)
        return state._replace(
            status=first_of((is_refuted, Status.STALLED), default=state.status),
            residual=where(is_refuted, jnp.inf, state.residual),
        )

    def _trials(self, state: State) -> _Trials:
        problem = self.problem
        found = problem._map(lambda view, part, _: _trials(view, part, self.tol), state.x)
        applies, points, ends, least = map(list, zip(*found, strict=True))
        return _Trials(
            jnp.stack([*map(jnp.any, applies)]).any(),
            problem._join(points),
            problem._join(ends),
            jnp.stack([*map(jnp.sum, least)]).sum(),
        )


def _trials(view: BlockView, part: Any, tol: jax.Array) -> _Trials:
    (x, unravel), allowed = ravel_pytree(part), view.block.constraint
    (f, g), pull_back = jax.vjp(lambda x: view.block._terms(unravel(x)), x)
    weights, ratios = view.weights(f) / g, f / g
    magnitude = jnp.sum(jnp.abs(weights * f))
    (by_f,) = pull_back((weights / magnitude, jnp.zeros_like(g)))
    (by_g,) = pull_back((jnp.zeros_like(f), weights / magnitude * ratios))
    w, influence = by_f - by_g, jnp.abs(by_f) + jnp.abs(by_g)

    lower, upper = (ravel_pytree(each)[0] for each in allowed._enclosing_box(part))
    reach = where(w > 0, upper, -lower)
    reach = where(reach < jnp.inf, reach, length(x))
    is_slight = (reach > 0) & (w != 0) & (influence * reach < CONSTANTS.influence)
    radial, explained, longest = reduce_together(
        sums=(where(is_slight, 0.0, x * w), where(is_slight, 2 * jnp.abs(w) * reach, 0.0)),
        maxima=(where(is_slight, jnp.abs(w) / influence / (influence * reach), 0.0),),
    )
    applies = (longest > 1) & (jnp.abs(radial) <= tol + explained)

    d = where(is_slight, w / influence / (influence * longest), 0.0)  # as far as the bounds
    if isinstance(allowed, Projection):  # only projecting a far point finds its bounds
        far = 2 * d * divide(jnp.sum(jnp.abs(x)), length(x))
        d = ravel_pytree(allowed.project(unravel(far)))[0]
    s = 1 / (1 + longest * jnp.asarray(CONSTANTS.backtracks, x.dtype)[:, None])
    points = s * x[None] + (1 - s) * d[None]
    ends = jnp.stack([0 * x, where(is_slight, jnp.sign(w) * reach, 0.0)])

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


def _in_own_set(view: BlockView, x: Any, _: None) -> Any:
    """A set that has no `_constraints` to check must project instead."""
    allowed = view.block.constraint
    return allowed.project(x) if isinstance(allowed, Projection) else x


def _meets_constraints(problem: Problem, ends: Any, tol: jax.Array) -> jax.Array:
    """Whether they hold somewhere on the ray, if they are linear along it."""

    def constraints(x: Any) -> ConstraintValues:
        parts = problem._map(lambda view, part, _: view.block.constraint._constraints(part), x)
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
