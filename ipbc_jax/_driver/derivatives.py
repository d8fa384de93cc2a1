"""Derivatives of a solution, from its optimality condition rather than the steps that found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.complex_parts import split
from ipbc_jax._jax.inputs import is_inexact
from ipbc_jax._jax.programs import hoist, without_derivatives
from ipbc_jax._linalg.linear_solve import solve_linear
from ipbc_jax._linalg.numerics import all_finite, full_precision, select
from ipbc_jax._linalg.vectors import with_derivative_of
from ipbc_jax._methods.base import Certificate, FixedPoint
from ipbc_jax._problem.gauss_seidel import proximal_pass
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result


def is_near_stationary(result: Result) -> jax.Array:
    """Whether a run converged, or stopped so close to it that its derivatives still hold."""
    return result.converged | (result.residual < jnp.finfo(result.residual.dtype).eps ** (1 / 3))


def with_derivatives(
    problem: Problem, x: Any, value: jax.Array, certificate: Certificate
) -> tuple[Any, jax.Array]:
    """The solution and its value, unchanged, but differentiable in all that the problem holds.

    A solution is a fixed point of the proximal step T, so dx = (I - dT/dx)^-1 dT. The value
    needs no such solve: by the envelope theorem, F(T(x)) with x held fixed has its derivative.
    On a kink, the mix of the pieces stands in for that. What has no derivative gets NaN.
    """
    found, is_open = (x, value), jnp.asarray(True)
    for conditions in certificate.conditions:
        exists = conditions.holds & jnp.isfinite(value)
        own = _attached(
            conditions.fixed_point(problem, x), x, value, conditions.is_used, (exists, exists)
        )
        found, is_open = (
            select(conditions.is_used, own, found),
            is_open & jnp.logical_not(conditions.is_used),
        )
    if certificate.taus is None:
        return found
    by_steps = _attached(
        *_proximal(problem, x, value, certificate, is_open if certificate.conditions else None)
    )
    return select(is_open, by_steps, found) if certificate.conditions else by_steps


def _attached(
    fixed: FixedPoint, x: Any, value: jax.Array, is_used: Any, exists: Any
) -> tuple[Any, jax.Array]:
    pure, captured = hoist(fixed.step_and_value, fixed.unknowns)
    captured = captured if is_used is None else _heeded_if(is_used, captured)
    unknowns, value = _fixed_point(pure, fixed.is_dense, captured, fixed.unknowns, value, exists)
    return jax.tree.map(with_derivative_of, x, fixed.x_of(unknowns)), value


def _proximal(
    problem: Problem, x: Any, value: jax.Array, certificate: Certificate, is_used: Any
) -> Any:
    flat, unravel = ravel_pytree(x)
    taus, pieces, _ = certificate
    is_smooth = has_slope = all_finite((value, taus))
    if pieces is not None:
        has_slope |= without_derivatives(lambda: pieces.meet_at(problem, x)) & jnp.isfinite(value)
    taus = [jnp.where(is_smooth, tau, 1.0) for tau in taus or ()]

    def step_and_value(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        smooth = problem if pieces is None else _heeded_if(is_smooth, problem)
        moved = proximal_pass(smooth, unravel(point), taus)
        value = smooth._objective(moved)
        if pieces is not None:
            mixed, captured = hoist(lambda: pieces.value(problem, x))
            value = jnp.where(is_smooth, value, mixed(_heeded_if(~is_smooth, captured)))
        return ravel_pytree(moved)[0], value

    return FixedPoint(flat, step_and_value, unravel), x, value, is_used, (is_smooth, has_slope)


def _heeded_if(condition: jax.Array, tree: Any) -> Any:
    """The same numbers, through which no derivative passes otherwise, not even a NaN."""

    def gated(leaf: Any) -> Any:
        return jnp.where(condition, leaf, lax.stop_gradient(leaf)) if is_inexact(leaf) else leaf

    return jax.tree.map(gated, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fixed_point(
    step: Callable[..., Any],
    is_dense: bool,
    captured: list[Any],
    x: jax.Array,
    value: jax.Array,
    exists: Any,
) -> tuple[jax.Array, jax.Array]:
    return x, value


@functools.partial(_fixed_point.defjvp, symbolic_zeros=True)
@full_precision
def _fixed_point_jvp(
    step: Callable[..., Any], is_dense: bool, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    captured, changes = primals[0], tangents[0]
    x, value = _fixed_point(step, is_dense, *primals)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def step_given(*values: Any) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return step([replaced.get(i, held) for i, held in enumerate(captured)], x)

    moved = [changes[i] for i in moving]
    _, (push, value_change) = jax.jvp(step_given, [captured[i] for i in moving], moved)
    _, response = jax.linearize(lambda point: point - step(captured, point)[0], x)
    # Added rather than multiplied, the NaN also reaches an input that only steers a comparison.
    total = sum(jnp.sum(part).astype(value.dtype) for part in jax.tree.leaves(split(moved)))
    x_mark, value_mark = (
        jnp.where(exists, 0, jnp.full_like(value, jnp.nan)) * total for exists in primals[3]
    )
    return (x, value), (
        solve_linear(response, push, x, is_dense) + x_mark,
        value_change + value_mark,
    )
