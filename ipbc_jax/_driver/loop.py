"""The one loop, and the handing over from a method to those that finish its work."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._driver.options import Options
from ipbc_jax._jax.cpu_kernel import as_one_kernel
from ipbc_jax._jax.loops import run_if, strided_loop
from ipbc_jax._jax.programs import hoist
from ipbc_jax._linalg.numerics import length, select
from ipbc_jax._methods.base import Certificate, Method, State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import History, Result
from ipbc_jax._status import Status, first_of, is_error, unless_running

Carry = tuple[State, History | None]


def run(method: Method, problem: Problem, x0: Any, options: Options) -> tuple[Result, Certificate]:
    """The result from x0, and what its derivatives need.

    With `options.defers`, a run that needs a successor of the rarer kind ends as `RUNNING`.
    """
    tol, max_steps = options.limits(method, jax.tree.leaves(x0)[0].dtype)
    method = method._stand_in(problem, x0, tol)
    heirs = method._successors(problem, x0)

    def is_unfinished(state: State) -> jax.Array:
        return ~is_error(state.status) & ~(state.residual < tol) & (state.num_steps < max_steps)

    def iterate(stepper: Method, stage: int, first: State, history: History | None) -> Carry:
        steps = heirs[stage].after if stage < len(heirs) else max_steps
        limit = first.num_steps + jnp.minimum(steps, max_steps - first.num_steps)

        def keep_going(carry: Carry) -> jax.Array:
            state = carry[0]
            return (
                (state.status == Status.RUNNING)
                & ~(state.residual < tol)
                & (state.num_steps < limit)
            )

        def advance(carry: Carry) -> Carry:
            state = stepper._step(problem, carry[0])
            return state, _record(carry[1], state, options)

        last, history = strided_loop(keep_going, advance, (first, history), options.stride)
        return stepper._finish(problem, first, last), history

    def begin() -> tuple[Carry, Certificate]:
        first = method._start(problem, x0)
        last, history = iterate(method, 0, first, _new_history(first, options))
        return (last, history), method._certificate(problem, last, tol)

    (opening, history), certificate = as_one_kernel(begin)
    last, is_deferred = opening._replace(_memory=None), jnp.asarray(False)
    for stage, heir in enumerate(heirs, 1):
        if options.defers and not heir.is_usual:
            is_deferred = is_unfinished(last)
            break

        def carry_on(stage: int = stage, state: State = last, history: Any = history) -> Any:
            stepper = heirs[stage - 1].build(opening, tol)
            first = stepper._evaluate(
                problem, state._replace(status=first_of(), _memory=opening._memory)
            )
            state, history = iterate(stepper, stage, first, history)
            return (state._replace(_memory=None), history), stepper._certificate(
                problem, state, tol
            )

        is_needed = is_unfinished(last)
        carry, later = _only_if(is_needed, carry_on)
        last, history = select(is_needed, carry, (last, history))
        certificate = certificate.followed_by(later, is_needed)

    status = first_of(
        (is_error(last.status), last.status),
        (options.is_invalid(), Status.INVALID_PARAMETER),
        (last.residual < tol, Status.CONVERGED),
        (is_deferred, Status.RUNNING),
        unless_running(last.status),
        default=Status.MAX_STEPS,
    )
    value = jnp.where(is_error(status), jnp.nan, last.value)
    return Result(last.x, value, status, last.num_steps, last.residual, history), certificate


def _only_if(is_needed: jax.Array, compute: Any) -> Any:
    """`compute()`, or zeros. In a batch on a CPU, only the trials that need it pay."""
    pure, captured = hoist(compute)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pure, captured))
    return as_one_kernel(lambda: run_if(is_needed, lambda _: pure(captured), blank), in_turn=True)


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
