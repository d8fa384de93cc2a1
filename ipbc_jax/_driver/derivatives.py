"""Derivatives of a solution, from its optimality conditions rather than the steps that found it.

Nothing here is traced until a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ipbc_jax._jax.inputs import is_inexact
from ipbc_jax._linalg.numerics import full_precision, select
from ipbc_jax._linalg.undefined import nan_if_used
from ipbc_jax._methods.optimality import Optimality, Perturbation
from ipbc_jax._problem.problem import Problem

# For each stage of a run: whether it had the last word, and why its point is stationary.
Evidence = list[tuple[Any, Optimality]]


def with_derivatives(
    problem: Problem,
    x: Any,
    value: jax.Array,
    evidence: Evidence,
    restate: Callable[[Problem, Any], Problem] = lambda problem, x: problem,
) -> tuple[Any, jax.Array]:
    """The solution and its value, unchanged, but differentiable in all that the problem holds.

    The evidence is about `restate(problem, x)`. What has no derivative gets NaN.
    """
    leaves, structure = jax.tree.flatten(problem)

    def rebuild(leaves: list[Any], x: Any) -> Problem:
        return restate(jax.tree.unflatten(structure, leaves), x)

    return _solution(rebuild, leaves, *lax.stop_gradient((x, value, evidence)))[:2]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(rebuild: Any, leaves: list[Any], x: Any, value: jax.Array, evidence: Evidence) -> Any:
    return x, value, [optimality.unknowns for _, optimality in evidence]


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@full_precision
def _solution_jvp(rebuild: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    leaves, evidence = primals[0], primals[3]
    x, value, unknowns = solution = _solution(rebuild, *primals)
    zeros = jax.tree.map(jnp.zeros_like, solution)
    moving = {
        i: each
        for i, each in enumerate(tangents[0])
        if not isinstance(each, SymbolicZero) and is_inexact(each)
    }
    if not moving:
        return solution, zeros

    def problem_given(*numbers: Any) -> Problem:
        replaced = dict(zip(moving, numbers, strict=True))
        return rebuild([replaced.get(i, leaf) for i, leaf in enumerate(leaves)], primals[1])

    change = Perturbation(problem_given, [leaves[i] for i in moving], [*moving.values()])
    (dx, dvalue, dunknowns), has_x, has_value = zeros, jnp.asarray(False), jnp.asarray(False)
    for i, (is_used, optimality) in enumerate(evidence):
        found = optimality.tangents(change, x, unknowns[i], is_used & jnp.isfinite(value))
        dx, dunknowns[i] = select(found.has_x, (found.x, found.unknowns), (dx, dunknowns[i]))
        dvalue = jnp.where(found.has_value, found.value, dvalue)
        has_x, has_value = has_x | found.has_x, has_value | found.has_value
    dx = jax.tree.map(jnp.add, dx, nan_if_used(~has_x, change.tangents, dx))
    return solution, (dx, dvalue + nan_if_used(~has_value, change.tangents, dvalue), dunknowns)
