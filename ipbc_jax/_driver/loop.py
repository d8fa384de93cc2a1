"""The one loop, and the handing on from one stage of a plan to the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._driver.derivatives import Evidence
from ipbc_jax._driver.options import Options
from ipbc_jax._driver.plan import Plan, Stage, alone
from ipbc_jax._jax.cpu_kernel import as_one_kernel, may_be_one_kernel
from ipbc_jax._jax.loops import run_if, strided_loop, while_loop
from ipbc_jax._jax.programs import hoist
from ipbc_jax._linalg.numerics import length, select
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.optimality import FixedPoint
from ipbc_jax._methods.solver import Solver
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import History, Result
from ipbc_jax._status import Status, first_of, is_error, unless_running


class Run(NamedTuple):
    """Where the stages so far have got to. The state's memory is that of the first."""

    state: State
    history: History | None
    is_in_set: jax.Array
    is_certain: jax.Array
    evidence: Evidence
    start: Any
    start_value: Any


class Runner:
    """Runs the stages of a plan on one problem."""

    def __init__(self, plan: Plan, method: Method, problem: Problem, options: Options) -> None:
        self.plan, self._method, self.problem, self._options = plan, method, problem, options

    def limits(self, x: Any) -> tuple[jax.Array, jax.Array]:
        return self._options.limits(self._method, jax.tree.leaves(x)[0].dtype)

    def with_fewer_steps(self, x: Any, steps: jax.Array) -> "Runner":
        options = self._options._replace(max_steps=self.limits(x)[1] - steps)
        return Runner(self.plan, self._method, self.problem, options)

    def every_stage(self, x0: Any) -> Run:
        run = self.first_stage(x0)
        for stage in self.plan.stages[1:]:
            run = self.later_stage(stage, run)
        return run

    def first_stage(self, x0: Any) -> Run:
        method, problem, stage = self._method, self.problem, self.plan.stages[0]

        def started() -> State:
            blank = method._blank_state(problem, x0, self.plan.projects_start)
            return method._checked(problem, blank, x0, self.plan.projects_start)

        def compute(kind: Callable[..., Solver], blank: State) -> Run:
            solver = kind(problem, blank.x, self.limits(x0)[0])
            first = solver.init(blank)
            first = first._replace(
                status=first_of(unless_running(blank.status), default=first.status)
            )
            return self._iterate(solver, stage, first, _new_history(first, self._options))

        if stage.in_one_kernel and self._options.is_traced and may_be_one_kernel(problem):
            blank = started()  # outside the kernel, since a projection may sort
            first_choice, otherwise = (
                functools.partial(compute, kind, blank)
                for kind in (stage.in_one_kernel, stage.solver)
            )
            return as_one_kernel(first_choice, otherwise=otherwise)
        return as_one_kernel(lambda: compute(stage.solver, started()))

    def is_needed(self, stage: Stage, run: Run) -> jax.Array:
        state = run.state
        if stage.restores:
            is_bad_input = (state.status == Status.NONFINITE_INPUT) | (
                state.status == Status.INVALID_PARAMETER
            )
            return jnp.logical_not(run.is_in_set) & ~is_bad_input
        is_open = ~is_error(state.status) & (state.status != Status.CONVERGED)
        is_in_doubt = (state.status == Status.CONVERGED) & jnp.logical_not(run.is_certain)
        is_open = (is_open & stage.continues) | (is_in_doubt & stage.confirms)
        return is_open & (state.num_steps < self.limits(state.x)[1])

    def later_stage(self, stage: Stage, run: Run) -> Run:
        """In a batch on a CPU, only the trials that need it pay."""

        def compute() -> Run:
            solver = stage.solver(self.problem, run.start, self.limits(run.state.x)[0])
            found = self._iterate(solver, stage, solver.init(run.state), run.history, run)
            return found._replace(
                state=found.state._replace(_memory=None), start=None, start_value=None
            )

        is_needed, (pure, captured) = self.is_needed(stage, run), hoist(compute)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(pure, captured))
        later = as_one_kernel(lambda: run_if(is_needed, lambda _: pure(captured), blank), is_needed)
        before = run._replace(state=run.state._replace(_memory=None))
        state, history, is_in_set, is_certain = select(is_needed, later[:4], before[:4])
        evidence = _followed_by(run.evidence, later.evidence, is_needed)
        return Run(
            state._replace(_memory=run.state._memory),
            history,
            is_in_set,
            is_certain,
            evidence,
            run.start,
            run.start_value,
        )

    def needs_last_test(self, run: Run) -> jax.Array:
        tol = self.limits(run.state.x)[0]
        return jnp.any(jnp.array([test.applies(run.state, tol) for test in self.plan.last_tests]))

    def tested(self, run: Run) -> Run:
        state, tol = run.state, self.limits(run.state.x)[0]
        for test in self.plan.last_tests:
            state = test.tested(state, tol)
        stands = state.status == run.state.status
        evidence = [(is_used & stands, optimality) for is_used, optimality in run.evidence]
        return run._replace(state=state, evidence=evidence)

    def _iterate(
        self,
        solver: Solver,
        stage: Stage,
        first: State,
        history: History | None,
        earlier: Run | None = None,
    ) -> Run:
        steps = self.limits(first.x)[1] - first.num_steps
        limit = first.num_steps + (
            steps if stage.budget is None else jnp.minimum(stage.budget, steps)
        )

        def keep_going(carry: tuple[State, Any]) -> jax.Array:
            return (solver.terminate(carry[0]) == Status.RUNNING) & (carry[0].num_steps < limit)

        def step(carry: tuple[State, Any]) -> tuple[State, Any]:
            state = solver.step(carry[0])
            return state, _record(carry[1], state, self._options)

        def run(carry: tuple[State, Any]) -> tuple[State, Any]:
            state, history = strided_loop(keep_going, step, carry, self._options.stride)
            return solver.restarted(state) if solver.restarts else state, history

        carry = first, history
        last, history = while_loop(keep_going, run, carry) if solver.restarts else run(carry)
        last, start_value = last._replace(status=solver.terminate(last)), first.value
        if earlier is not None and not self.problem.subject_to:
            # Only x0 may displace a solution. The last stage's end could beat it by rounding.
            x, value = select(
                last.status == Status.CONVERGED,
                (earlier.start, earlier.start_value),
                (first.x, first.value),
            )
            first = first._replace(x=x, value=value)
        last = solver.finish(first, last)
        optimality = solver.optimality(last)
        evidence = [] if optimality is None else [(jnp.asarray(True), optimality)]
        is_in_set, is_certain = (
            jnp.asarray(f(last)) for f in (solver.is_in_set, solver.is_certain)
        )
        return Run(last, history, is_in_set, is_certain, evidence, solver.start, start_value)

    def result(self, run: Run) -> Result:
        last = run.state
        status = first_of(
            (is_error(last.status), last.status),
            (self._options.is_invalid(), Status.INVALID_PARAMETER),
            unless_running(last.status),
            (last.num_steps < self.limits(last.x)[1], Status.STALLED),  # a stage's budget ran out
            default=Status.MAX_STEPS,
        )
        value = jnp.where(is_error(status), jnp.nan, last.value)
        return Result(last.x, value, status, last.num_steps, last.residual, run.history)


def run(method: Method, problem: Problem, x0: Any, options: Options) -> tuple[Result, Evidence]:
    """The outcome of a method's own steps, with no other stage."""
    runner = Runner(alone(method, problem), method, problem, options)
    found = runner.every_stage(x0)
    return runner.result(found), found.evidence


def _followed_by(earlier: Evidence, later: Evidence, took_over: jax.Array) -> Evidence:
    """Evidence of one kind is merged, so that its derivatives are compiled once."""
    if not later:
        return earlier
    ((_, new),) = later
    is_used, old = earlier[-1]
    old = old.shaped_like(new) if isinstance(old, FixedPoint) else old
    structure: Any = jax.tree.structure(new)
    if structure == jax.tree.structure(old):
        return [*earlier[:-1], (is_used, select(took_over, new, old))]
    return [*((is_used & ~took_over, old) for is_used, old in earlier), (took_over, new)]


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
