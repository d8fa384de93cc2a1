"""The default route for each kind of sparsity."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._driver.loop import run
from ipbc_jax._driver.options import Options
from ipbc_jax._eig.quotient import Sparsity, quotient_block
from ipbc_jax._eig.restarts import Plan, best_of_restarts, column_start, noise
from ipbc_jax._eig.search import Found, Support, best_size, fit_pencil, search
from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import irregular, select
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._linalg.vectors import unit
from ipbc_jax._methods.adaptive import AdaptiveIPBC
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._base import Dense
from ipbc_jax.operators._pencil import Pencil
from ipbc_jax.penalties import L0

_LARGEST_SEARCHED_K = 512
_PENALISED_SLOTS = 128
_LARGEST_WELL_RESTARTED = 32
_LARGEST_EXACT = 192
_LARGEST_EXACT_DENSE = 4096


def best_pipeline(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    """The best answer that the library can give, with x of any length."""
    if sparsity.penalty is not None and not isinstance(sparsity.penalty, L0):
        return _with_l1(pencil, sparsity, plan, options)
    # Counting non-zeros does not depend on the coordinates' units, so choose the best ones.
    balanced, size = pencil.balanced(), pencil.promise.size
    exact_limit = _LARGEST_EXACT_DENSE if isinstance(pencil.B, Dense) else _LARGEST_EXACT
    if sparsity.penalty is not None:
        result = _with_l0(balanced, sparsity, plan, options)
    elif sparsity.k is not None and sparsity.k <= _LARGEST_SEARCHED_K:
        result = _with_limit(balanced, sparsity.k, plan, options)
    elif sparsity.k is None and size <= exact_limit:
        everything = Support(jnp.arange(size), None)
        fit = fit_pencil(balanced, everything)
        found = Found(everything, fit.x, fit.rho, fit.residual, fit.status, jnp.int32(1))
        result = _as_result(found, size, options)
    else:
        start = default_start(balanced) if plan.x0 is None else plan.x0
        result = _steps(balanced, sparsity, start, options)
    return result._replace(x=from_balanced(pencil, result.x))


def from_balanced(pencil: Pencil, x: jax.Array) -> jax.Array:
    """x in the user's coordinates."""
    return x if pencil.scale is None else pencil.scale * x


def default_start(balanced: Pencil) -> jax.Array:
    """The most promising column of A, roughened so that it is orthogonal to no eigenvector."""
    roughness = 1e-2 * irregular(balanced.promise.size, balanced.promise.dtype)
    return column_start(balanced, jnp.argmax(balanced.promise), roughness)


def _steps(pencil: Pencil, sparsity: Sparsity, start: jax.Array, options: Options) -> Result:
    return run(AdaptiveIPBC(), Problem(quotient_block(pencil, sparsity)), start, options)[0]


def _as_result(found: Found, size: int, options: Options) -> Result:
    tol, _ = options.limits(AdaptiveIPBC(), found.x.dtype)
    status = first_of(
        unless_running(found.status),
        (found.residual < tol, Status.CONVERGED),
        default=Status.STALLED,
    )
    x = jnp.zeros(size, found.x.dtype).at[found.support.indices].set(found.x)
    return Result(x, found.value, status, found.num_steps, found.residual)


def _leading(start: jax.Array, slots: int, count: Any = None) -> Support:
    """The support of the largest entries: `count` of them, or one for every slot."""
    indices = top_k_indices(jnp.abs(start).astype(jnp.float32), slots)
    if count is None:
        return Support(indices, None)
    indices = indices[jnp.argsort(-jnp.abs(start[indices]))]
    return Support(indices, jnp.arange(slots) < count)


def _with_limit(pencil: Pencil, k: int, plan: Plan, options: Options) -> Result:
    _, max_steps = options.limits(AdaptiveIPBC(), pencil.promise.dtype)

    def improve(start: jax.Array, number: jax.Array, best: Found | None) -> Found:
        return search(pencil, _leading(start, k), max_steps, known=best)

    return _as_result(best_of_restarts(pencil, k, plan, improve), pencil.promise.size, options)


