"""Solve a problem through a smaller one that has the same optima."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._driver.choice import best_index
from ipbc_jax._driver.derivatives import Evidence
from ipbc_jax._driver.loop import run
from ipbc_jax._driver.options import Options
from ipbc_jax._linalg.numerics import divide, inner, length, select
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._problem.checks import input_status
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.reducible import Reducible, Reduction
from ipbc_jax._result import History, Result
from ipbc_jax._status import Status, first_of, is_error, unless_running


def run_reduced(
    method: Method, problem: Reducible, x0: Any, options: Options
) -> tuple[Result, Evidence]:
    """`run`, on the problem's `Reduction`."""
    start = problem._project(x0)
    first, reduction = problem._objective(start), problem._reduction(start)
    inner_options = options._replace(
        stride=reduction.stride, history=options.history and "iterates"
    )
    found = _best_run(method, reduction, inner_options)

    x = problem._project(reduction.restore(found.x))
    value = problem._objective(x)
    # Rounding may keep x from the value that the smaller problem promises.
    loss = jnp.maximum(problem._sign * (first - value), problem._sign * (found.value - value))
    slack = jnp.maximum(jnp.finfo(value.dtype).eps ** 0.45, 10 * found.residual)
    is_lost, stays = loss > slack * jnp.abs(value), problem._sign * (first - value) > 0
    x, value = select(stays | (found.num_steps == 0), (start, first), (x, value))
    status = first_of(
        unless_running(input_status(problem, x0)),
        (is_error(found.status), found.status),
        (~jnp.isfinite(value), Status.NONFINITE_OBJECTIVE),
        (found.converged & is_lost, Status.STALLED),
        default=found.status,
    )
    result = found._replace(
        x=x,
        value=jnp.where(is_error(status), jnp.nan, value),
        status=status,
        residual=jnp.where(is_lost, jnp.inf, found.residual),
        history=found.history and _restored(problem, reduction, start, found.history, options),
    )
    curvature = reduction.curvature * jnp.where(value == 0, 1.0, jnp.abs(value))
    taus = problem._map(lambda _, part, __: divide(curvature, inner(part, part), 1.0), x)
    return result, [(jnp.asarray(True), FixedPoint(taus, is_near_stationary(result)))]


def _best_run(method: Method, reduction: Reduction, options: Options) -> Result:
    def one(start: Any) -> Result:
        return run(method, reduction.problem, start, options)[0]

    if len(reduction.starts) == 1:
        return one(reduction.starts[0])
    runs = jax.vmap(one)(jax.tree.map(lambda *rows: jnp.stack(rows), *reduction.starts))
    index = best_index(runs, reduction.problem)
    return jax.tree.map(lambda rows: rows[index], runs)


def _restored(
    problem: Problem, reduction: Reduction, start: Any, history: History, options: Options
) -> History:
    """The history in the problem's own variables. Only tau stays that of the smaller problem."""
    points = jax.lax.map(reduction.restore, jax.tree.map(lambda rows: rows[1:], history.x))
    points = jax.tree.map(lambda a, rows: jnp.concatenate([a[None], rows]), start, points)
    blank = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), start)
    points = jax.vmap(lambda x, tau: select(jnp.isnan(tau), blank, x))(points, history.tau)
    before = jax.tree.map(lambda rows: jnp.concatenate([rows[:1], rows[:-1]]), points)
    return History(
        jax.vmap(problem._objective)(points),
        jax.vmap(length)(tree.sub(points, before)),
        history.tau,
        points if options.history == "iterates" else None,
    )
