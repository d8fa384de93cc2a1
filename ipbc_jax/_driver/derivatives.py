"""Derivatives of a solution, from its optimality condition rather than the steps that found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.programs import hoist
from ipbc_jax._linalg.linear_solve import solve_linear
from ipbc_jax._linalg.numerics import all_finite, full_precision
from ipbc_jax._problem.gauss_seidel import proximal_pass
from ipbc_jax._problem.problem import Problem


def with_derivatives(
    problem: Problem, x: Any, value: jax.Array, taus: list[jax.Array]
) -> tuple[Any, jax.Array]:
    """The solution and its value, unchanged, but differentiable in all that the problem holds.

    A solution is a fixed point of the proximal step T, so dx = (I - dT/dx)^-1 dT. The value
    needs no such solve: by the envelope theorem, F(T(x)) with x held fixed has its derivative.
    A NaN value or tau marks a solution with no derivative, which then comes out as NaN.
    """
    flat, unravel = ravel_pytree(x)

    def step_and_value(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        moved = proximal_pass(problem, unravel(point), taus)
        return ravel_pytree(moved)[0], problem._objective(moved)

    pure, captured = hoist(step_and_value, flat)
    flat, value = _fixed_point(pure, captured, flat, value, all_finite((value, taus)))
    return unravel(flat), value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(
    step: Callable[..., Any], captured: list[Any], x: jax.Array, value: jax.Array, exists: Any
) -> tuple[jax.Array, jax.Array]:
    return x, value


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision
def _fixed_point_jvp(step: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    captured, changes = primals[0], tangents[0]
    x, value = _fixed_point(step, *primals)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def step_given(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return step([replaced.get(i, held) for i, held in enumerate(captured)], x)

    _, (push, value_change) = jax.jvp(
        step_given, [captured[i] for i in moving], [changes[i] for i in moving]
    )
    _, response = jax.linearize(lambda point: point - step(captured, point)[0], x)
    mark = jnp.where(primals[3], jnp.ones_like(value), jnp.nan)
    return (x, value), (mark * solve_linear(response, push, like=x), mark * value_change)
