"""Sets with a limit on the number of non-zeros."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.inputs import as_count, as_nonnegative, is_concrete
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.numerics import all_finite, divide
from ipbc_jax._linalg.vectors import on_largest, scale_of, unit
from ipbc_jax.sets._base import ConstraintValues, Set, Unconstrained
from ipbc_jax.sets._box import bounds_conflict
from ipbc_jax.sets._holdings import Holdings
from ipbc_jax.sets._moves import Moves, swaps, widths_for
from ipbc_jax.sets._phases import for_both_parts, magnitudes, on_parts
from ipbc_jax.sets._piece import Piece, Region
from ipbc_jax.sets._points import as_parameter, as_point, flatten, spread_flat
from ipbc_jax.sets._qp import as_polyhedron, check_polyhedral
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
    _patience = 2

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
        piece = self._restriction(x)
        if is_concrete(piece.is_missing) and piece.is_missing:
            raise ValueError(
                "The feasible set is empty: no support meets k, min_magnitude and within together. "
                "Loosen one of them."
            )
        return piece.project(x)

    def _holdings(self, x: Any) -> Holdings:
        x, allowed = as_point(x), as_polyhedron(self.within or Unconstrained(), x)
        has_floor, size = self.min_magnitude is not None, tree.size(x)
        floor = spread_flat(self.min_magnitude if has_floor else 0.0, x, "min_magnitude")
        region = Region(*allowed._box._laid_out(x), allowed._all_rows(x))
        return Holdings(region, floor, min(self.k or size, size), has_floor)

    def _restriction(self, x: Any) -> Piece:
        piece = (holdings := self._holdings(x)).nearest_piece(flatten(x)[0])
        (lower, upper, system), floor = holdings.region, holdings.floor
        is_sound = ~bounds_conflict(lower, upper) & jnp.all(floor >= 0)
        is_sound &= all_finite(system.normals) & ~jnp.any(jnp.isnan(system.limits))
        return piece._replace(is_missing=piece.is_missing | ~is_sound)

    def _is_empty(self, like: Any) -> jax.Array:
        return self._restriction(like).is_missing if self._has_restrictions else jnp.asarray(False)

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
        holdings = self._holdings(like)
        (lower, upper, _), floor, most = holdings.region, holdings.floor, holdings.most
        (count,), (luck, size, side) = draw(key, vector, 1, 3)
        # Few entries or many, of about the size that they have in `like`.
        is_held = jnp.argsort(jnp.argsort(luck)).astype(count.dtype) < most * count**0.5
        size = (0.5 + size) * jnp.maximum(scale_of(vector), floor)
        size = jnp.where((upper > 0) & ((lower >= 0) | (side < 0.5)), size, -size)
        return restore(jnp.where(is_held, size, 1e-3 * luck * size))

    def _grown(self, x: Any, slope: Any) -> tuple[Any, jax.Array]:
        (vector, restore), holdings = flatten(x), self._holdings(x)
        uphill, is_in = flatten(slope)[0], vector != 0
        lower, upper = (
            jnp.where(is_in, held, jnp.where(holdings.floor > 0, 0.0, free))
            for held, free in zip(holdings.held(vector)[:2], holdings.region[:2], strict=True)
        )
        reach = jnp.finfo(vector.dtype).eps ** 0.25 * scale_of(vector)
        region = holdings.region._replace(lower=lower, upper=upper)
        point, _ = region.nearest(vector + reach * uphill / scale_of(uphill))
        return restore(point), (jnp.sum(is_in) < holdings.most) & jnp.any((point != 0) & ~is_in)

    def _moves(self, x: Any, slope: jax.Array) -> Moves:
        vector, holdings = flatten(x)[0], self._holdings(x)
        (lower, upper, _), is_in = holdings.region, vector != 0
        slope = holdings.region.along(slope, is_in)
        rises = (upper > 0) & ((slope >= 0) | (lower >= 0))
        side = jnp.where(rises, 1.0, -jnp.ones_like(slope))
        places, sizes = jnp.arange(vector.size, dtype=jnp.int32), jnp.abs(vector)
        count, total = jnp.sum(is_in, dtype=sizes.dtype), jnp.sum(sizes)
        typical = jnp.where(count > 0, total / (2 * count), 1.0)
        keeps_total = bool(len(holdings.region.system.limits))

        def move(leaver: jax.Array, entrant: jax.Array) -> tuple[jax.Array, jax.Array]:
            freed = jnp.where(leaver < 0, 0.0, sizes[leaver])
            size = jnp.maximum(jnp.where(leaver < 0, typical, freed), holdings.floor[entrant])
            entry = jnp.clip(side[entrant] * size, lower[entrant], upper[entrant])
            entry = jnp.where(entrant < 0, 0.0, entry)
            # The others make room, or take up the slack.
            share = divide(total - jnp.abs(entry), total - freed, 1.0) if keeps_total else 1.0
            rest = jnp.where(places == leaver, 0.0, jnp.where(share > 0, share, 1.0) * vector)
            fits = (leaver >= 0) | (count < holdings.most)
            may_leave = (leaver < 0) | holdings.may_be_zero[leaver]
            return jnp.where(places == entrant, entry, rest), fits & may_leave

        return swaps(is_in, -sizes, side * slope, widths_for(holdings.most), move)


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
