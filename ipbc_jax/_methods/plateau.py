"""A last test of a run, by a line search on the length of x.

Far out on a feasible ray a ratio levels off, until the constants in its functions are lost in
rounding. No derivative then shows what a shorter x would gain. The length is the variable 1 / t of
Charnes and Cooper's transformation. The ray through the origin can pass far from the peak, and show
only the plateau's edge; then that is worth another run.

The interior point has a search of its own, which also watches the constraints' scales.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.loops import scan, while_loop
from ipbc_jax._linalg.numerics import divide, largest_magnitude, select, where
from ipbc_jax._methods.base import State
from ipbc_jax._methods.noise import Signal, looks_bounded, sampled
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
    edge: float = 0.1  # the fall that ends a plateau, as a share of the objective's size


CONSTANTS = Constants()


class _Trial(NamedTuple):
    x: jax.Array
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
        return _Trial(ravel_pytree(x)[0], jnp.sum(terms), jnp.sum(jnp.abs(terms)), excess)


class _Search(NamedTuple):
    factor: jax.Array
    first: _Trial  # at x itself
    signal: Signal
    x: jax.Array  # the best point so far
    value: jax.Array  # there; -inf until one is better than the first
    has_edge: jax.Array  # if so, and none is better, x is that edge
    is_bounded: jax.Array  # whether the value seems to have a limit along a ray
    goes_on: jax.Array


class Shorter(NamedTuple):
    """A start for another run, if it is better than the last one's end or at a plateau's edge."""

    x: Any
    is_better: jax.Array
    is_edge: jax.Array


def shortened(problem: Problem, state: State, tol: jax.Array) -> tuple[State, Shorter]:
    """The state, `RUNNING` at a shorter x if that is better; and what was found."""
    has_diverged = (state.status == Status.UNBOUNDED) & is_near_overflow(largest_magnitude(state.x))
    has_ended = (state.status == Status.CONVERGED) | (state.status == Status.STALLED) | has_diverged
    x, value, has_edge, is_bounded = as_one_kernel(
        lambda: _searched(problem, state.x, has_ended, tol)
    )
    is_better = value > -jnp.inf
    status = first_of(
        (is_better, Status.RUNNING),
        (has_diverged & is_bounded, Status.STALLED),
        default=state.status,
    )
    return state._replace(
        x=select(is_better, x, state.x),
        value=where(is_better, problem._sign * value, state.value),
        residual=where(status == state.status, state.residual, jnp.inf),
        status=status,
    ), Shorter(x, is_better, has_edge & ~is_better)


def _searched(
    problem: Problem, point: Any, is_needed: jax.Array, tol: jax.Array
) -> tuple[Any, jax.Array, jax.Array, jax.Array]:
    """The `x`, `value`, `has_edge` and `is_bounded` of a `_Search` along each ray in turn."""
    x, unravel = ravel_pytree(point)
    eps, longest = jnp.finfo(x.dtype).eps, jnp.max(jnp.abs(x))
    least_factor, tol = eps / jnp.maximum(longest, 1.0), jnp.maximum(tol, 16 * eps)

    def attempt(moves: jax.Array, last: _Search) -> _Search:
        def evaluate(factor: jax.Array) -> _Trial:
            return _Trial.at(problem, problem._project(unravel(where(moves, factor * x, x))))

        def gain_of(trial: _Trial) -> jax.Array:
            return where(
                is_first, 0.0, divide(trial.value - last.first.value, last.first.magnitude)
            )

        def is_sound(trial: _Trial) -> jax.Array:
            is_level = ~is_second | (jnp.abs(gain_of(trial)) <= CONSTANTS.level * tol)
            is_feasible = is_first | jnp.all(trial.excess <= last.first.excess)
            return jnp.isfinite(trial.value) & is_level & is_feasible

        def needs_noise(trial: _Trial) -> jax.Array:
            return is_sound(trial) & last.signal.is_open(gain_of(trial), tol)

        is_first, is_second = last.factor == 1, last.factor == CONSTANTS.first_factor
        trial, noise = sampled(evaluate, last.factor, last.first, needs_noise)
        first, gain = select(is_first, trial, last.first), gain_of(trial)
        signal = last.signal.after(gain, noise / first.magnitude, CONSTANTS.factor, tol)
        is_better = is_sound(trial) & signal.is_real & (gain > tol) & (trial.value > last.value)
        has_passed_best = trial.value < last.value - tol * first.magnitude
        has_fallen = gain < -CONSTANTS.edge
        is_edge = is_sound(trial) & signal.is_real & has_fallen & (last.value == -jnp.inf)
        factor = last.factor * where(is_first, CONSTANTS.first_factor, CONSTANTS.factor)
        return _Search(
            factor.astype(x.dtype),
            first,
            select(is_first, last.signal, signal),
            where(is_better | is_edge, trial.x, last.x),
            where(is_better, trial.value, last.value),
            last.has_edge | is_edge,
            last.is_bounded | (is_second & looks_bounded(first.value, gain, CONSTANTS.level * tol)),
            is_sound(trial)
            & ~(has_fallen | has_passed_best)
            & ~signal.is_lost
            & (factor > least_factor),
        )

    def along(last: _Search, ray: tuple[jax.Array, jax.Array]) -> tuple[_Search, None]:
        moves, is_new = ray
        # Only the first ray evaluates x itself.
        last = last._replace(
            factor=where(last.factor == 1, 1.0, CONSTANTS.first_factor).astype(x.dtype),
            signal=Signal.none(zero),
            goes_on=is_needed & is_new & (last.value == -jnp.inf),
        )
        return while_loop(lambda now: now.goes_on, functools.partial(attempt, moves), last), None

    rays = jnp.abs(x)[None] > np.array(CONSTANTS.shares, x.dtype)[:, None] * longest
    counts, zero = jnp.sum(rays, axis=1, dtype=jnp.int32), jnp.zeros_like(tol)
    excess = jnp.zeros_like(jax.eval_shape(problem._constraints, point).values)
    blank, no = _Trial(x, zero, zero, excess), zero > 0
    start = _Search(zero + 1, blank, Signal.none(zero), x, zero - jnp.inf, no, no, no)
    found = scan(along, start, (rays, counts > jnp.pad(counts[:-1], (1, 0))))[0]
    return unravel(found.x), found.value, found.has_edge, found.is_bounded
