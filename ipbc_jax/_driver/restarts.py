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
from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.plateau import Shorter, shortened
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import History, Result
from ipbc_jax._status import Status, is_error

# A run from an edge may overshoot onto the plateau again, or the supremum may lie at infinity.
_MOST_EDGES = 2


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
    """Whether `restarted` could change a run whose stages have ended."""
    state, found = shortened(runner.problem, run.state, runner.limits(run.state.x)[0])
    return found.is_better | found.is_edge | (state.status != run.state.status)


def restarted(runner: Runner, run: Run) -> Run:
    """A run whose stages have ended, after the search along rays and any passes that follow it."""
    run, found = _searched(runner, run)
    again = found.is_better | found.is_edge
    later = _passes(runner, found.x, run.state.num_steps, run.history, again)
    is_taken = found.is_better | (found.is_edge & _is_no_worse(runner, later.state, run.state))
    state, history = select(is_taken, later[:2], run[:2])
    evidence = [(is_used & ~is_taken, each) for is_used, each in run.evidence]
    evidence += [(is_used & is_taken, each) for is_used, each in later.evidence]
    return run._replace(state=state, history=history, evidence=evidence)


def _searched(runner: Runner, run: Run) -> tuple[Run, Shorter]:
    """The run after the search along rays, and where it is to begin again."""
    tol, max_steps = runner.limits(run.state.x)
    state, found = shortened(runner.problem, run.state._replace(_memory=None), tol)
    evidence = [(is_used & ~found.is_better, each) for is_used, each in run.evidence]
    has_steps = state.num_steps < max_steps
    found = Shorter(found.x, found.is_better & has_steps, found.is_edge & has_steps)
    return run._replace(state=state, evidence=evidence), found


def _is_no_worse(runner: Runner, new: State, old: State) -> jax.Array:
    """Whether a run from a plateau's edge is to replace the one that ended on the plateau."""
    gain = runner.problem._sign * (new.value - old.value)
    least = runner.limits(old.x)[0] * jnp.abs(old.value)
    return ~is_error(new.status) & (gain > where(new.status == Status.CONVERGED, -least, least))


def _passes(
    runner: Runner, x0: Any, steps: jax.Array, history: History | None, is_needed: jax.Array
) -> Run:
    """Every stage from x0, after so many steps, until no shorter x is worth another pass."""

    def one_pass(x0: Any, steps: jax.Array) -> tuple[Run, Shorter]:
        run = runner.with_fewer_steps(x0, steps).every_stage(x0)
        state = run.state._replace(num_steps=steps + run.state.num_steps)
        return _searched(runner, run._replace(state=state))

    pure, captured = hoist(one_pass, x0, steps)

    def following(carry: tuple[Run, Shorter, jax.Array]) -> tuple[Run, Shorter, jax.Array]:
        before, start, edges = carry
        run, found = pure(captured, start.x, before.state.num_steps)
        run = run._replace(history=_joined(before, run.history))
        is_taken = start.is_better | _is_no_worse(runner, run.state, before.state)
        edges += start.is_edge.astype(edges.dtype)
        is_edge = found.is_edge & is_taken & (edges < _MOST_EDGES)
        found = Shorter(found.x, found.is_better & is_taken, is_edge)
        return select(is_taken, run, before), found, edges

    blank, _ = jax.tree.map(jnp.zeros_like, jax.eval_shape(pure, captured, x0, steps))
    first = blank._replace(
        state=blank.state._replace(x=x0, num_steps=steps),
        history=blank.history if history is None else history,
    )
    start = first, Shorter(x0, is_needed, jnp.asarray(False)), jnp.int32(0)
    return while_loop(lambda carry: carry[1].is_better | carry[1].is_edge, following, start)[0]


def _joined(before: Run, later: History | None) -> History | None:
    """The later start takes the place of the earlier end."""

    def rows(old: jax.Array, new: jax.Array) -> jax.Array:
        is_old = jnp.arange(len(old), dtype=jnp.int32) < before.state.num_steps
        moved = jnp.roll(new, before.state.num_steps, axis=0)
        return jnp.where(jnp.expand_dims(is_old, range(1, old.ndim)), old, moved)

    return jax.tree.map(rows, before.history, later)
