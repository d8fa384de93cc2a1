"""A whole plan, which begins again from a shorter x if it ended on a plateau."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._driver.derivatives import Evidence
from ipbc_jax._driver.loop import Run, Runner
from ipbc_jax._driver.options import Options
from ipbc_jax._driver.plan import planned
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._jax.programs import hoist
from ipbc_jax._linalg.numerics import select
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.plateau import shortened
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import History, Result


def run_plan(
    method: Method, problem: Problem, x0: Any, options: Options
) -> tuple[Result, Evidence]:
    """The outcome of every stage that the problem needs."""
    runner = Runner(planned(method, problem, x0), method, problem, options)
    if runner.plan.searches_rays:
        run = _passes(runner, x0, jnp.int32(0), None, jnp.asarray(True))
    else:
        run = runner.every_stage(x0)
    run = runner.tested(run)
    return runner.result(run), run.evidence


def is_on_plateau(runner: Runner, run: Run) -> jax.Array:
    """Whether `restarted` would change a run whose stages have ended."""
    state, is_better = shortened(runner.problem, run.state, runner.limits(run.state.x)[0])
    return is_better | (state.status != run.state.status)


def restarted(runner: Runner, run: Run) -> Run:
    """A run whose stages have ended, after the search along rays and any passes that follow it."""
    run, again = _searched(runner, run)
    later = _passes(runner, run.state.x, run.state.num_steps, run.history, again)
    state, history = select(again, later[:2], run[:2])
    evidence = [*run.evidence, *((is_used & again, each) for is_used, each in later.evidence)]
    return run._replace(state=state, history=history, evidence=evidence)


def _searched(runner: Runner, run: Run) -> tuple[Run, jax.Array]:
    """The run after the search along rays, and whether it is to begin again."""
    tol, max_steps = runner.limits(run.state.x)
    state, is_better = shortened(runner.problem, run.state._replace(_memory=None), tol)
    evidence = [(is_used & ~is_better, each) for is_used, each in run.evidence]
    return run._replace(state=state, evidence=evidence), is_better & (state.num_steps < max_steps)


def _passes(
    runner: Runner, x0: Any, steps: jax.Array, history: History | None, is_needed: jax.Array
) -> Run:
    """Every stage from x0, after so many steps, until no shorter x is better."""

    def one_pass(x0: Any, steps: jax.Array) -> tuple[Run, jax.Array]:
        run = runner.with_fewer_steps(x0, steps).every_stage(x0)
        state = run.state._replace(num_steps=steps + run.state.num_steps)
        return _searched(runner, run._replace(state=state))

    pure, captured = hoist(one_pass, x0, steps)

    def following(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
        before = carry[0]
        run, again = pure(captured, before.state.x, before.state.num_steps)
        return run._replace(history=_joined(before, run.history)), again

    blank, _ = jax.tree.map(jnp.zeros_like, jax.eval_shape(pure, captured, x0, steps))
    first = blank._replace(
        state=blank.state._replace(x=x0, num_steps=steps),
        history=blank.history if history is None else history,
    )
    return while_loop(lambda carry: carry[1], following, (first, is_needed))[0]


def _joined(before: Run, later: History | None) -> History | None:
    """The later start takes the place of the earlier end."""

    def rows(old: jax.Array, new: jax.Array) -> jax.Array:
        is_old = jnp.arange(len(old), dtype=jnp.int32) < before.state.num_steps
        moved = jnp.roll(new, before.state.num_steps, axis=0)
        return jnp.where(jnp.expand_dims(is_old, range(1, old.ndim)), old, moved)

    return jax.tree.map(rows, before.history, later)
