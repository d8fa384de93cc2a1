"""Sets with a limit on the number of non-zeros."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.vectors import on_largest, unit
from ipbc_jax.sets._base import Rows, Set
from ipbc_jax.sets._phases import for_both_parts, magnitudes, on_parts
from ipbc_jax.sets._points import flatten
from ipbc_jax.sets._round import Sphere, without_radial_part


def _on_support(x: Any, k: int) -> tuple[Any, Any]:
    """Bounds that hold all but the k largest entries at zero."""
    vector, restore = flatten(magnitudes(x))
    room = on_largest(lambda kept: jnp.full_like(kept, jnp.inf), vector, k)
    return for_both_parts(restore(-room), x), for_both_parts(restore(room), x)


def _on_largest(function: Callable[[jax.Array], jax.Array], x: Any, k: int) -> Any:
    vector, restore = flatten(x)
    if not has_complex(x):
        return restore(on_largest(function, vector, k))
    is_dropped = flatten(_on_support(x, k)[1])[0] == 0
    return restore(function(jnp.where(is_dropped & ~jnp.isnan(vector), 0.0, vector)))


class Sparse(Set):
    """The set {x : ||x||_0 <= k}. Ties go to the lower index.

    >>> print(Sparse(2).project([1, -3, 1]))
    [ 1. -3.  0.]
    """

    k: int = static()

    _described = "piece"
    _numbers = "either"

    def __post_init__(self) -> None:
        self._set(k=as_count(self.k, "k"))

    @on_parts
    def project(self, x: Any) -> Any:
        return _on_largest(lambda kept: kept, x, self.k)

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return _on_support(x, self.k)


class SparseSphere(Set):
    """The set {x : ||x|| = 1, ||x||_0 <= k}. Ties go to the lower index.

    >>> print(SparseSphere(2).project([3, 1, 4]))
    [0.6 0.  0.8]
    """

    k: int = static()

    _described = "piece"
    _numbers = "either"

    def __post_init__(self) -> None:
        self._set(k=as_count(self.k, "k"))

    @on_parts
    def project(self, x: Any) -> Any:
        return _on_largest(unit, x, self.k)

    def _tangent(self, x: Any, direction: Any) -> Any:
        return without_radial_part(x, direction)

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return _on_support(x, self.k)

    def _rows(self, x: Any) -> Rows:
        return Sphere()._rows(x)
