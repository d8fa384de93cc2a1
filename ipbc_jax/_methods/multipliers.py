"""The method of multipliers, around the default method's proximal steps.

It serves constraints where Newton steps cannot: beside a sparse set, a penalty or a user's own
projection, at great size, and in a user's own loop. The constraints become a smooth charge in the
coupling, and their prices move whenever the steps have settled.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import irregular, where
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.optimality import Perturbation, Tangents, fixed_point_tangents
from ipbc_jax._methods.solver import no_worse
from ipbc_jax._problem.gauss_seidel import proximal_pass
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of, is_error
from ipbc_jax.couplings._base import Coupling

_PROBES = 8
_INNER_STEPS = 100  # between changes of prices; more as the charge stiffens


class _Charged(Coupling):
    """The problem's own coupling, less the augmented Lagrangian's charge for its constraints."""

    problem: Problem
    prices: jax.Array
    give: jax.Array  # how far a row yields to a unit of price

    def next_prices(self, x: Any) -> jax.Array:
        rows = self.problem._constraints(x)
        return rows._replace(values=rows.values + self.give * self.prices).excess() / self.give

    def _value(self, x: Any, args: Any) -> jax.Array:
        later = self.next_prices(x)
        charge = jnp.sum(self.give * (later - self.prices) * (later + self.prices)) / 2
        return self.problem._sign * (self.problem._h(x) - charge)

    def relaxed(self) -> Problem:
        return self.problem._replace(coupling=self, subject_to=())


class _Memory(NamedTuple):
    inner: State
    prices: jax.Array
    give: jax.Array
    units: jax.Array
    softness: jax.Array  # the give in those units
    target: jax.Array  # for the residual of the inner steps
    violation: jax.Array  # at the last change of prices
    refusals: jax.Array
    latest: jax.Array  # the prices that the last step points to


class _Conditions(NamedTuple):
    """x and the scaled multipliers, `unknowns`, are a fixed point of one step in both."""

    holds: jax.Array
    unknowns: jax.Array
    give: jax.Array
    units: jax.Array
    taus: Any

    def _step(self, problem: Problem, point: Any) -> tuple[Any, jax.Array]:
        x, shifts = point
        charged = _Charged(problem, shifts * self.units / self.give, self.give)
        moved = proximal_pass(charged.relaxed(), x, self.taus)
        shifts = charged.next_prices(x) * self.give / self.units
        return (moved, shifts), charged.relaxed()._objective(moved)

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        return self._step(problem, (x, self.unknowns))[1]

    def tangents(self, change: Perturbation, x: Any, unknowns: Any, is_used: Any) -> Tangents:
        exists = is_used & self.holds
        (dx, shifts), value = fixed_point_tangents(self._step, change, (x, unknowns), exists)
        return Tangents(dx, shifts, value, exists, exists)


class Multipliers(Method):
    """Its residual is the larger of the steps' own and of how far the prices have yet to move."""

    steps: Method

    _follows_changes: ClassVar[bool] = True

    def _evaluate(self, problem: Problem, state: State) -> State:
        memory = state._memory
        if memory is None:
            softness = jnp.full_like(state.value, 0.1)
            units, give = _units_and_give(problem, state.x, softness)
            inner = state._replace(_memory=None)
            memory = _Memory(
                inner,
                jnp.zeros_like(units),
                give,
                units,
                softness,
                softness / 10,
                softness * jnp.inf,
                jnp.int32(0),
                jnp.zeros_like(units),
            )
        relaxed = _Charged(problem, memory.prices, memory.give).relaxed()
        inner = self.steps._evaluate(relaxed, memory.inner._replace(x=state.x))
        value, memory = problem._objective(state.x), memory._replace(inner=inner)
        return state._replace(tau=inner.tau, value=value, status=inner.status, _memory=memory)

    def _step(self, problem: Problem, state: State) -> State:
        memory = state._memory
        charged = _Charged(problem, memory.prices, memory.give)
        inner = self.steps._step(charged.relaxed(), memory.inner)
        prices, eps = charged.next_prices(inner.x), float(jnp.finfo(state.value.dtype).eps)
        violation = jnp.max(
            jnp.abs(prices - memory.prices) * memory.give / memory.units, initial=0.0
        )

        def reprice(memory: _Memory) -> _Memory:
            lags = (violation > memory.violation / 4) & (violation > eps**0.75)
            softness = jnp.maximum(where(lags, memory.softness / 5, memory.softness), eps**0.5)
            is_spent = (softness <= eps**0.5) | (violation <= eps**0.75)
            refusals = where(
                is_spent & (violation >= 0.9 * memory.violation), memory.refusals + 1, 0
            )
            units, give = _units_and_give(problem, inner.x, softness)
            blank = inner._replace(num_steps=jnp.int32(0), _memory=None)
            fresh = self.steps._evaluate(_Charged(problem, prices, give).relaxed(), blank)
            target = jnp.maximum(memory.target / 10, eps**0.6)
            return _Memory(
                fresh, prices, give, units, softness, target, violation, refusals, prices
            )

        has_settled = (inner.residual < memory.target) | (inner.status == Status.STALLED)
        is_overdue = inner.num_steps >= (_INNER_STEPS / memory.softness**0.5).astype(jnp.int32)
        is_due = (has_settled | is_overdue) & ~is_error(inner.status)
        memory = run_if(is_due, reprice, memory._replace(inner=inner, latest=prices))
        status = first_of(
            (is_error(inner.status), inner.status),
            ((memory.refusals >= 8) & (violation > eps ** (1 / 3)), Status.INFEASIBLE),
            (memory.refusals >= 8, Status.STALLED),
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
            return jnp.max(
                jnp.abs(problem._constraints(state.x).excess()) / state._memory.units, initial=0.0
            )

        eps = float(jnp.finfo(last.value.dtype).eps)
        slack = eps**0.4 * jnp.abs(last.value)
        return no_worse(
            problem, first, last, violation(first) <= 8 * eps, violation(last) <= eps**0.5, slack
        )

    def _optimality(self, problem: Problem, state: State) -> _Conditions:
        memory = state._memory
        # A stiff charge would magnify the solution's error, so this one is soft.
        units, give = _units_and_give(problem, state.x, jnp.ones_like(state.value))
        relaxed = _Charged(problem, memory.latest, give).relaxed()
        fresh = self.steps._evaluate(relaxed, state._replace(_memory=None))
        optimality: Any = self.steps._optimality(relaxed, fresh)
        holds, shifts = state.status == Status.CONVERGED, memory.latest * give / units
        return _Conditions(holds, shifts, give, units, optimality.taus)


def _units_and_give(problem: Problem, x: Any, softness: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A function's unit is how much it changes when x changes by its own size."""
    flat, unravel = ravel_pytree(x)
    extents = jnp.abs(flat)

    def functions(point: jax.Array) -> jax.Array:
        return jnp.append(
            problem._constraints(unravel(point)).values, problem._objective(unravel(point))
        )

    # Forward mode, built from reverse mode alone, which is all that is asked of a user's function.
    values, pull_back = jax.vjp(functions, flat)
    push = jax.vjp(lambda weights: pull_back(weights)[0], values)[1]
    steps = extents[None, :] * irregular(_PROBES * flat.size, flat.dtype).reshape(_PROBES, -1)
    changes = jnp.max(jnp.abs(jax.vmap(push)(steps)[0]), axis=0)
    rows = problem._constraints(x)
    distances = jnp.minimum(jnp.abs(rows.values - rows.lower), jnp.abs(rows.values - rows.upper))
    offsets = jnp.append(where(distances < jnp.inf, distances, 0.0), jnp.abs(values[-1]) / 100)
    units = where(jnp.isfinite(changes), changes, 0.0) + offsets
    units = where(units > 0, units, 1.0)
    return units[:-1], softness * units[:-1] * (units[:-1] / units[-1])
