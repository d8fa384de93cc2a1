"""Solve on the support of the start, where a set is a union of one convex set per support."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._driver.derivatives import Evidence
from ipbc_jax._driver.loop import run
from ipbc_jax._driver.options import Options
from ipbc_jax._driver.restarts import run_plan
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import select
from ipbc_jax._methods.base import Method
from ipbc_jax._problem.gauss_seidel import slopes
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error


def run_restricted(
    method: Method, problem: Problem, x0: Any, options: Options
) -> tuple[Result, Evidence]:
    """The whole plan, with each such set restricted to the support nearest x0."""
    if problem._is_discrete:
        plain = problem._restricted(x0)._replace(subject_to=())
        found, evidence = run(method, plain, x0, options)
        is_broken = ~is_error(found.status) & (problem._violation(found.x) > 0)
        status = first_of((is_broken, Status.INFEASIBLE), default=found.status)
        value = jnp.where(is_broken, jnp.nan, found.value)
        return found._replace(value=value, status=status), evidence

    @jax.jit  # so that it is traced once
    def from_start(start: Any) -> tuple[Result, Evidence]:
        return run_plan(method, problem._restricted(start), start, options)

    # A support with room to spare is stationary only if no other entry wants to come in.
    def again(carry: Any) -> Any:
        best, start, _, is_first = carry
        found = from_start(start)
        value, margin = found[0].value, 16 * jnp.finfo(found[0].value.dtype).eps
        gains = is_first | (problem._sign * (value - best[0].value) > margin * jnp.abs(value))
        x = found[0].x
        grown, grows = zip(
            *problem._map(
                lambda view, part, w: view.block.constraint._grown(part, w), x, slopes(problem, x)
            ),
            strict=True,
        )
        wants_more = found[0].converged & jnp.stack([*map(jnp.any, grows)]).any()
        return (
            select(gains, found, best),
            problem._join([*grown]),
            gains & wants_more,
            jnp.asarray(False),
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(from_start, x0))
    return while_loop(lambda c: c[2], again, (blank, x0, jnp.asarray(True), jnp.asarray(True)))[0]
