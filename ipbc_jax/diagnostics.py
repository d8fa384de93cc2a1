"""How fast a run converged, and whether a problem's constants meet the paper's assumption."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._driver.starts import draw_starts
from ipbc_jax._jax.backend import require_precision
from ipbc_jax._jax.complex_parts import split
from ipbc_jax._jax.inputs import as_count, as_key, cast, cast_floats, working_dtype
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.pytree import PyTree
from ipbc_jax._linalg.numerics import divide, full_precision, inner
from ipbc_jax._methods.base import checked_start
from ipbc_jax._problem.block import per_ratio
from ipbc_jax._problem.checks import input_status, raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._problem.view import BlockView
from ipbc_jax._result import Result
from ipbc_jax._status import Status, is_error

__all__ = ["ConstantsCheck", "check_constants", "linear_rate"]

_ROUNDING = 32  # epsilons of the terms in an inequality


def linear_rate(result: Result) -> jax.Array:
    """The q for which ||x_{n+1} - x_n|| falls like q^n, fitted to the later half of a run.

    A q near 1 means slow or sublinear convergence.

    Args:
        result: From a solve with `history=True`.

    Returns:
        q, with an entry for each run of a batch. It is NaN if fewer than three steps moved x.

    Raises:
        ValueError: If the result has no history.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.solve(ipbc.problems.analytic(2, 10.0), [10.0, 10.0], ipbc.IPBC(), history=True)
    >>> 0 < float(linear_rate(r)) < 1
    True
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, got {type(result).__name__}.")
    if result.history is None:
        raise ValueError("result has no history. Solve with history=True.")
    return jnp.vectorize(_fitted_rate, signature="(n)->()")(result.history.step_length)


def _fitted_rate(lengths: jax.Array) -> jax.Array:
    # Rejected steps have no length, and the shortest ones are rounding.
    moved = lengths > 4 * jnp.finfo(lengths.dtype).eps * jnp.nanmax(lengths)
    rank = jnp.cumsum(moved, dtype=jnp.int32)
    used = moved & (rank > jnp.minimum(rank[-1] // 2, rank[-1] - 3))
    n = jnp.arange(lengths.size, dtype=lengths.dtype)
    n = jnp.where(used, n - jnp.mean(n, where=used), 0.0)
    slope = jnp.sum(n * jnp.log(jnp.where(used, lengths, 1.0))) / jnp.sum(n**2)
    return jnp.where(rank[-1] >= 3, jnp.exp(slope), jnp.nan)


class ConstantsCheck(PyTree):
    """What `check_constants` found.

    Attributes:
        holds: Whether every block has both constants and no sample contradicts them.
        alpha: The least alpha that the samples allow, for each block and ratio, in the layout
            of the problem's blocks. Infinite if a weighted numerator was negative.
        beta: The same for beta. Infinite if a denominator was not positive.
    """

    holds: jax.Array
    alpha: Any
    beta: Any


def check_constants(problem: Problem, x0: Any, key: Any, n_samples: int = 1024) -> ConstantsCheck:
    """Test each block's `alpha` and `beta` against Assumption 3.1, on pairs of feasible points.

    Samples can refute constants but not prove them.

    Args:
        problem: A problem whose blocks have `alpha` and `beta`.
        x0: A point that gives the shape and scale of x.
        key: A JAX random key.
        n_samples: The number of pairs.

    Returns:
        A `ConstantsCheck`.

    Raises:
        ValueError: For bad values in the problem or x0.

    >>> import ipbc_jax as ipbc
    >>> block = ipbc.Block(lambda x, args: (x**2, 1 + x**2), ipbc.sets.Box(1, 5), alpha=0, beta=1)
    >>> check = check_constants(ipbc.Problem(block), 1.0, jax.random.key(0))
    >>> bool(check.holds), round(float(check.beta), 3)
    (False, 2.0)
    """
    x0, n_samples = checked_start(problem, x0), as_count(n_samples, "n_samples", minimum=2)
    require_precision(dtype := working_dtype((problem, x0)))
    refuse_if_too_large(
        4 * n_samples * tree.size(x0) * dtype.itemsize,
        f"n_samples={n_samples}",
        "Use fewer samples.",
    )
    check, status = _check(traced(problem, x0, key), x0, as_key(key), n_samples)
    raise_for_error(status, problem=problem, x0=x0)
    return check


@functools.partial(jax.jit, static_argnames="count")
@full_precision
def _check(problem: Problem, x0: Any, key: jax.Array, count: int) -> tuple[ConstantsCheck, Status]:
    dtype = working_dtype((problem, x0))
    problem, x0 = cast_floats(problem, dtype), problem._project(split(cast(x0, dtype)))
    points = draw_starts(problem, x0, key, count)
    others = jax.tree.map(lambda rows: jnp.roll(rows, 1, axis=0), points)
    # Curvature peaks show only between near points, and jumps in slope between far ones.
    shares = jnp.resize(jnp.array([1.0, 0.3, 0.1, 0.01, 0.001], dtype), (count,))

    def needed_by_pair(x: Any, other: Any, share: jax.Array) -> list[Any]:
        z = problem._project(tree.add_scale(x, share, tree.sub(other, x)))
        return problem._map(_needed, x, problem._split(z))

    needed = jax.vmap(needed_by_pair)(points, others, shares)
    needed = jax.tree.map(lambda rows: jnp.max(rows, axis=0), needed)
    status = input_status(problem, x0)
    holds = jnp.stack([jnp.all(each) for each in problem._map(_is_enough, x0, needed)]).all()
    alpha, beta = (problem._join(list(column)) for column in zip(*needed, strict=True))
    return ConstantsCheck(holds & ~is_error(status), alpha, beta), status


def _needed(view: BlockView, x: Any, z: Any) -> tuple[jax.Array, jax.Array]:
    """The least alpha and beta for which Assumption 3.1 holds at this x and z."""
    step = tree.sub(z, x)
    (f, g), (df, dg) = jax.jvp(view.block._terms, (x,), (step,))
    f_z, g_z = view.block._terms(z)
    f, df, f_z = (jnp.sign(view.weights(f)) * each for each in (f, df, f_z))

    def constant(*terms: jax.Array) -> jax.Array:
        stacked = jnp.stack(terms)
        rounding = _ROUNDING * jnp.finfo(f.dtype).eps * jnp.sum(jnp.abs(stacked), axis=0)
        # fmax drops the NaN of a point with no derivative.
        return jnp.fmax(divide(2 * (jnp.sum(stacked, axis=0) - rounding), inner(step, step)), 0.0)

    alpha = jnp.where(f > 0, constant(df / (2 * jnp.sqrt(f)), jnp.sqrt(f), -jnp.sqrt(f_z)), 0.0)
    return jnp.where(f >= 0, alpha, jnp.inf), jnp.where(g > 0, constant(g_z, -g, -dg), jnp.inf)


def _is_enough(view: BlockView, x: Any, needed: tuple[jax.Array, jax.Array]) -> jax.Array:
    def covers(given: Any, name: str, least: jax.Array) -> jax.Array:
        given = per_ratio(jnp.nan if given is None else given, name, least)
        return jnp.all((given >= least) & jnp.isfinite(given))

    alpha, beta = view.block._constants(x)
    return covers(alpha, "alpha", needed[0]) & covers(beta, "beta", needed[1])
