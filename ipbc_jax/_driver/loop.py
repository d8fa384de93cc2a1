"""The one loop."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._driver.options import Options
from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import length, select
from ipbc_jax._methods.base import Certificate, Method, State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import History, Result
from ipbc_jax._status import Status, first_of, is_error, unless_running

Carry = tuple[State, History | None]


def run(method: Method, problem: Problem, x0: Any, options: Options) -> tuple[Result, Certificate]:
    """The result from x0, and what its derivatives need."""
    return as_one_kernel(lambda: _run(method, problem, x0, options))


def _run(method: Method, problem: Problem, x0: Any, options: Options) -> tuple[Result, Certificate]:
    first = method._start(problem, x0)
    tol, max_steps = options.limits(method, first.value.dtype)

    def passed(state: State) -> jax.Array:
        return state.residual < tol

    def iterate(stepper: Method, carry: Carry, limit: jax.Array) -> Carry:
        def keep_going(carry: Carry) -> jax.Array:
            state = carry[0]
            return (state.status == Status.RUNNING) & ~passed(state) & (state.num_steps < limit)

        def advance(carry: Carry) -> Carry:
            state = stepper._advance(problem, carry[0])
            return state, _record(carry[1], state, options)

        return while_loop(keep_going, advance, carry)

    heir = method._successor(problem, first, tol)
    limit = jnp.minimum(max_steps, heir._steps_before_takeover) if heir else max_steps
    last, history = iterate(method, (first, _new_history(first, options)), limit)
    taus, pieces = method._block_taus(problem, last), None
    if heir and (successor := method._successor(problem, last, tol)):
        status = first_of((is_error(last.status), last.status))
        taken_over = successor._refresh(problem, last._replace(status=status))
        last, history = iterate(successor, (taken_over, history), max_steps)
        moved_on = last.num_steps > taken_over.num_steps
        taus = select(moved_on, successor._block_taus(problem, last), taus)
        pieces = successor._pieces(last, tol)
    last = method._finish(problem, first, last)
    status = first_of(
        (is_error(last.status), last.status),
        (options.is_invalid(), Status.INVALID_PARAMETER),
        (passed(last), Status.CONVERGED),
        unless_running(last.status),
        default=Status.MAX_STEPS,
    )
    value = jnp.where(is_error(status), jnp.nan, last.value)
    return Result(last.x, value, status, last.num_steps, last.residual, history), Certificate(
        taus, pieces
    )


def _row(state: State, options: Options) -> History:
    iterate = state.x if options.history == "iterates" else None
    return History(state.value, length(tree.sub(state.x, state.x_prev)), state.tau, iterate)


def _new_history(first: State, options: Options) -> History | None:
    if not options.history:
        return None
    blank = jax.tree.map(
        lambda entry: jnp.full((options.history_rows, *entry.shape), jnp.nan, entry.dtype),
        _row(first, options),
    )
    return _record(blank, first, options)


def _record(history: History | None, state: State, options: Options) -> History | None:
    if history is None:
        return None
    row = _row(state, options)
    return jax.tree.map(lambda rows, entry: rows.at[state.num_steps].set(entry), history, row)
