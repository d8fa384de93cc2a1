"""What every feasible set offers."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.pytree import PyTree
from ipbc_jax._linalg.vectors import clip
from ipbc_jax.sets._moves import Moves
from ipbc_jax.sets._phases import on_parts
from ipbc_jax.sets._points import as_point, flatten, spread
from ipbc_jax.sets._sampling import sample_space


class ConstraintValues(NamedTuple):
    """The conditions lower <= values <= upper, all of one shape."""

    values: jax.Array
    lower: jax.Array
    upper: jax.Array

    @staticmethod
    def between(values: jax.Array, lower: Any, upper: Any) -> "ConstraintValues":
        bounds = (jnp.asarray(bound, values.dtype) for bound in (lower, upper))
        return ConstraintValues(
            values, *(jnp.broadcast_to(bound, values.shape) for bound in bounds)
        )

    @staticmethod
    def joined(parts: Sequence["ConstraintValues | None"], dtype: Any) -> "ConstraintValues":
        given = [part for part in parts if part is not None] or [
            ConstraintValues(*jnp.zeros((3, 0), dtype))
        ]
        return ConstraintValues(
            *(jnp.concatenate([*map(jnp.ravel, each)]) for each in zip(*given, strict=True))
        )

    def excess(self) -> jax.Array:
        """How far each value lies above its upper bound, or below zero, under its lower."""
        return self.values - clip(self.values, self.lower, self.upper)


class Set(PyTree, abc.ABC):
    """A closed set with a Euclidean projection. Its numbers are leaves.

    >>> from ipbc_jax.sets import Box
    >>> isinstance(Box(0, 1), Set)
    True
    """

    # Scaling factors between eps**p and eps**-p keep `_project_scaled` accurate, for this p.
    _scaling_range: ClassVar[float] = 0.0
    # Whether `_bounds` and `_constraints` give the whole set, its restriction at x, or neither.
    _described: ClassVar[Literal["whole", "piece", "not"]] = "not"
    # Whether a projection can subtract all of a point but its rounding.
    _may_cancel: ClassVar[bool] = False
    # What its points are made of. The hooks below see complex arrays split into their parts.
    _numbers: ClassVar[Literal["real", "complex", "either"]] = "real"
    # Whether it has finitely many points.
    _is_discrete: ClassVar[bool] = False
    # Whether `multistart` searches among its `_moves`.
    _has_moves: ClassVar[bool] = False

    @property
    def _may_have_rays(self) -> bool:
        """Whether it may be so wide that a ratio could level off along a ray in it."""
        return True

    @property
    def _has_restrictions(self) -> bool:
        """Whether the default method works on one `_restriction` at a time."""
        return False

    @abc.abstractmethod
    def project(self, x: Any) -> Any:
        """A nearest point of the set, with the structure and precision of `x`.

        Args:
            x: An array or a pytree of arrays.

        Returns:
            The point.

        Raises:
            ValueError: If the shape of x does not suit the set, or the set is empty at that shape.
            TypeError: If x is complex and the set is real.
        """

    def _check_numbers(self, x: Any, name: str) -> None:
        """Refuse a complex x if the set is real by nature."""
        if self._numbers == "real" and has_complex(x):
            raise TypeError(
                f"{name} is complex, but {type(self).__name__} is a set of real points. Give the "
                "complex variables a block of their own, on a set such as Ball or UnitModulus."
            )

    def _project_scaled(self, x: Any, scaling: Any) -> Any:
        """The y in the set with the least ||scaling * (y - x)||, if `_scaling_range` is not 0."""
        return self.project(x)

    def _project_warm(self, x: Any, scaling: Any, multipliers: Any) -> tuple[Any, Any]:
        """`_project_scaled` and its multipliers, given those of a like projection."""
        return self._project_scaled(x, scaling), None

    def _zero_multipliers(self, x: Any) -> Any:
        """The multipliers for a first `_project_warm`."""
        return None

    def _sample(self, key: jax.Array, like: Any) -> Any:
        """A random feasible start with the structure of `like`, itself a feasible point."""
        vector, restore = flatten(like)
        return self.project(restore(sample_space(key, vector)))

    def _is_empty(self, like: Any) -> jax.Array:
        """Whether no point with the structure of `like` belongs to the set.

        Parameters that are out of range, such as NaN, count as making it empty.
        """
        return jnp.asarray(False)

    def _tangent(self, x: Any, direction: Any) -> Any:
        """`direction` without its part along the normals of the set's equalities at `x`."""
        return direction

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        """The least and the greatest value of each entry, with the structure of `x`."""
        return spread(-jnp.inf, x, "lower"), spread(jnp.inf, x, "upper")

    def _enclosing_box(self, x: Any) -> tuple[Any, Any]:
        """`_bounds`, with what the other constraints plainly imply."""
        return self._bounds(x)

    def _reduced_costs(self, x: Any, slopes: Any) -> Any:
        """The slopes less a multiple of the equality's normal, which alters no move in the set."""
        return slopes

    def _constraints(self, x: Any) -> ConstraintValues | None:
        """The smooth conditions that the set adds to its bounds."""
        return None

    def _restriction(self, x: Any) -> "Set":
        """The restriction to the support nearest to `x`, which is convex."""
        return self

    def _grown(self, x: Any, gradient: Any) -> tuple[Any, jax.Array]:
        """A short projected gradient step, and whether it adds entries that `x` has room for."""
        return x, jnp.asarray(False)

    def _candidate_counts(self, size: int) -> tuple[int, int]:
        """How many of a point's entries are candidates to leave its support, and to enter it."""
        raise NotImplementedError

    def _moves(self, x: Any, gradient: jax.Array, is_free: jax.Array) -> Moves:
        """The moves of the free entries of a feasible `x`, given the objective's flat gradient."""
        raise NotImplementedError


class Unconstrained(Set):
    """The whole space."""

    _scaling_range = 0.5
    _described = "whole"
    _numbers = "either"

    @on_parts
    def project(self, x: Any) -> Any:
        return as_point(x)
