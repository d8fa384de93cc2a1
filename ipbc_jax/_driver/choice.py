"""Which of several runs to report."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import largest_magnitude
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result
from ipbc_jax._status import Status, is_error


def scores(runs: Any, problem: Problem) -> jax.Array:
    """How good a run, or each run of a batch, is. One that breaks a constraint comes far behind."""
    if runs.value.ndim:
        return jax.vmap(lambda run: scores(run, problem))(runs)
    score = jnp.where(is_error(runs.status), -jnp.inf, problem._sign * runs.value)
    if not problem.subject_to:
        return score
    # A run that ended early may owe its value to breaking a constraint.
    is_short = ~is_error(runs.status) & (runs.status != Status.CONVERGED)
    is_short |= problem._is_discrete & (runs.status == Status.INFEASIBLE)
    return jnp.where(is_short, problem._merit(runs.x), score)


def best_index(runs: Result, problem: Problem) -> jax.Array:
    """The best run, unless one has shown that the problem itself is at fault."""
    score = scores(runs, problem)
    # Among runs that agree to rounding, one that converged is the better witness.
    rounding = 256 * jnp.finfo(score.dtype).eps * jnp.abs(jnp.max(score))
    score = jnp.where(runs.converged & (score >= score[0]), score + rounding, score)
    # A random start may land where the functions are undefined; x0 may not.
    excused = (runs.status == Status.NONFINITE_OBJECTIVE) & (jnp.arange(score.size) > 0)
    # Nor need every start lead to the constraints, or to a support that fits.
    is_lost = (runs.status == Status.INFEASIBLE) | (runs.status == Status.EMPTY_SET)
    if problem._has_restrictions:  # holding nothing is often 0 / 0
        is_nothing = jax.vmap(largest_magnitude)(runs.x) == 0
        is_lost |= is_nothing & is_error(runs.status)
    excused |= is_lost & jnp.any(score > -jnp.inf)
    faulty = is_error(runs.status) & ~excused
    return jnp.where(jnp.any(faulty), jnp.argmax(faulty), jnp.argmax(score))
