"""The one form that every polyhedral set takes: bounds and linear constraints on a flat vector."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.knapsack import project_on_knapsack, project_on_simplex
from ipbc_jax._linalg.numerics import divide, full_precision, where
from ipbc_jax._linalg.polyhedral import System, project_on_null_space, project_on_polyhedron
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._base import ConstraintValues, Set, Unconstrained
from ipbc_jax.sets._box import Box, bounds_conflict
from ipbc_jax.sets._points import as_point, flatten


def least_terms(lower: Any, upper: Any, a: Any, xp: Any) -> Any:
    """The terms of a'x where that is least over the bounds."""
    choose = np.where if xp is np else where
    return a * choose(a > 0, lower, choose(a < 0, upper, 0.0))


def rounding_of_sum(count: int, dtype: Any) -> float:
    """What rounding may add to a sum of this many terms, relative to their magnitudes."""
    return (16 + count**0.5) * float(np.finfo(dtype).eps)


def exceeds(terms: Any, b: Any, xp: Any) -> Any:
    """Whether the sum of the terms passes b by more than rounding."""
    return xp.sum(terms) - rounding_of_sum(terms.size, terms.dtype) * xp.sum(xp.abs(terms)) > b


class FlatPolyhedron(PyTree):
    """{x : lower <= x <= upper, A x <= b}, where the first `num_equalities` hold with equality.

    The number of constraints chooses the projection: a clip for none, a search over breakpoints for
    one, and Newton's method on the dual for several. `is_simplex` says that the only constraint
    fixes the sum of x, and that each entry is either fixed or bounded below alone.
    """

    lower: jax.Array
    upper: jax.Array
    A: jax.Array
    b: jax.Array
    num_equalities: int = static(default=0)
    is_simplex: bool = static(default=False)

    @staticmethod
    def box(lower: jax.Array, upper: jax.Array) -> "FlatPolyhedron":
        A, b = (jnp.zeros(shape, lower.dtype) for shape in ((0, lower.size), 0))
        return FlatPolyhedron(lower, upper, A, b)

    @property
    def system(self) -> System:
        return System(self.A, self.b, jnp.asarray(np.arange(self.b.size) < self.num_equalities))

    def restricted(self, indices: jax.Array) -> "FlatPolyhedron":
        """On these entries, with every other one zero."""
        lower, upper = take(self.lower, indices), take(self.upper, indices)
        return self._replace(lower=lower, upper=upper, A=take(self.A, (slice(None), indices)))

    def project(self, x: jax.Array) -> jax.Array:
        lower, upper = self.lower, self.upper
        if self.b.size == 0:
            return clip(x, lower, upper)
        if self.b.size > 1:
            return project_on_polyhedron(x, self.system, lower, upper)[0]
        if not self.is_simplex:
            return project_on_knapsack(
                x, lower, upper, self.A[0], self.b[0], self.num_equalities > 0
            )
        is_free = lower < upper
        shifted = where(is_free, x - lower, float(jnp.finfo(x.dtype).min) / 2)
        return lower + where(is_free, project_on_simplex(shifted, self.b[0] - jnp.sum(lower)), 0.0)

    def project_scaled(self, x: jax.Array, scaling: jax.Array, warm_start: Any) -> tuple[Any, Any]:
        """The y with the least ||scaling * (y - x)||; the multipliers of several constraints."""
        if self.b.size == 0:
            return self.project(x), None
        lower, upper, A = self.lower * scaling, self.upper * scaling, self.A / scaling[None, :]
        scaled = self._replace(lower=lower, upper=upper, A=A, is_simplex=False)
        if self.b.size == 1:
            y, multipliers = scaled.project(x * scaling), None
        else:
            y, _, multipliers = project_on_polyhedron(
                x * scaling, scaled.system, lower, upper, warm_start
            )
        # Undoing the scaling must leave an entry exactly on its bound.
        y = where(y <= lower, self.lower, where(y >= upper, self.upper, y / scaling))
        return y, multipliers

    def project_and_test(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The projection, and whether the polyhedron is empty, for numbers that are valid."""
        is_empty = ~jnp.all(self.lower <= self.upper)
        if self.b.size <= 1:
            return self.project(x), is_empty | self._cannot_meet_constraint()
        y, is_infeasible, _ = project_on_polyhedron(x, self.system, self.lower, self.upper)
        return y, is_empty | is_infeasible

    def _cannot_meet_constraint(self) -> Any:
        """Whether no point between the bounds meets the one constraint, if there is one."""
        if self.b.size == 0:
            return False
        a, b = self.A[0], self.b[0]
        if self.is_simplex:
            can_grow = jnp.any(self.lower < self.upper)
            return exceeds(self.lower, b, jnp) | (~can_grow & exceeds(-self.lower, -b, jnp))
        is_above = exceeds(least_terms(self.lower, self.upper, a, jnp), b, jnp)
        if not self.num_equalities:
            return is_above
        return is_above | exceeds(least_terms(self.lower, self.upper, -a, jnp), -b, jnp)

    def is_invalid(self) -> jax.Array:
        """Whether one bound or constraint by itself has a number that no point can meet."""
        is_valid = jnp.all(jnp.isfinite(self.A)) & jnp.all(self.b > -jnp.inf)
        if self.num_equalities:
            is_valid &= jnp.all(self.b[: self.num_equalities] < jnp.inf)
        return bounds_conflict(self.lower, self.upper) | ~is_valid

    def is_empty(self) -> jax.Array:
        if self.b.size <= 1:
            return self.is_invalid() | self._cannot_meet_constraint()
        data = lax.stop_gradient((self.system, self.lower, self.upper))
        return self.is_invalid() | project_on_polyhedron(jnp.zeros_like(self.lower), *data)[1]

    @full_precision
    def constraints(self, x: jax.Array) -> ConstraintValues:
        return ConstraintValues(
            self.A @ x, where(self.system.is_equality, self.b, -jnp.inf), self.b
        )

    def tangent(self, direction: jax.Array, is_free: jax.Array | None = None) -> jax.Array:
        """The direction less its least-squares fit, on the free entries, by the equalities."""
        if not self.num_equalities:
            return direction
        if self.is_simplex:
            if is_free is None:
                return direction - jnp.mean(direction)
            count = jnp.sum(is_free, dtype=direction.dtype)
            return direction - divide(jnp.sum(where(is_free, direction, 0.0)), count)
        A = self.A[: self.num_equalities]
        free = A if is_free is None else where(is_free[None, :], A, 0.0)
        if self.num_equalities > 1:
            return project_on_null_space(direction, free)
        scale = scale_of(free)
        a, a_free = A[0] / scale, free[0] / scale
        normal = divide(a, jnp.sum(a_free**2))
        for _ in range(2):  # the second pass removes the first one's rounding
            direction -= jnp.sum(a_free * direction) * normal
        return direction


class PolyhedralSet(Set):
    """A set that states itself as a `FlatPolyhedron`, from which all else follows."""

    _described = "whole"

    @abc.abstractmethod
    def _flat(self, like: Any) -> FlatPolyhedron:
        """The set, for points with the structure of `like`."""

    def _coordinates(self, x: Any) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
        """The vector on which `_flat` acts, and the function that makes a point of such a one."""
        return flatten(x)

    def project(self, x: Any) -> Any:
        vector, restore = self._coordinates(x)
        return restore(self._flat(x).project(vector))

    def _project_scaled(self, x: Any, scaling: Any) -> Any:
        return self._project_warm(x, scaling, None)[0]

    def _project_warm(self, x: Any, scaling: Any, multipliers: Any) -> tuple[Any, Any]:
        (vector, restore), (factors, _) = self._coordinates(x), self._coordinates(scaling)
        y, found = self._flat(x).project_scaled(vector, factors, multipliers)
        return restore(y), found

    def _zero_multipliers(self, x: Any) -> Any:
        b = self._flat(x).b
        return jnp.zeros_like(b) if b.size > 1 else None

    def _is_empty(self, like: Any) -> jax.Array:
        return self._flat(like).is_empty()

    def _tangent(self, x: Any, direction: Any) -> Any:
        vector, restore = self._coordinates(direction)
        return restore(self._flat(x).tangent(vector))

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        (_, restore), flat = self._coordinates(x), self._flat(x)
        return restore(flat.lower), restore(flat.upper)

    def _enclosing_box(self, x: Any) -> tuple[Any, Any]:
        (_, restore), flat = self._coordinates(x), self._flat(x)
        least = least_terms(flat.lower[None, :], flat.upper[None, :], flat.A, jnp)
        room = divide((flat.b - jnp.sum(least, axis=1))[:, None], flat.A, jnp.inf)
        upper = jnp.fmin(flat.upper, flat.lower + jnp.min(room, axis=0, initial=jnp.inf))
        return restore(flat.lower), restore(upper)

    def _reduced_costs(self, x: Any, slopes: Any) -> Any:
        (vector, restore), flat = self._coordinates(slopes), self._flat(x)
        if flat.num_equalities != 1:
            return slopes
        # Any multiplier is valid. This one, over the positive coefficients, is best on a simplex.
        multiplier = jnp.max(divide(vector, flat.A[0], -jnp.inf))
        return restore(vector - where(multiplier > -jnp.inf, multiplier, 0.0) * flat.A[0])

    def _constraints(self, x: Any) -> ConstraintValues:
        return self._flat(x).constraints(self._coordinates(x)[0])


def check_polyhedral(constraint: Set, name: str = "constraint") -> None:
    """Refuse a set that has no `flat_form`."""
    if not isinstance(constraint, PolyhedralSet | Box | Unconstrained):
        raise TypeError(
            f"{name} must be polyhedral, got {type(constraint).__name__}. "
            "Use a Polyhedron, Box, BudgetBox or Simplex."
        )


def flat_form(constraint: Set, like: Any) -> FlatPolyhedron:
    """A polyhedral set, a box or the whole space, for points with the structure of `like`."""
    check_polyhedral(constraint)
    if isinstance(constraint, PolyhedralSet):
        return constraint._flat(like)
    return FlatPolyhedron.box(*(flatten(bound)[0] for bound in constraint._bounds(as_point(like))))
