"""Solve a problem from one start or from many."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._driver.derivatives import is_near_stationary, with_derivatives
from ipbc_jax._driver.options import Options, checked_method, checked_options
from ipbc_jax._driver.pieces import run_on_pieces
from ipbc_jax._driver.search import searched
from ipbc_jax._driver.smoothness import sits_on_kink
from ipbc_jax._driver.starts import draw_starts
from ipbc_jax._jax.complex_parts import joined
from ipbc_jax._jax.inputs import as_count, as_key, is_complex, working_dtype
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.programs import without_derivatives
from ipbc_jax._jax.quick_compile import is_outermost, quickly_compiled
from ipbc_jax._jax.sharding import automatic_sharding
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._methods.base import Certificate, Method, checked_start, in_working_precision
from ipbc_jax._problem.checks import raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._result import Result
from ipbc_jax._status import Status


def solve(
    problem: Problem,
    x0: Any,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | str = False,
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
    return _with_least_compiling(_solve, method, problem, x0, options)


def multistart(
    problem: Problem,
    x0: Any,
    key: Any,
    n_starts: int = 32,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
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
    return _with_least_compiling(
        _multistart, method, problem, x0, options, as_key(key), n_starts=n_starts
    )


def _with_least_compiling(
    solver: Any,
    method: Method,
    problem: Problem,
    x0: Any,
    options: Options,
    *more: Any,
    **static: Any,
) -> Result:
    """Where the status can be read, compile a method's successors only once a run needs them."""
    given, problem = problem, traced(problem, x0, method, options, *more)
    solver, defers = quickly_compiled(solver, tuple(static)), is_outermost()
    result = solver(method, problem, x0, options._replace(defers=defers), *more, **static)
    if defers and np.any(np.asarray((result.runs or result).status.code) == Status.RUNNING.code):
        result = solver(method, problem, x0, options, *more, **static)
    raise_for_error(result.status, problem=given, x0=x0)
    return result


def _footprint(problem: Problem, x0: Any) -> tuple[int, Any]:
    sizes = (jnp.size(leaf) * (1 + is_complex(leaf)) for leaf in jax.tree.leaves(x0))
    return sum(sizes), working_dtype((problem, x0))


def _differentiable(
    method: Method, problem: Problem, result: Result, certificate: Certificate
) -> Result:
    if method._may_restate and problem._has_restrictions:
        problem = problem._restricted(result.x)
    if certificate.taus is not None:
        has_jammed = certificate.pieces is not None and certificate.pieces.is_stationary
        kinked = without_derivatives(lambda: sits_on_kink(problem, result.x, has_jammed))
        is_smooth = is_near_stationary(result) & jnp.logical_not(kinked)
        certificate = certificate._replace(
            taus=[jnp.where(is_smooth, tau, jnp.nan) for tau in certificate.taus]
        )
    x, value = with_derivatives(problem, result.x, result.value, certificate)
    return joined(result._replace(x=x, value=value))


@jax.jit
@automatic_sharding
@full_precision
def _solve(method: Method, problem: Problem, x0: Any, options: Options) -> Result:
    method, problem, x0 = in_working_precision(method, problem, x0)
    found = without_derivatives(lambda: run_on_pieces(method, problem, x0, options))
    return _differentiable(method, problem, *found)


@functools.partial(jax.jit, static_argnames="n_starts")
@automatic_sharding
@full_precision
def _multistart(
    method: Method, problem: Problem, x0: Any, options: Options, key: jax.Array, n_starts: int
) -> Result:
    method, problem, x0 = in_working_precision(method, problem, x0)

    def best_run() -> tuple[Result, Any]:
        starts = draw_starts(problem, x0, key, n_starts)
        _, max_steps = options.limits(method, jax.tree.leaves(x0)[0].dtype)
        solve = functools.partial(run_on_pieces, method, problem)
        return searched(solve, problem, starts, options, max_steps)

    return _differentiable(method, problem, *without_derivatives(best_run))
