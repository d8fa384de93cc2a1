"""The compiled part of a call: analyse, plan, run, and attach the derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._driver.derivatives import with_derivatives
from ipbc_jax._driver.loop import Run, Runner
from ipbc_jax._driver.multipliers import multipliers_of
from ipbc_jax._driver.neighbourhood import searchable
from ipbc_jax._driver.options import Options
from ipbc_jax._driver.plan import Reformulation, numbers_a_run, planned, reformulation
from ipbc_jax._driver.reduction import run_reduced
from ipbc_jax._driver.restarts import is_on_plateau, restarted, run_plan
from ipbc_jax._driver.restriction import run_restricted
from ipbc_jax._driver.search import best_of, searched
from ipbc_jax._driver.starts import draw_starts
from ipbc_jax._jax.complex_parts import joined
from ipbc_jax._jax.memory import capacity, refuse_if_too_large
from ipbc_jax._jax.sharding import automatic_sharding
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._linalg.undefined import without_derivative
from ipbc_jax._methods.base import Method, in_working_precision
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result

_RUNS: dict[Reformulation, Callable[..., Any]] = {
    Reformulation.NONE: run_plan,
    Reformulation.RESTRICTION: run_restricted,
    Reformulation.REDUCTION: run_reduced,
}


class Request(NamedTuple):
    """What a program is to do. A `stage` of None stands for all, and `n_starts` None for x0."""

    stage: int | None
    n_starts: int | None
    multipliers: bool


@functools.partial(jax.jit, static_argnames="request")
@automatic_sharding
@full_precision
def next_program(
    method: Method,
    problem: Problem,
    x0: Any,
    options: Options,
    key: Any,
    runs: Run | None,
    request: Request,
) -> tuple[Result, Run | None, jax.Array | None]:
    """The result so far, the runs to go on from, and the next stage that they need, or 0."""
    method, given, x0 = in_working_precision(method, problem, x0)
    method, problem, x0, options = lax.stop_gradient((method, given, x0, options))
    kind, count, following = reformulation(method, problem), request.n_starts, None
    each = (lambda function: function) if count is None else _batcher(method, problem, x0, count)
    starts = x0 if count is None or request.stage else draw_starts(problem, x0, key, count)

    def solve_each(starts: Any, options: Options) -> Any:
        return each(lambda start: _RUNS[kind](method, problem, start, options))(starts)

    if count is not None and searchable(problem, x0):
        _, max_steps = options.limits(method, jax.tree.leaves(x0)[0].dtype)
        result, evidence = searched(solve_each, each, problem, starts, options, max_steps)
    else:
        if request.stage is None or kind is not Reformulation.NONE:
            found = solve_each(starts, options)
        else:
            runner = Runner(planned(method, problem, x0), method, problem, options)
            runs, following = _one_stage(runner, each, request.stage, starts, runs)
            found = each(runner.result)(runs), runs.evidence
        result, evidence = found if count is None else best_of(found[0], found[1], problem)

    def restate(problem: Problem, x: Any) -> Problem:
        return problem._restricted(x) if kind is Reformulation.RESTRICTION else problem

    if request.multipliers:
        found = multipliers_of(problem, result.x, evidence, restate)
        result = result._replace(multipliers=without_derivative(given, found))
    x, value = with_derivatives(given, result.x, result.value, evidence, restate)
    return joined(result._replace(x=x, value=value)), runs, following


def _one_stage(
    runner: Runner, each: Callable[[Any], Any], number: int, starts: Any, runs: Run | None
) -> tuple[Run, jax.Array]:
    """Restarts have the number after the last stage's, and the last test has the next."""
    stages = runner.plan.stages
    if number > len(stages):
        return each(runner.tested)(runs), jnp.int32(0)
    if number == 0:
        found = each(runner.first_stage)(starts)
    elif number == len(stages):
        found = each(functools.partial(restarted, runner))(runs)
    else:
        found = each(functools.partial(runner.later_stage, stages[number]))(runs)
    following = jnp.where(
        jnp.any(each(runner.needs_last_test)(found)), jnp.int32(len(stages) + 1), 0
    )
    if runner.plan.searches_rays and number < len(stages):
        is_needed = each(functools.partial(is_on_plateau, runner))(found)
        following = jnp.where(jnp.any(is_needed), len(stages), following)
    for later in reversed(range(number + 1, len(stages))):
        is_needed = each(functools.partial(runner.is_needed, stages[later]))(found)
        following = jnp.where(jnp.any(is_needed), later, following)
    return found, following


def _batcher(method: Method, problem: Problem, x0: Any, count: int) -> Callable[[Any], Any]:
    """`vmap`, in parts if the runs would not fit in memory at once."""
    needed = numbers_a_run(method, problem, x0) * jax.tree.leaves(x0)[0].dtype.itemsize
    refuse_if_too_large(needed, "Each start of multistart", "Use fewer variables, or float32.")
    fits = count if count * needed < 2**26 else max(capacity() // (4 * needed), 1)
    if fits >= count:
        return jax.vmap
    # Parts of one size leave no remainder to compile.
    part = max(size for size in range(1, fits + 1) if count % size == 0)

    def in_parts(function: Callable[[Any], Any], batch: Any) -> Any:
        parts = jax.tree.map(lambda a: a.reshape(count // part, part, *a.shape[1:]), batch)
        found = lax.map(jax.vmap(function), parts)
        return jax.tree.map(lambda a: a.reshape(count, *a.shape[2:]), found)

    return lambda function: functools.partial(in_parts, function)
