"""The method of multipliers (Hestenes, 1969; Powell, 1969), around the default method's steps.

It serves constraints where Newton steps cannot: beside a sparse set, a penalty or a user's own
projection, at great size, and in a user's own loop. The steps maximise the augmented Lagrangian

    F(x) - sum(delta (y'^2 - y^2)) / 2,    y' = excess(c(x) + delta y) / delta,

and whenever they have settled, y moves to y'. The schedule is that of Birgin and Martinez,
"Practical augmented Lagrangian methods for constrained optimization" (2014), Algorithm 4.1.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import divide, irregular, length, where
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.optimality import (
    Perturbation,
    Tangents,
    fixed_point_tangents,
    has_true_derivative,
    objective_along,
)
from ipbc_jax._methods.solver import no_worse
from ipbc_jax._problem.gauss_seidel import proximal_map
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of, is_error
from ipbc_jax.couplings._base import Coupling


@dataclasses.dataclass(frozen=True)
class Constants:
    first_penalty: float = 0.1  # delta, for a scaled constraint
    enough_feasibility: float = 0.25  # their tau: unless the violation falls by this, delta does
    stiffening: float = 5.0  # their gamma
    no_progress: float = 0.9  # above this share, the violation has not fallen
    most_refusals: int = 8  # of it to fall under the stiffest penalty
    tightening: float = 10.0  # of the inner tolerance, at each update
    inner_steps: int = 100  # at most, between updates; more as the penalty stiffens
    probes: int = 8  # directions that measure each function's scale


CONSTANTS = Constants()


class _Augmented(Coupling):
    """The problem's own coupling, less the augmented Lagrangian's term for its constraints."""

    problem: Problem
    y: jax.Array
    delta: jax.Array

    def updated(self, x: Any) -> jax.Array:
        found = self.problem._constraints(x)
        return found._replace(values=found.values + self.delta * self.y).excess() / self.delta

    def _value(self, x: Any, args: Any) -> jax.Array:
        later = self.updated(x)
        term = jnp.sum(self.delta * (later - self.y) * (later + self.y)) / 2
        return self.problem._sign * (self.problem._h(x) - term)

    def relaxed(self) -> Problem:
        return self.problem._replace(coupling=self, subject_to=())


class _Memory(NamedTuple):
    inner: State
    y: jax.Array
    delta: jax.Array
    scales: jax.Array
    penalty: jax.Array  # delta in those scales
    target: jax.Array  # for the residual of the inner steps
    violation: jax.Array  # at the last update
    refusals: jax.Array
    latest: jax.Array  # the multipliers that the last step points to


class _Conditions(NamedTuple):
    """x and the scaled multipliers, `unknowns`, are a fixed point of one step in both."""

    holds: jax.Array
    unknowns: jax.Array
    delta: jax.Array
    scales: jax.Array
    taus: Any

    def _step(self, problem: Problem, center: Any, point: Any) -> tuple[Any, jax.Array]:
        x, shifts = point
        augmented = _Augmented(problem, shifts * self.scales / self.delta, self.delta)
        moved = proximal_map(augmented.relaxed(), center[0], x, self.taus)
        shifts = augmented.updated(x) * self.delta / self.scales
        return (moved, shifts), objective_along(augmented.relaxed(), x, moved)

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        return self._step(problem, *[(x, self.unknowns)] * 2)[1]

    def tangents(self, change: Perturbation, x: Any, unknowns: Any, is_used: Any) -> Tangents:
        exists = is_used & self.holds & has_true_derivative(change.problem, x, self.taus)
        (dx, shifts), value = fixed_point_tangents(self._step, change, (x, unknowns), exists)
        return Tangents(dx, shifts, value, exists, exists)


class Multipliers(Method):
    """Its residual is the larger of the steps' own and of how far y has yet to move."""

    steps: Method

    _follows_changes: ClassVar[bool] = True

    def _evaluate(self, problem: Problem, state: State) -> State:
        memory = state._memory
        if memory is None:
            penalty = jnp.full_like(state.value, CONSTANTS.first_penalty)
            scales, delta = _scales_and_delta(problem, state.x, penalty)
            y, target = jnp.zeros_like(scales), penalty / CONSTANTS.tightening
            inner, unknown = state._replace(_memory=None), penalty * jnp.inf
            memory = _Memory(inner, y, delta, scales, penalty, target, unknown, jnp.int32(0), y)
        relaxed = _Augmented(problem, memory.y, memory.delta).relaxed()
        inner = self.steps._evaluate(relaxed, memory.inner._replace(x=state.x))
        value, memory = problem._objective(state.x), memory._replace(inner=inner)
        return state._replace(tau=inner.tau, value=value, status=inner.status, _memory=memory)

    def _step(self, problem: Problem, state: State) -> State:
        memory = state._memory
        augmented = _Augmented(problem, memory.y, memory.delta)
        inner = self.steps._step(augmented.relaxed(), memory.inner)
        y, eps = augmented.updated(inner.x), float(jnp.finfo(state.value.dtype).eps)
        violation = jnp.max(jnp.abs(y - memory.y) * memory.delta / memory.scales, initial=0.0)

        def update(memory: _Memory) -> _Memory:
            lags = violation > jnp.maximum(
                CONSTANTS.enough_feasibility * memory.violation, eps**0.75
            )
            penalty = where(lags, memory.penalty / CONSTANTS.stiffening, memory.penalty)
            penalty = jnp.maximum(penalty, eps**0.5)
            is_spent = (penalty <= eps**0.5) | (violation <= eps**0.75)
            stays = violation >= CONSTANTS.no_progress * memory.violation
            refusals = where(is_spent & stays, memory.refusals + 1, 0)
            scales, delta = _scales_and_delta(problem, inner.x, penalty)
            blank = inner._replace(num_steps=jnp.int32(0), _memory=None)
            fresh = self.steps._evaluate(_Augmented(problem, y, delta).relaxed(), blank)
            # A state pickled by an earlier release has no gap, and a loop cannot add one.
            pairs = zip(fresh._memory, inner._memory, strict=True)
            fresh = fresh._replace(_memory=[new._replace(gap=old.gap) for new, old in pairs])
            target = jnp.maximum(memory.target / CONSTANTS.tightening, eps**0.6)
            return _Memory(fresh, y, delta, scales, penalty, target, violation, refusals, y)

        has_settled = (inner.residual < memory.target) | (inner.status == Status.STALLED)
        most = (CONSTANTS.inner_steps / memory.penalty**0.5).astype(jnp.int32)
        is_due = (has_settled | (inner.num_steps >= most)) & ~is_error(inner.status)
        memory = run_if(is_due, update, memory._replace(inner=inner, latest=y))
        is_blocked = memory.refusals >= CONSTANTS.most_refusals
        status = first_of(
            (is_error(inner.status), inner.status),
            (is_blocked & (violation > eps ** (1 / 3)), Status.INFEASIBLE),
            (is_blocked, Status.STALLED),
        )
        return state._replace(
            x=inner.x,
            x_prev=state.x,
            tau=inner.tau,
            value=problem._objective(inner.x),
            residual=jnp.maximum(inner.residual, 10 * violation),
            num_steps=state.num_steps + 1,
            status=status,
            _memory=memory,
        )

    def _finish(self, problem: Problem, first: State, last: State, tol: jax.Array) -> State:
        def violation(state: State) -> jax.Array:
            excess = jnp.abs(problem._constraints(state.x).excess())
            return jnp.max(excess / state._memory.scales, initial=0.0)

        eps = float(jnp.finfo(last.value.dtype).eps)
        is_feasible = violation(last) <= jnp.maximum(eps**0.5, tol)
        slack = eps**0.4 * jnp.abs(last.value)
        return no_worse(problem, first, last, violation(first) <= 8 * eps, is_feasible, slack)

    def _optimality(self, problem: Problem, state: State) -> _Conditions:
        y = state._memory.latest
        # A stiff penalty would magnify the solution's error, so this one is soft.
        scales, delta = _scales_and_delta(problem, state.x, jnp.ones_like(state.value))
        relaxed = _Augmented(problem, y, delta).relaxed()
        fresh = self.steps._evaluate(relaxed, state._replace(_memory=None))
        optimality: Any = self.steps._optimality(relaxed, fresh)
        holds = state.status == Status.CONVERGED
        # A first tau follows the slope, which has vanished, so the penalty's curvature is a floor.
        least = divide(jnp.max(scales * (scales / delta), initial=0.0), length(state.x) ** 2)
        taus = [jnp.maximum(tau, least) for tau in optimality.taus]
        return _Conditions(holds, y * delta / scales, delta, scales, taus)


