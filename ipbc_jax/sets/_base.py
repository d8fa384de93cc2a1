"""What every feasible set offers."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ipbc_jax._jax.pytree import PyTree
from ipbc_jax.sets._points import as_point, flatten
from ipbc_jax.sets._sampling import sample_space


class Set(PyTree, abc.ABC):
    """A closed set with a Euclidean projection. Its numbers are leaves.

    >>> from ipbc_jax.sets import Box
    >>> isinstance(Box(0, 1), Set)
    True
    """

    # Stretch factors between eps**p and eps**-p keep `_project_stretched` accurate, for this p.
    _stretch_freedom: ClassVar[float] = 0.0

    @abc.abstractmethod
    def project(self, x: Any) -> Any:
        """A nearest point of the set, with the structure and precision of `x`."""

    def _project_stretched(self, x: Any, stretch: Any) -> Any:
        """The y in the set with the least ||stretch * (y - x)||, if `_stretch_freedom` is not 0."""
        return self.project(x)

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


class Unconstrained(Set):
    """The whole space."""

    _stretch_freedom = 0.5

    def project(self, x: Any) -> Any:
        return as_point(x)
