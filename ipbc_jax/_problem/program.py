"""A problem as a nonlinear programme in one vector, with its values and derivatives."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.batching import images_of_axes, is_tiny
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._linalg.numerics import all_finite, where
from ipbc_jax._problem.piecewise import Pieces, Piecewise
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.quotients import parametric, quotient, slacks_above
from ipbc_jax._problem.view import BlockView
from ipbc_jax.sets._base import ConstraintValues
from ipbc_jax.sets._points import scalar


class Point(NamedTuple):
    """The programme's functions at v."""

    v: jax.Array
    cost: jax.Array
    constraints: jax.Array
    value: jax.Array  # F(x), in the user's sign
    magnitude: jax.Array  # the terms' absolute sum, which sets the rounding error
    least_g: jax.Array
    switches: Any = None

    @property
    def values(self) -> jax.Array:
        """All that `lower` and `upper` bound."""
        return jnp.concatenate([self.v, self.constraints])

    @property
    def outputs(self) -> jax.Array:
        """All that the Jacobian has rows for."""
        return jnp.concatenate([self.constraints, self.switches.z])

    @property
    def is_defined(self) -> jax.Array:
        return jnp.isfinite(self.value) & (self.least_g > 0)


class Derivatives(NamedTuple):
    """Those of a programme at one point.

    Attributes:
        g: The cost's gradient.
        J: The Jacobian of the constraints, then of the switching variables.
        H: The Lagrangian's Hessian.
        weights: The Lagrangian's derivative in each maximum. It is convex in those with a
            positive weight.
        smoothing_errors: How much the cost, then each constraint, changes if every maximum rises
            by the scale of its switching variable.
        exist: Whether g and J are finite, as they are not for a root at zero. Entries that are
            not finite are given as 0.
    """

    g: jax.Array
    J: jax.Array
    H: jax.Array
    weights: jax.Array
    smoothing_errors: jax.Array
    exist: jax.Array


class _Evaluation(NamedTuple):
    """What is traced of a programme. The level's constraints are formed later, from `ratios`."""

    point: Point
    ratios: tuple[jax.Array, jax.Array] | None  # signed for maximising
    lower: jax.Array
    upper: jax.Array


