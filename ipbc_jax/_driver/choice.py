"""Which of several runs to report."""

import jax
import jax.numpy as jnp

from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result
from ipbc_jax._status import Status, is_error


def best_index(runs: Result, problem: Problem) -> jax.Array:
    """The best run, unless one has shown that the problem itself is at fault."""
    score = jnp.where(is_error(runs.status), -jnp.inf, problem._sign * runs.value)
    if problem.subject_to:
        # A run that ended early may owe its value to breaking a constraint.
        holds = runs.converged | ~jnp.any(jax.vmap(lambda x: problem._rows(x).excess())(runs.x), 1)
        score = jnp.where(holds | ~jnp.any(holds & (score > -jnp.inf)), score, -jnp.inf)
    # Among runs that agree to rounding, one that converged is the better witness.
    rounding = 256 * jnp.finfo(score.dtype).eps * jnp.abs(jnp.max(score))
    score = jnp.where(runs.converged & (score >= score[0]), score + rounding, score)
    # A random start may land where the functions are undefined; x0 may not.
    excused = (runs.status == Status.NONFINITE_OBJECTIVE) & (jnp.arange(score.size) > 0)
    # Nor need every start lead to the constraints.
    excused |= (runs.status == Status.INFEASIBLE) & jnp.any(~is_error(runs.status))
    faulty = is_error(runs.status) & ~excused
    return jnp.where(jnp.any(faulty), jnp.argmax(faulty), jnp.argmax(score))
