"""The l0 and l1 penalties, and the sets over which each has a proximal map."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax import sets
from ipbc_jax._jax.complex_parts import split
from ipbc_jax._jax.inputs import as_nonnegative, as_numbers_tree, is_concrete
from ipbc_jax._jax.pytree import PyTree
from ipbc_jax._linalg.vectors import on_largest
from ipbc_jax.penalties import _proximal
from ipbc_jax.sets._base import Unconstrained
from ipbc_jax.sets._phases import by_magnitudes, magnitudes, on_parts
from ipbc_jax.sets._points import flatten, scalar

_COMMON = (sets.Sphere, sets.SparseSphere, sets.Sparse, sets.Box, sets.Simplex, sets.Ball)


def _simplified(constraint: sets.Set | None) -> sets.Set:
    if isinstance(constraint, sets.Polyhedron) and constraint._is_box:
        return constraint._box
    return Unconstrained() if constraint is None else constraint


def _has_closed_form(constraint: sets.Set) -> Any:
    """The condition on a set's numbers; a NumPy boolean if they are concrete."""
    if isinstance(constraint, sets.Ball):
        values, holds = constraint.center, lambda leaf: leaf == 0
    elif isinstance(constraint, sets.BudgetBox | sets.Polyhedron):
        values, holds = constraint.lower, lambda leaf: leaf >= 0
    else:
        return np.True_
    xp: Any = np if is_concrete(values) else jnp
    return xp.all(xp.array([xp.all(holds(xp.asarray(leaf))) for leaf in jax.tree.leaves(values)]))


class Penalty(PyTree, abc.ABC):
    """A non-negative term, `weight` times a norm, that is subtracted from the objective.

    Attributes:
        weight: One number.

    Raises:
        ValueError: If `weight` is negative or not finite.

    >>> isinstance(L1(0.1), Penalty)
    True
    """

    weight: Any

    _supported: ClassVar[tuple[type, ...]]

    def __post_init__(self) -> None:
        self._set(weight=as_nonnegative(self.weight, "weight"))

    def value(self, x: Any) -> jax.Array:
        """The weight times the norm of `x`, taken as one vector.

        Args:
            x: An array or a pytree of arrays.

        Returns:
            A scalar.
        """
        vector, _ = flatten(magnitudes(split(as_numbers_tree(x, "x"))))
        return scalar(self.weight, "weight", vector.dtype) * self._norm(vector)

    @on_parts
    def prox(self, x: Any, step: Any, constraint: sets.Set | None = None) -> Any:
        """A minimiser over y in `constraint` of step * value(y) + ||y - x||^2 / 2.

        Args:
            x: An array or a pytree of arrays.
            step: A number, at least zero.
            constraint: A set, or None for the whole space.

        Returns:
            A point with the structure of x.

        Raises:
            TypeError: If the map has no closed form over that set.
        """
        self._check_supported(constraint)
        constraint = _simplified(constraint)
        constraint._check_numbers(x, "x")
        return by_magnitudes(lambda sizes: self._real_prox(sizes, step, constraint), x)

    def _real_prox(self, x: Any, step: Any, constraint: sets.Set) -> Any:
        vector, restore = flatten(x)
        step = scalar(as_nonnegative(step, "step"), "step", vector.dtype)
        y = self._prox(x, step * scalar(self.weight, "weight", vector.dtype), constraint)
        # Thresholding would otherwise hide a NaN by dropping its entry.
        usable = _has_closed_form(constraint) & ~jnp.any(jnp.isnan(vector))
        return restore(jnp.where(usable, y, jnp.nan))

    @abc.abstractmethod
    def _norm(self, vector: jax.Array) -> jax.Array:
        """The norm, without the weight."""

    @abc.abstractmethod
    def _prox(self, x: Any, cost: jax.Array, constraint: sets.Set) -> jax.Array:
        """The flattened proximal point of `cost` times the norm."""

    def _check_supported(self, constraint: sets.Set | None) -> None:
        """Refuse a set over which the proximal map has no closed form."""
        constraint = _simplified(constraint)
        is_plain = getattr(constraint, "axis", None) is None and not constraint._has_restrictions
        if isinstance(constraint, (Unconstrained, *self._supported)) and is_plain:
            holds = _has_closed_form(constraint)
            if not is_concrete(holds) or holds:
                return
        conditions: dict[type, str] = {
            sets.Ball: " with center 0 and no axis",
            sets.Sparse: " with k alone",
            sets.BudgetBox: " with lower >= 0",
            sets.Polyhedron: " with lower >= 0",
        }
        names = ", ".join(kind.__name__ + conditions.get(kind, "") for kind in self._supported)
        raise TypeError(
            f"{type(self).__name__} has no exact proximal map over this "
            f"{type(constraint).__name__}. Use no constraint, or one of: {names}."
        )

    def _is_invalid(self, constraint: sets.Set | None = None) -> jax.Array:
        """Whether traced numbers break a rule that concrete ones raise for."""
        in_range = jnp.isfinite(self.weight) & (self.weight >= 0)
        return ~(in_range & _has_closed_form(_simplified(constraint)))


