"""Solve a problem from one start or from many."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._driver.options import Options, checked_method, checked_options
from ipbc_jax._driver.programs import Request, next_program
from ipbc_jax._jax.inputs import as_count, as_key, is_complex, working_dtype
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.quick_compile import is_outermost, quickly_compiled
from ipbc_jax._methods.base import Method, checked_start
from ipbc_jax._problem.checks import raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._result import Result


def solve(
    problem: Problem,
    x0: Any,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | str = False,
    multipliers: bool = False,
) -> Result:
    """Find a stationary point of a problem. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: From `ipbc_jax.problems`, or a `Problem`.
        x0: The start, an array or a pytree; its complex leaves are complex variables. It is
            projected on the set, and need not meet `subject_to`.
        method: `AdaptiveIPBC()` by default.
        tol: The bound on the residual: 1e-8 in float64 and 1e-4 in float32 for the default
            method, 1e-6 and 1e-5 for the others.
        max_steps: 10,000 for the default method, 6000 for the others.
        history: True records the objective, step length and tau; "iterates" adds x.
        multipliers: Fill in the result's `multipliers`.

    Returns:
        A `Result`, whose x has the structure of x0.

    Raises:
        ValueError: For bad values. Under `jit` or `vmap`, `status` reports them instead.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.solve(ipbc.problems.analytic(2, 10.0), [10.0, 10.0])
    >>> round(float(r.value), 6), bool(r.converged)
    (6.0, True)
    """
    x0, method = checked_start(problem, x0), checked_method(method)
    options = checked_options(method, tol, max_steps, history, *_footprint(problem, x0))
    return _solved(method, problem, x0, options, multipliers)


def multistart(
    problem: Problem,
    x0: Any,
    key: Any,
    n_starts: int = 32,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    multipliers: bool = False,
) -> Result:
    """The best of `n_starts` runs of `solve`, made at once: from x0 and from random starts.

    The starts suit each block's set. `runs` in the result holds every run's outcome, so you
    can see how many agreed. On `Sparse` and `Binary`, a search over supports follows.

    Args:
        problem: As in `solve`.
        x0: The first start. It also gives the others their shape and scale.
        key: A JAX random key, for the other starts.
        n_starts: The number of runs, which must be static.
        method: As in `solve`.
        tol: As in `solve`.
        max_steps: The most steps in each run, as in `solve`.
        multipliers: Fill in those of the best run.

    Returns:
        The best run's `Result`, with `runs` filled in.

    Raises:
        ValueError: For bad values. Under `jit` or `vmap`, `status` reports them instead.

    >>> import ipbc_jax as ipbc
    >>> hills = lambda x, args: (2 + jnp.sin(x), 1 + (x - 8) ** 2 / 100)
    >>> problem = ipbc.problems.sum_of_ratios(hills, ipbc.sets.Box(0, 10))
    >>> r = ipbc.multistart(problem, 1.0, jax.random.key(0))
    >>> round(float(r.runs.value[0]), 2), round(float(r.value), 2)
    (2.15, 3.0)
    """
    x0, method = checked_start(problem, x0), checked_method(method)
    n_starts = as_count(n_starts, "n_starts")
    size, dtype = _footprint(problem, x0)
    options = checked_options(method, tol, max_steps, False, size, dtype)
    vectors_a_run = 10
    refuse_if_too_large(
        n_starts * vectors_a_run * (size + 2) * dtype.itemsize,
        f"n_starts={n_starts}",
        "Use fewer starts, or sweep over keys.",
    )
    return _solved(method, problem, x0, options, multipliers, as_key(key), n_starts)


def _solved(
    method: Method,
    problem: Problem,
    x0: Any,
    options: Options,
    multipliers: Any,
    key: Any = None,
    n_starts: int | None = None,
) -> Result:
    """On a plain call each stage is a program of its own, compiled only if it is reached."""
    if not isinstance(multipliers, bool | np.bool_):
        raise TypeError(f"multipliers must be True or False, got {multipliers!r}.")
    options = options._replace(is_traced=not is_outermost())
    inputs = method, traced(problem, x0, method, options, key), x0, options, key
    program, runs = quickly_compiled(next_program, ("request",)), None
    request = Request(None if options.is_traced else 0, n_starts, bool(multipliers))
    while True:
        result, runs, stage = program(*inputs, runs, request=request)
        if stage is None or not int(stage):
            break
        request = request._replace(stage=int(stage))
    raise_for_error(result.status, problem=problem, x0=x0)
    return result


def _footprint(problem: Problem, x0: Any) -> tuple[int, Any]:
    sizes = (jnp.size(leaf) * (1 + is_complex(leaf)) for leaf in jax.tree.leaves(x0))
    return sum(sizes), working_dtype((problem, x0))
