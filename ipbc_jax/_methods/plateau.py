"""A last test of a run, by a line search on the length of x.

Far out on a feasible ray a ratio levels off, until the constants in its functions are lost in
rounding. No derivative then shows what a shorter x would gain. The length is the variable 1 / t of
Charnes and Cooper's transformation. The interior point has a search of its own, which also watches
the constraints' scales.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._methods.base import State
from ipbc_jax._methods.stationarity import is_near_overflow
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax._status import Status, first_of


@dataclasses.dataclass(frozen=True)
class Constants:
    # A ray shrinks the entries above a share of the largest, since others may be at their best.
    shares: tuple[float, ...] = (1e-3, 1e-5, 0.0)
    first_factor: float = 1 / 2  # powers of two, so that homogeneous functions scale exactly
    factor: float = 1 / 8
    level: float = 16.0  # the most change at the first trial, in units of tol


CONSTANTS = Constants()


class _Search(NamedTuple):
    factor: jax.Array
    x: jax.Array  # the best point so far
    value: jax.Array
    is_level: jax.Array  # whether x lies on a plateau
    goes_on: jax.Array


class _Trial(NamedTuple):
    value: jax.Array  # signed for maximising
    magnitude: jax.Array
    excess: jax.Array  # of each constraint in `subject_to`

    @staticmethod
    def at(problem: Problem, x: Any) -> "_Trial":
        def own(view: BlockView, part: Any, _: None) -> tuple[jax.Array, jax.Array]:
            f, g = view.block._terms(part)
            return view.weights(f) * (f / g), -jnp.asarray(view.penalty(part), f.dtype)

        terms = ravel_pytree((problem._map(own, x), problem._h(x)))[0]
        excess = jnp.abs(problem._constraints(x).excess())
        return _Trial(jnp.sum(terms), jnp.sum(jnp.abs(terms)), excess)


def shortened(problem: Problem, state: State, tol: jax.Array) -> tuple[State, jax.Array]:
    """The state, `STALLED` at a better point if a shorter x is one; and whether it is."""
    state, memory = state._replace(_memory=None), state._memory
    state, is_better = as_one_kernel(lambda: _shortened(problem, state, tol))
    return state._replace(_memory=memory), is_better


def _shortened(problem: Problem, state: State, tol: jax.Array) -> tuple[State, jax.Array]:
    x, unravel = ravel_pytree(state.x)
    info, sizes = jnp.finfo(x.dtype), jnp.abs(x)
    longest = jnp.max(sizes)
    has_diverged = (state.status == Status.UNBOUNDED) & is_near_overflow(longest)
    has_ended = (state.status == Status.CONVERGED) | (state.status == Status.STALLED) | has_diverged
    # Below the first of these, a quartic that ignores the length of x would change by underflow.
    least_factor = jnp.maximum(info.tiny**0.22, info.eps * jnp.minimum(longest, 1.0)) / longest

    def along(carry: tuple[_Search, _Trial], ray: tuple[jax.Array, jax.Array]) -> tuple:
        moves, is_new = ray

        def attempt(carry: tuple[_Search, _Trial]) -> tuple[_Search, _Trial]:
            last, first = carry
            point = problem._project(unravel(where(moves, last.factor * x, x)))
            trial = _Trial.at(problem, point)
            is_first, is_second = last.factor == 1, last.factor == CONSTANTS.first_factor
            first = select(is_first, trial, first)
            slack, gain = (
                jnp.maximum(tol, 16 * info.eps) * first.magnitude,
                trial.value - first.value,
            )
            is_sound = jnp.isfinite(trial.value) & jnp.all(trial.excess <= first.excess)
            is_sound &= ~is_second | (jnp.abs(gain) <= CONSTANTS.level * slack)
            is_better = is_sound & (gain > slack) & (trial.value > last.value)
            factor = last.factor * where(is_first, CONSTANTS.first_factor, CONSTANTS.factor)
            has_fallen = trial.value < jnp.maximum(first.value, last.value) - slack
            return _Search(
                factor.astype(x.dtype),
                where(is_better, ravel_pytree(point)[0], last.x),
                where(is_better, trial.value, last.value),
                last.is_level | (is_second & is_sound),
                is_sound & ~has_fallen & (factor > least_factor),
            ), first

        last, first = carry
        # Only the first ray evaluates x itself.
        factor = where(last.factor == 1, 1.0, CONSTANTS.first_factor).astype(x.dtype)
        last = last._replace(factor=factor, goes_on=has_ended & is_new & (last.value == -jnp.inf))
        return while_loop(lambda now: now[0].goes_on, attempt, (last, first)), None

    rays = sizes[None] > np.array(CONSTANTS.shares, x.dtype)[:, None] * longest
    counts = jnp.sum(rays, axis=1, dtype=jnp.int32)
    is_new = counts > jnp.pad(counts[:-1], (1, 0))
    zero, excess = jnp.zeros_like(tol), jax.eval_shape(problem._constraints, state.x).values
    start = _Search(zero + 1, x, zero - jnp.inf, zero > 0, zero > 0)
    found = scan(along, (start, _Trial(zero, zero, jnp.zeros_like(excess))), (rays, is_new))[0][0]

    is_better = found.value > -jnp.inf
    # A ratio that has levelled off is not unbounded.
    stalls = is_better | (has_diverged & found.is_level)
    return state._replace(
        x=unravel(found.x),
        value=where(is_better, problem._sign * found.value, state.value),
        residual=where(stalls, jnp.inf, state.residual),
        status=first_of((stalls, Status.STALLED), default=state.status),
    ), is_better