class L0(Penalty):
    """The penalty weight * (number of non-zeros).

    Attributes:
        weight: One number.

    Raises:
        ValueError: If `weight` is negative or not finite.

    >>> print(L0(0.5).prox([3.0, 0.5, 4.0], 1.0, sets.Sphere()))
    [0.6 0.  0.8]
    """

    _supported = _COMMON

    def _norm(self, vector: jax.Array) -> jax.Array:
        return jnp.sum(vector != 0, dtype=vector.dtype)

    def _prox(self, x: Any, cost: jax.Array, constraint: sets.Set) -> jax.Array:
        vector, restore = flatten(x)
        match constraint:
            case sets.Sphere():
                radius = scalar(constraint.radius, "radius", vector.dtype)
                return radius * _proximal.l0_on_sphere(vector, cost / radius)
            case sets.SparseSphere():
                return on_largest(lambda v: _proximal.l0_on_sphere(v, cost), vector, constraint.k)
            case sets.Box():
                return _proximal.l0_on_box(vector, cost, *constraint._flat_bounds(x))
            case sets.Simplex():
                total = scalar(constraint.total, "total", vector.dtype)
                return _proximal.l0_on_simplex(vector, cost, total)
            case sets.Ball():
                radius = scalar(constraint.radius, "radius", vector.dtype)
                keep = _proximal.l0_support_in_ball(vector, cost, radius)
                kept = jnp.where(keep, vector, 0.0)
            case _:
                kept = _proximal.hard_threshold(vector, cost)
        return flatten(constraint.project(restore(kept)))[0]


class L1(Penalty):
    """The penalty weight * sum(abs(x)).

    Attributes:
        weight: One number.

    Raises:
        ValueError: If `weight` is negative or not finite.

    >>> print(L1(1.0).prox([3.0, 0.5, -2.0], 1.0))
    [ 2.  0. -1.]
    """

    _supported = (*_COMMON, sets.BudgetBox, sets.Polyhedron)

    def _norm(self, vector: jax.Array) -> jax.Array:
        # Unlike abs, this has derivative zero at zero.
        return jnp.sum(jnp.sign(vector) * vector)

    def _prox(self, x: Any, cost: jax.Array, constraint: sets.Set) -> jax.Array:
        vector, restore = flatten(x)
        match constraint:
            case sets.Sphere():
                radius = scalar(constraint.radius, "radius", vector.dtype)
                return radius * _proximal.l1_on_sphere(vector, cost)
            case sets.SparseSphere():
                return on_largest(lambda v: _proximal.l1_on_sphere(v, cost), vector, constraint.k)
            case sets.Simplex():
                shrunk = vector
            case sets.BudgetBox() | sets.Polyhedron():
                shrunk = vector - cost
            case _:
                shrunk = _proximal.soft_threshold(vector, cost)
        return flatten(constraint.project(restore(shrunk)))[0]