class Program:
    """Minimise the cost, with v and the constraints, end to end, between `lower` and `upper`.

    v is x flattened. The worst of several ratios is in epigraph form: v ends in a level that each
    must reach. A sparse set is described on the support of `like`. Any penalty is `L1`.

    With `is_parametric`, a lone ratio r = f / g has the Hessian of `parametric`. That is concave
    for a concave f over a convex g, and at a solution it is the true Hessian along the constraints.
    So has each of the ratios whose worst counts.

    Attributes:
        subject_to: Where those constraints lie among the bounded values.
        is_level: Marks those that ask a ratio to reach the level.
        knee: The slack beyond which those saturate, as in `slacks_above`.
        by_rows: Whether its matrices are worked a row at a time, as one CPU kernel needs.
    """

    def __init__(
        self, problem: Problem, like: Any, is_parametric: bool = False, by_rows: bool = False
    ) -> None:
        self._is_parametric, self.subject_to = is_parametric, slice(0)
        self._problem, (flat, self._unravel) = problem, ravel_pytree(like)
        self._own_size, self.has_level = flat.size, problem._is_worst_of_ratios
        self.size = flat.size + self.has_level
        self.by_rows = by_rows or is_tiny(self.size)
        v = jnp.pad(flat, (0, int(self.has_level)))
        self.functions = Piecewise(self._evaluate, v)
        first, ratios, self.lower, self.upper = self.functions.exact(v)
        self.is_level = np.arange(self.lower.size)[::-1] < (ratios[0].size if ratios else 0)
        self.is_free = (self.lower < self.upper)[: self.size]
        self.is_constraint = jnp.arange(self.lower.size) >= self.size
        self.start, self.first_value = v, first.value
        self.knee: jax.Array | float = jnp.inf
        if ratios is not None:
            sizes = jnp.abs(lax.stop_gradient(jnp.divide(*ratios)))
            largest = jnp.max(where(sizes < jnp.inf, sizes, 0.0))
            self.knee = where(largest > 0, largest, 1.0)
            level = problem._sign * first.value
            self.start = v.at[-1].set(where(jnp.isfinite(level), level, 0.0))

    def with_knee(self, knee: jax.Array) -> "Program":
        bent = copy.copy(self)
        bent.knee = knee
        return bent

    def within(self, sizes: jax.Array) -> "Program":
        """The same programme, with no entry of x larger than its own among these."""
        if not self._problem._may_have_rays:
            return self
        others = self.lower.size - self._own_size
        limits = jnp.pad(sizes[: self._own_size], (0, others), constant_values=jnp.inf)
        boxed = copy.copy(self)
        boxed.lower, boxed.upper = jnp.maximum(self.lower, -limits), jnp.minimum(self.upper, limits)
        return boxed

    @property
    def is_own(self) -> jax.Array:
        """Marks the entries of v that are those of x."""
        return jnp.arange(self.size) < self._own_size

    def length(self, v: jax.Array) -> jax.Array:
        """The largest size of an entry of x."""
        return jnp.max(jnp.abs(v[: self._own_size]))

    def x_of(self, v: jax.Array) -> Any:
        return self._unravel(v[: self._own_size])

    def exactly_at(self, v: jax.Array) -> Point:
        return self._completed(self.functions.exact(v))

    def at(self, v: jax.Array, pieces: Pieces, counts: list[jax.Array]) -> Point:
        found, switches = self.functions(v, pieces, counts)
        return self._completed(found)._replace(switches=switches)

    def jumps(self, v: jax.Array) -> list[jax.Array]:
        """The `counts` for `at`."""

        def total(found: _Evaluation) -> jax.Array:
            at = self._completed(found)
            return at.cost + jnp.sum(at.constraints)

        return self.functions.jumps(v, total)

    def differentiate(
        self,
        v: jax.Array,
        pieces: Pieces,
        counts: list[jax.Array],
        scales: jax.Array,
        lagrangian: Any,
    ) -> tuple[Point, Derivatives]:
        """Where the objective is undefined it is left out, so that steps seek the constraints."""

        def first_order(point: jax.Array) -> tuple[Any, Any]:
            def tapped(v: jax.Array, tap: jax.Array) -> tuple[jax.Array, Point]:
                at = self.at(v, pieces._replace(tap=tap), counts)
                return lagrangian(at), at

            tap = varying_like(jnp.sum(point[v.size :]) * scales, lambda: v)
            (slope, weights), at = jax.grad(tapped, (0, 1), has_aux=True)(point[: v.size], tap)
            return (at.cost, at.outputs, slope), (at, weights)

        point = jnp.pad(v, (0, int(scales.size > 0)))
        _, along, (at, weights) = jax.linearize(first_order, point, has_aux=True)
        g, J, H = images_of_axes(
            lambda axis: along(varying_like(axis, lambda: v)), point, self.by_rows
        )
        g, H, weights = (where(at.is_defined, each, 0.0) for each in (g, H, weights))
        exist = all_finite((g[: v.size], J[:, : v.size]))
        g, J, H, weights = (where(jnp.isfinite(each), each, 0.0) for each in (g, J, H, weights))
        size, count = v.size, at.constraints.size
        smoothing_errors = jnp.abs(jnp.append(jnp.sum(g[size:]), jnp.sum(J[:count, size:], axis=1)))
        return at, Derivatives(
            g[:size], J[:, :size], H[:, :size].T, weights, smoothing_errors, exist
        )

    def _completed(self, found: _Evaluation) -> Point:
        at, divided = found.point, parametric if self._is_parametric else quotient
        if found.ratios is None:
            return at
        slacks = slacks_above(at.v[-1], *found.ratios, self.knee, divided)
        return at._replace(constraints=jnp.concatenate([at.constraints[: -slacks.size], slacks]))

    def _evaluate(self, v: jax.Array) -> _Evaluation:
        problem, x = self._problem, self.x_of(v)
        parts = problem._set_constraints(x)
        first = self.size + sum(each.values.size for each in parts if each is not None)
        parts.append(problem._constraints(x))
        self.subject_to = slice(first, first + parts[-1].values.size)
        ratios = None
        if self.has_level:
            (block,) = problem._groups
            f, g = block.ratios.candidates(problem._split(x)[0], block.args)
            ratios = problem._sign * f, g
            parts.append(ConstraintValues.between(jnp.zeros_like(f), 0.0, jnp.inf))
            f, g = lax.stop_gradient(ratios)
            worst = jnp.min(f / jnp.abs(g))
            summary = (
                problem._sign * worst,
                jnp.maximum(jnp.abs(worst), jnp.abs(lax.stop_gradient(v[-1]))),
                # An infinite ratio is not the worst.
                jnp.min(where((g == 0) & (f > 0), jnp.inf, g)),
            )
        else:
            summary = self._objective(x)
        constraints = ConstraintValues.joined(parts, v.dtype)
        bounds = problem._map(lambda view, x, _: view.block.constraint._bounds(x), x)
        lower, upper = (ravel_pytree(problem._join([*b]))[0] for b in zip(*bounds, strict=True))
        free = jnp.full(int(self.has_level), jnp.inf, v.dtype)
        lower = jnp.concatenate([lower, -free, constraints.lower])
        upper = jnp.concatenate([upper, free, constraints.upper])
        cost = -v[-1] if self.has_level else -problem._sign * summary[0]
        return _Evaluation(Point(v, cost, constraints.values, *summary), ratios, lower, upper)

    def _objective(self, whole: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        def visit(view: BlockView, x: Any, _: None) -> tuple[jax.Array, ...]:
            f, g = view.block._terms(x)
            is_lone = (
                f.size == 1
                and problem.coupling is None
                and view.block.penalty is None
                and problem._layout(whole) == [(1, self._own_size)]
            )
            terms = view.weights(f) * (
                parametric(f, g) if self._is_parametric and is_lone else f / g
            )
            if view.block.penalty is not None:
                weight = scalar(view.block.penalty.weight, "weight", f.dtype)
                terms = jnp.append(terms, -weight * jnp.sum(jnp.abs(ravel_pytree(x)[0])))
            sizes = lax.stop_gradient((terms, g))
            return jnp.sum(terms), jnp.sum(jnp.abs(sizes[0])), jnp.min(sizes[1])

        problem = self._problem
        own, sizes, least = zip(*problem._map(visit, whole), strict=True)
        value = problem._total(whole, list(own), h := problem._h(whole))
        magnitude = sum(map(jnp.sum, sizes), jnp.abs(lax.stop_gradient(h)))
        return value, magnitude, jnp.stack([*map(jnp.min, least)]).min()
