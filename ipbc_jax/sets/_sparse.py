"""Sets with a limit on the number of non-zeros."""

from typing import Any

import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.vectors import on_largest, unit
from ipbc_jax.sets._base import Rows, Set
from ipbc_jax.sets._points import flatten
from ipbc_jax.sets._round import Sphere, without_radial_part


def _on_support(x: Any, k: int) -> tuple[Any, Any]:
    """Bounds that hold all but the k largest entries at zero."""
    vector, restore = flatten(x)
    room = on_largest(lambda kept: jnp.full_like(kept, jnp.inf), vector, k)
    return restore(-room), restore(room)


class Sparse(Set):
    """The set {x : ||x||_0 <= k}. Ties go to the lower index.

    >>> print(Sparse(2).project([1, -3, 1]))
    [ 1. -3.  0.]
    """

    k: int = static()

    _described = "piece"

    def __post_init__(self) -> None:
        self._set(k=as_count(self.k, "k"))

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        return restore(on_largest(lambda kept: kept, vector, self.k))

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return _on_support(x, self.k)


class SparseSphere(Set):
    """The set {x : ||x|| = 1, ||x||_0 <= k}. Ties go to the lower index.

    >>> print(SparseSphere(2).project([3, 1, 4]))
    [0.6 0.  0.8]
    """

    k: int = static()

    _described = "piece"

    def __post_init__(self) -> None:
        self._set(k=as_count(self.k, "k"))

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        return restore(on_largest(unit, vector, self.k))

    def _tangent(self, x: Any, direction: Any) -> Any:
        return without_radial_part(x, direction)

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return _on_support(x, self.k)

    def _rows(self, x: Any) -> Rows:
        return Sphere()._rows(x)
