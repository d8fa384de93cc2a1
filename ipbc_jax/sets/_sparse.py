"""Sets with a limit on the number of non-zeros."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from optax import tree

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.inputs import as_count, as_nonnegative, is_concrete
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.numerics import divide, reduce_together, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k
from ipbc_jax._linalg.vectors import on_largest, scale_of, unit
from ipbc_jax.sets._base import ConstraintValues, Set, Unconstrained
from ipbc_jax.sets._cardinality import Cardinality
from ipbc_jax.sets._moves import Moves, Neighbour, candidate_lists
from ipbc_jax.sets._phases import for_both_parts, magnitudes, on_parts
from ipbc_jax.sets._points import as_parameter, as_point, flatten, spread_flat
from ipbc_jax.sets._polyhedral import check_polyhedral, flat_form
from ipbc_jax.sets._restriction import Restriction
from ipbc_jax.sets._round import Sphere, without_radial_part
from ipbc_jax.sets._sampling import draw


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
    """The x with at most k non-zeros. Ties go to the lower index.

    `multistart` searches over the supports. With `within` or `min_magnitude`, `solve` keeps to
    the support nearest its start.

    Attributes:
        k: The most non-zeros; None for no limit.
        within: A `Box`, `Simplex`, `BudgetBox` or `Polyhedron` that x must also lie in.
        min_magnitude: The least size of an entry that is not zero: a number, or one for each.

    Raises:
        TypeError: If `within` is another kind of set.
        ValueError: If k is below 1, or `min_magnitude` is negative.

    >>> print(Sparse(2).project([1, -3, 1]))
    [ 1. -3.  0.]
    >>> from ipbc_jax.sets import Simplex
    >>> print(Sparse(2, Simplex(), min_magnitude=0.25).project([0.8, 0.05, 0.15]).round(6))
    [0.75 0.   0.25]
    """

    k: int | None = static()
    within: Any = None
    min_magnitude: Any = 0.0

    _described = "piece"
    _numbers = "either"
    _has_moves = True

    @property
    def _may_have_rays(self) -> bool:
        return self.within is None or self.within._may_have_rays

    def __post_init__(self) -> None:
        if self.within is not None:
            check_polyhedral(self.within, "within")
        floor = as_parameter(
            0.0 if self.min_magnitude is None else self.min_magnitude, "min_magnitude"
        )
        floor = jax.tree.map(lambda leaf: as_nonnegative(leaf, "min_magnitude"), floor)
        # Without a floor it is no leaf, so that stored sweeps over this set keep their layout.
        has_floor = not isinstance(floor, int | float) or floor > 0
        k = None if self.k is None else as_count(self.k, "k")
        self._set(k=k, min_magnitude=floor if has_floor else None)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__({"min_magnitude": None} | stored)

    @property
    def _has_restrictions(self) -> bool:
        return self.within is not None or self.min_magnitude is not None

    def _check_numbers(self, x: Any, name: str) -> None:
        if self._has_restrictions and has_complex(x):
            raise TypeError(f"{name} is complex, but within and min_magnitude are for real points.")

    @on_parts
    def project(self, x: Any) -> Any:
        self._check_numbers(x, "x")
        if not self._has_restrictions:
            return _on_largest(lambda kept: kept, x, self.k or tree.size(x))
        restriction = self._restriction(x)
        if is_concrete(restriction.is_empty) and restriction.is_empty:
            raise ValueError(
                "The feasible set is empty: no support meets k, min_magnitude and within together. "
                "Loosen one of them."
            )
        return restriction.project(x)

    def _cardinality(self, x: Any) -> Cardinality:
        x = as_point(x)
        has_floor, size = self.min_magnitude is not None, tree.size(x)
        given = self.min_magnitude if has_floor else 0.0
        return Cardinality(
            flat_form(self.within or Unconstrained(), x),
            spread_flat(given, x, "min_magnitude"),
            min(self.k or size, size),
            has_floor,
            has_one_floor=sum(map(np.size, jax.tree.leaves(given))) == 1,
        )

    def _restriction(self, x: Any) -> Restriction:
        return self._cardinality(x).nearest_restriction(flatten(x)[0])

    def _is_empty(self, like: Any) -> jax.Array:
        if not self._has_restrictions:
            return jnp.asarray(False)
        return self._cardinality(like).is_empty(flatten(like)[0])

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        if self._has_restrictions:
            return self._restriction(x)._bounds(x)
        return _on_support(x, self.k or tree.size(x))

    def _constraints(self, x: Any) -> ConstraintValues | None:
        return None if self.within is None else self.within._constraints(x)

    def _sample(self, key: jax.Array, like: Any) -> Any:
        if not self._has_restrictions:
            return super()._sample(key, like)
        vector, restore = flatten(like)
        limits = self._cardinality(like)
        lower, upper, k = limits.polyhedron.lower, limits.polyhedron.upper, limits.k
        (share,), (uniform, size, side) = draw(key, vector, 1, 3)
        # Few entries or many, of about the size that they have in `like`.
        is_counted = jnp.arange(k, dtype=share.dtype) < k * share**0.5
        is_in = uniform <= -jnp.min(where(is_counted, top_k(-uniform, k)[0], 0.0))
        size = (0.5 + size) * jnp.maximum(scale_of(vector), limits.floor)
        size = where((upper > 0) & ((lower >= 0) | (side < 0.5)), size, -size)
        return restore(where(is_in, size, 1e-3 * uniform * size))

    def _grown(self, x: Any, gradient: Any) -> tuple[Any, jax.Array]:
        (vector, restore), limits = flatten(x), self._cardinality(x)
        ascent, is_in, relaxed = flatten(gradient)[0], vector != 0, limits.polyhedron
        lower, upper = (
            where(is_in, nonzero, where(limits.floor > 0, 0.0, free))
            for nonzero, free in zip(
                limits.nonzero_bounds(vector), (relaxed.lower, relaxed.upper), strict=True
            )
        )
        step = float(jnp.finfo(vector.dtype).eps) ** 0.25 * scale_of(vector)
        target = vector + step * ascent / scale_of(ascent)
        point = relaxed._replace(lower=lower, upper=upper).project(target)
        return restore(point), (jnp.sum(is_in) < limits.k) & jnp.any((point != 0) & ~is_in)

    def _candidate_counts(self, size: int) -> tuple[int, int]:
        leaving = min(self.k or size, size, 24)
        return leaving, min(max(256 // leaving, 16), size)

    def _moves(self, x: Any, gradient: jax.Array, is_free: jax.Array) -> Moves:
        vector, limits = flatten(x)[0], self._cardinality(x)
        lower, upper, is_in = limits.polyhedron.lower, limits.polyhedron.upper, vector != 0
        gradient = limits.polyhedron.tangent(gradient, is_in)
        rises = (upper > 0) & ((gradient >= 0) | (lower >= 0))
        side, sizes = where(rises, 1.0, -jnp.ones_like(gradient)), jnp.abs(vector)
        widths = self._candidate_counts(vector.size)
        lists = candidate_lists(is_in, is_free, -sizes, side * gradient, widths)
        count, total = reduce_together([is_in.astype(sizes.dtype), sizes])
        return Moves(*lists, _Exchange(vector, side, count, total, limits))


class _Exchange(NamedTuple):
    """The entering entry takes the size of the leaving one, or half of the average."""

    vector: jax.Array
    side: jax.Array  # the sign with which each entry would come in
    count: jax.Array  # type: ignore[assignment]
    total: jax.Array  # of the entries' sizes
    limits: Cardinality

    def __call__(self, leaving: jax.Array, entering: jax.Array) -> Neighbour:
        vector, side, count, total, limits = self
        polyhedron, places = limits.polyhedron, jnp.arange(vector.size, dtype=jnp.int32)
        table = jnp.stack([limits.floor, side, polyhedron.lower, polyhedron.upper], axis=1)
        floor, sign, least, most = take(table, jnp.maximum(entering, 0))
        freed = where(leaving < 0, 0.0, jnp.abs(take(vector, jnp.maximum(leaving, 0))))
        size = jnp.maximum(where(leaving < 0, divide(total, 2 * count, 1.0), freed), floor)
        entry = where(entering < 0, 0.0, jax.lax.clamp(least, sign * size, most))
        if polyhedron.b.size:  # the others make room, or take up the slack
            share = divide(total - jnp.abs(entry), total - freed, 1.0)
            vector = where(share > 0, share, 1.0) * vector
        point = where(places == entering, entry, where(places == leaving, 0.0, vector))
        may_leave = take(limits.may_be_zero, jnp.maximum(leaving, 0))
        is_allowed = where(leaving < 0, count < limits.k, may_leave)
        return Neighbour(point, is_allowed, limits.nearly_holds(point))


class SparseSphere(Set):
    """The set {x : ||x|| = 1, ||x||_0 <= k}. Ties go to the lower index.

    Attributes:
        k: The most non-zeros.

    Raises:
        ValueError: If k is below 1.

    >>> print(SparseSphere(2).project([3, 1, 4]))
    [0.6 0.  0.8]
    """

    k: int = static()

    _described = "piece"
    _may_have_rays = False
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

    def _constraints(self, x: Any) -> ConstraintValues:
        return Sphere()._constraints(x)