def _scales_and_delta(problem: Problem, x: Any, penalty: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A function's scale is how much it changes when x changes by its own size."""
    flat, unravel = ravel_pytree(x)

    def functions(point: jax.Array) -> jax.Array:
        x = unravel(point)
        return jnp.append(problem._constraints(x).values, problem._differentiable_objective(x))

    # Forward mode, built from reverse mode alone, which is all that is asked of a user's function.
    values, pull_back = jax.vjp(functions, flat)
    push = jax.vjp(lambda weights: pull_back(weights)[0], values)[1]
    probes = irregular(CONSTANTS.probes * flat.size, flat.dtype).reshape(CONSTANTS.probes, -1)
    changes = jnp.max(jnp.abs(jax.vmap(push)(jnp.abs(flat)[None, :] * probes)[0]), axis=0)
    found = problem._constraints(x)
    distances = jnp.minimum(
        jnp.abs(found.values - found.lower), jnp.abs(found.values - found.upper)
    )
    offsets = jnp.append(where(distances < jnp.inf, distances, 0.0), jnp.abs(values[-1]) / 100)
    scales = where(jnp.isfinite(changes), changes, 0.0) + offsets
    scales = where(scales > 0, scales, 1.0)
    # The constraints that can bind at once share the objective's scale between them.
    share = scales[-1] / max(min(distances.size, flat.size), 1) ** 0.5
    return scales[:-1], penalty * scales[:-1] * (scales[:-1] / share)
