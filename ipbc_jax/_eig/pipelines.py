"""The default route: one search for `k` and `l0`, and proximal steps for what it cannot hold."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._driver.loop import run
from ipbc_jax._driver.options import Options
from ipbc_jax._eig.exact import Support
from ipbc_jax._eig.fixed_support import FixedSupportSteps
from ipbc_jax._eig.generations import Plan, best_of_starts
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax._eig.quotient import Sparsity, quotient_block
from ipbc_jax._eig.search import Found, search
from ipbc_jax._eig.starts import single_start
from ipbc_jax._eig.tabu import Rules
from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.complex_parts import joined, split
from ipbc_jax._jax.loops import run_if
from ipbc_jax._linalg.numerics import select
from ipbc_jax._linalg.vectors import unit
from ipbc_jax._methods.adaptive import AdaptiveIPBC
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.ipbc import IPBC
from ipbc_jax._methods.trfm import TRFM
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._base import Dense
from ipbc_jax.operators._pencil import Pencil
from ipbc_jax.penalties import L1


def best_pipeline(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    """The best answer that the library can give, with x of any length. `plan.x0` is balanced."""
    if isinstance(sparsity.penalty, L1):
        return _with_l1(pencil, sparsity, plan, options)
    # Counting non-zeros does not depend on the coordinates' units, so choose the best ones.
    balanced, size = pencil.balanced(), pencil.size
    is_dense = isinstance(pencil.B, Dense)
    exact_limit = CONSTANTS.largest_exact_dense if is_dense else CONSTANTS.largest_exact
    has_layout = not plan.layout.is_plain
    if sparsity.penalty is not None or (
        sparsity.k and (sparsity.k <= CONSTANTS.most_slots or has_layout)
    ):
        result = _searched(balanced, sparsity, plan, options)
    elif sparsity.k is None and (size <= exact_limit or has_layout):
        everything = Support(jnp.arange(size, dtype=jnp.int32), jnp.int32(size))
        _, found = plan.layout.fit(balanced, everything)
        result = Result(found.x, found.value, found.status, found.num_steps, found.residual)
        result = _with_status(result, options)
    else:
        start = jnp.where(jnp.any(plan.x0 != 0), plan.x0, single_start(balanced))
        result = _steps(balanced, sparsity, start, options)
    return result._replace(x=from_balanced(pencil, result.x))


def with_method(
    method: Method, pencil: Pencil, sparsity: Sparsity, start: jax.Array, options: Options
) -> Result:
    """One run of a method."""
    is_wide = sparsity.k is not None and start.size >= CONSTANTS.fixed_support_ratio * sparsity.k
    pays = (
        pencil.is_dense and is_wide and fast_paths.is_cpu() and fast_paths.ENABLED["fixed support"]
    )
    if pays and isinstance(method, IPBC | TRFM) and not options.history:
        method = FixedSupportSteps(method, *options.limits(method, start.dtype))
    return _steps(pencil, sparsity, start, options, method)


def from_balanced(pencil: Pencil, x: jax.Array) -> jax.Array:
    """x in the user's coordinates."""
    return x if pencil.scale is None else jnp.broadcast_to(pencil.scale, x.shape) * x


def _steps(
    pencil: Pencil,
    sparsity: Sparsity,
    start: jax.Array,
    options: Options,
    method: Method | None = None,
) -> Result:
    problem = Problem(quotient_block(pencil, sparsity))
    return joined(run(method or AdaptiveIPBC(), problem, split(start), options)[0])


def _value(pencil: Pencil, sparsity: Sparsity, x: jax.Array) -> jax.Array:
    return Problem(quotient_block(pencil, sparsity))._objective(split(x))


def _with_status(found: Result, options: Options) -> Result:
    tol, _ = options.limits(AdaptiveIPBC(), found.value.dtype)
    status = first_of(
        unless_running(found.status),
        (found.residual < tol, Status.CONVERGED),
        default=Status.STALLED,
    )
    return found._replace(status=status)


def _slots(size: int, sparsity: Sparsity) -> int:
    return sparsity.k or (size if size <= CONSTANTS.largest_exact else CONSTANTS.penalised_slots)


def _rules(plan: Plan, number: jax.Array, limit: Any, l0: Any = 0.0) -> Rules:
    seed = plan.seed + (number.astype(jnp.uint32) << 16)
    return Rules(jnp.asarray(limit, jnp.int32), jnp.asarray(l0, plan.effort.dtype), seed)


def _searched(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    size, penalty = pencil.size, sparsity.penalty
    slots = _slots(size, sparsity)
    _, max_steps = options.limits(AdaptiveIPBC(), pencil.real_dtype)

    def finish(support: Support, number: jax.Array) -> Found:
        if penalty is None:
            return search(pencil, plan.layout, support, _rules(plan, number, plan.limit), max_steps)
        found = search(
            pencil, plan.layout, support, _rules(plan, number, slots, penalty.weight), max_steps
        )
        # A large start may be singular where no answer is.
        is_excused = is_error(found.status) & (number > 0)
        return select(is_excused, Found.nothing(slots, found.x.dtype), found)

    result = _with_status(best_of_starts(pencil, slots, plan, finish), options)
    if penalty is None or slots == size:
        return result

    # Supports too large for the slots are left to the proximal steps.
    x0_wins = _value(pencil, sparsity, plan.x0) > result.value
    start = select(x0_wins, plan.x0, result.x)

    def carry_on(before: Result) -> Result:
        after = _steps(pencil, sparsity, start, options)
        return after._replace(num_steps=before.num_steps + after.num_steps)

    return run_if((jnp.sum(start != 0) >= slots) & ~is_error(result.status), carry_on, result)


def _with_l1(pencil: Pencil, sparsity: Sparsity, plan: Plan, options: Options) -> Result:
    """Good supports of many sizes start the proximal steps, on the slots and then everywhere."""
    balanced, size = pencil.balanced(), pencil.size
    _, max_steps = options.limits(AdaptiveIPBC(), pencil.real_dtype)

    def finish(support: Support, number: jax.Array) -> Found:
        # Swaps ignore the penalty, so only some starts get them.
        rounds = jnp.where(number % 2 == 0, max_steps, 0)
        found = search(balanced, plan.layout, support, _rules(plan, number, support.used), rounds)
        small = pencil.restricted(found.indices)
        stepped = _steps(small, sparsity, from_balanced(small, found.x), options)
        status = first_of((is_error(found.status), found.status), default=stepped.status)
        steps = found.num_steps + stepped.num_steps
        return Found(found.indices, stepped.x, stepped.value, stepped.residual, status, steps)

    found = best_of_starts(balanced, _slots(size, sparsity), plan, finish)
    # A single coordinate is often a local maximum, and the best one is known.
    ratios = jnp.where(pencil.is_usable, balanced.a_diagonal, -jnp.inf)
    single = jax.nn.one_hot(jnp.argmax(ratios), size, dtype=pencil.vector_dtype)
    starts = jnp.stack([found.x, single, unit(from_balanced(pencil, plan.x0))])
    values = jax.vmap(lambda x: _value(pencil, sparsity, x))(starts)
    result = _steps(pencil, sparsity, starts[jnp.nanargmax(values)], options)
    return result._replace(
        status=first_of((is_error(found.status), found.status), default=result.status),
        num_steps=found.num_steps + result.num_steps,
    )
