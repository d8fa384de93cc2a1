"""A problem as a nonlinear programme in one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.smoothing import Rounding, Smoothable
from ipbc_jax._problem.view import BlockView
from ipbc_jax.sets._base import ConstraintValues


class Point(NamedTuple):
    """The programme's functions at v."""

    v: jax.Array
    cost: jax.Array
    rows: jax.Array
    value: jax.Array  # F(x), in the user's sign
    magnitude: jax.Array  # the terms' absolute sum, which sets the rounding error
    least_g: jax.Array

    @property
    def values(self) -> jax.Array:
        return jnp.concatenate([self.v, self.rows])

    @property
    def is_defined(self) -> jax.Array:
        return jnp.isfinite(self.value) & (self.least_g > 0)


class Program:
    """Minimise the cost, with v and the rows, laid end to end, between `lower` and `upper`.

    v is x flattened. For the worst of several ratios, it ends in a level that each must reach.
    A sparse set is described on the support of `like`.
    """

    def __init__(self, problem: Problem, like: Any) -> None:
        self._problem, (flat, self._unravel) = problem, ravel_pytree(like)
        self._own_size, self._has_level = flat.size, problem._ratios_to_level(like) is not None
        self.size = flat.size + self._has_level
        bounds = problem._map(lambda view, x, _: view.block.constraint._bounds(x), like)
        lower, upper = (
            ravel_pytree(problem._join([*side]))[0] for side in zip(*bounds, strict=True)
        )
        free = jnp.full(int(self._has_level), jnp.inf, flat.dtype)
        rows = self._constraints(v := self.vector(like))
        self.lower = jnp.concatenate([lower, -free, rows.lower])
        self.upper = jnp.concatenate([upper, free, rows.upper])
        self.is_free = (self.lower < self.upper)[: self.size]
        self.may_cross_zero = ((self.lower < 0) & (self.upper > 0))[: self.size]
        self.functions = Smoothable(self._point, v)

    def at(self, v: jax.Array, roundings: Sequence[Rounding] | None = None) -> Point:
        return self.functions(v, roundings)

    def x_of(self, v: jax.Array) -> Any:
        return self._unravel(v[: self._own_size])

    def vector(self, x: Any) -> jax.Array:
        flat = ravel_pytree(x)[0]
        if not self._has_level:
            return flat
        worst = self._problem._sign * self._problem._objective(x)
        return jnp.append(flat, jnp.where(jnp.isfinite(worst), worst, 0.0))

    def towards_bounds(self, v: jax.Array, kept: float) -> tuple[jax.Array, jax.Array]:
        """Limits that keep this share of v's distance from its bounds, and never round onto one."""
        info = jnp.finfo(self.lower.dtype)

        def margin(edge: jax.Array) -> jax.Array:
            least = kept * jnp.abs(v - edge) + info.eps * jnp.abs(edge) + info.tiny / info.eps
            return jnp.where(jnp.isfinite(edge) & self.is_free, least, 0.0)

        lower, upper = self.lower[: self.size], self.upper[: self.size]
        return lower + margin(lower), upper - margin(upper)

    def _point(self, v: jax.Array) -> Point:
        def visit(view: BlockView, x: Any, _: None) -> tuple[jax.Array, ...]:
            f, g = view.block._terms(x)
            terms, penalty = view.weights(f) * (f / g), view.penalty(x)
            sizes = jax.lax.stop_gradient((terms, penalty, g))
            return (
                jnp.sum(terms) - penalty,
                jnp.sum(jnp.abs(sizes[0])) + sizes[1],
                jnp.min(sizes[2]),
            )

        problem, x = self._problem, self.x_of(v)
        own, sizes, least = zip(*problem._map(visit, x), strict=True)
        value = problem._total(x, list(own), h := problem._h(x))
        magnitude = sum(map(jnp.sum, sizes), jnp.abs(jax.lax.stop_gradient(h)))
        cost = -v[-1] if self._has_level else -problem._sign * value
        return Point(
            v,
            cost,
            self._constraints(v).values,
            value,
            magnitude,
            jnp.stack([*map(jnp.min, least)]).min(),
        )

    def _constraints(self, v: jax.Array) -> ConstraintValues:
        problem, x = self._problem, self.x_of(v)
        parts = problem._map(lambda view, part, _: view.block.constraint._constraints(part), x)
        parts.append(problem._constraints(x))
        if self._has_level:
            f, g = problem._ratios_to_level(x)
            parts.append(ConstraintValues.between(problem._sign * f / g - v[-1], 0.0, jnp.inf))
        return ConstraintValues.joined(parts, v.dtype)