def _slots(pencil: Pencil) -> int:
    size = pencil.promise.size
    return size if size <= _LARGEST_EXACT else _PENALISED_SLOTS


def _first_support(
    start: jax.Array, number: jax.Array, slots: int, plan: Plan, first: int
) -> Support:
    """x0's own support, the `first` largest entries of the default start, or a random number."""
    drawn = jnp.round((slots + 1) ** noise(plan.seed, -2 - number, 1, start.dtype)[0]).astype(int)
    count = jnp.where(number < 0, jnp.sum(start != 0), jnp.where(number == 0, first, drawn))
    return _leading(start, slots, jnp.maximum(count, 1))


def _with_l0(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    size, slots = pencil.promise.size, _slots(pencil)
    _, max_steps = options.limits(AdaptiveIPBC(), pencil.promise.dtype)
    price = sparsity.penalty.weight  # type: ignore[union-attr]

    def improve(start: jax.Array, number: jax.Array, _: Found | None) -> Found:
        if slots <= _LARGEST_WELL_RESTARTED:
            return search(pencil, _first_support(start, number, slots, plan, 8), max_steps, price)
        support = _first_support(start, number, slots, plan, 1)
        # Correlated entries can be worth their price together when none is alone.
        sizes = (jnp.sum(support.active), slots // 4, slots // 2)
        actives = jnp.stack([jnp.arange(slots) < count for count in sizes])
        return best_size(pencil, support._replace(active=actives), max_steps, price)

    found = best_of_restarts(pencil, slots, plan, improve)
    result = _as_result(found, size, options)
    if slots == size:
        return result

    # Supports too large for the slots are left to the proximal steps.
    start, too_large = result.x, jnp.all(found.support.active)
    if plan.x0 is not None:
        x0_wins = Problem(quotient_block(pencil, sparsity))._objective(plan.x0) > result.value
        start, too_large = select(x0_wins, plan.x0, start), too_large | x0_wins

    def carry_on(before: Result) -> Result:
        after = _steps(pencil, sparsity, start, options)
        return after._replace(num_steps=before.num_steps + after.num_steps)

    return run_if(too_large & ~is_error(result.status), carry_on, result)


def _with_l1(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    """Good supports of many sizes start the proximal steps, on the slots and then everywhere."""
    balanced, size, slots = pencil.balanced(), pencil.promise.size, _slots(pencil)
    _, max_steps = options.limits(AdaptiveIPBC(), pencil.promise.dtype)

    def improve(start: jax.Array, number: jax.Array, _: Found | None) -> Found:
        support = _first_support(start, number, slots, plan, 32)
        # Swaps ignore the penalty, so only some starts get them.
        found = search(balanced, support, jnp.where(number % 2 == 0, max_steps, 0))
        small = pencil.restricted(found.support.indices)
        stepped = _steps(small, sparsity, from_balanced(small, found.x), options)
        status = first_of((is_error(found.status), found.status), default=stepped.status)
        steps = found.num_steps + stepped.num_steps
        return Found(found.support, stepped.x, stepped.value, stepped.residual, status, steps)

    # A single coordinate is often a local maximum, and the best one is known.
    extra_starts = plan._replace(effort=2.0 if plan.effort is None else 2 * plan.effort)
    found = best_of_restarts(balanced, slots, extra_starts, improve)
    ratios = jnp.where(pencil.promise > -jnp.inf, balanced.a_diagonal, -jnp.inf)
    starts = [
        jnp.zeros(size, found.x.dtype).at[found.support.indices].set(found.x),
        jax.nn.one_hot(jnp.argmax(ratios), size, dtype=ratios.dtype),
        *([] if plan.x0 is None else [unit(from_balanced(pencil, plan.x0))]),
    ]
    values = jax.vmap(Problem(quotient_block(pencil, sparsity))._objective)(jnp.stack(starts))
    result = _steps(pencil, sparsity, jnp.stack(starts)[jnp.nanargmax(values)], options)
    return result._replace(
        status=first_of((is_error(found.status), found.status), default=result.status),
        num_steps=found.num_steps + result.num_steps,
    )
