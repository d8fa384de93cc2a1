"""A choice of items."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_count, is_concrete
from ipbc_jax._linalg.numerics import where
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._moves import Moves, Neighbour, candidate_lists
from ipbc_jax.sets._points import flatten, scalar
from ipbc_jax.sets._polyhedral import FlatPolyhedron
from ipbc_jax.sets._restriction import Restriction
from ipbc_jax.sets._sampling import draw


class Binary(Set):
    """The x whose entries are 0 or 1. Use `multistart`, since steps cannot move such a point.

    Attributes:
        at_least: The fewest ones.
        at_most: The most ones; None for no limit.

    Raises:
        TypeError: If a limit is not an integer.
        ValueError: If a limit is negative.

    >>> print(Binary(at_most=2).project([0.9, 0.2, 0.6, 0.7]))
    [1. 0. 0. 1.]
    """

    at_least: Any = 0
    at_most: Any = None

    _is_discrete = True
    _may_have_rays = False
    _has_moves = True

    def __post_init__(self) -> None:
        for name in ("at_least", "at_most"):
            value = getattr(self, name)
            if is_concrete(value) and (value is not None or name == "at_least"):
                self._set(**{name: as_count(value, name, minimum=0)})

    def _limits(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        most = vector.size if self.at_most is None else self.at_most
        least, most = (
            scalar(self.at_least, "at_least", vector.dtype),
            scalar(most, "at_most", vector.dtype),
        )
        return jnp.ceil(least), jnp.floor(jnp.minimum(most, vector.size))

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        least, most = self._limits(vector)
        if is_concrete(is_empty := self._is_empty(x)) and is_empty:
            raise ValueError(
                "The feasible set is empty: at_least is above at_most or the size of x. Lower it."
            )
        ranks = jnp.argsort(jnp.argsort(-vector)).astype(vector.dtype)
        is_chosen = (ranks < least) | ((vector > 0.5) & (ranks < most))
        return restore(jnp.where(jnp.isnan(vector), vector, is_chosen.astype(vector.dtype)))

    def _is_empty(self, like: Any) -> jax.Array:
        least, most = self._limits(flatten(like)[0])
        return ~((least <= most) & (most >= 0))

    @property
    def _has_restrictions(self) -> bool:
        return True

    def _restriction(self, x: Any) -> Restriction:
        point = flatten(self.project(x))[0]
        everything = jnp.arange(point.size, dtype=jnp.int32)
        return Restriction(everything, FlatPolyhedron.box(point, point), self._is_empty(x))

    def _sample(self, key: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        (share, kind), (uniform,) = draw(key, vector, 2, 1)
        least, most = self._limits(vector)
        fewest = jnp.maximum(least, 1)  # choosing nothing is often 0 / 0
        # Small choices have optima of their own, so half of the counts are log-uniform.
        choices = jnp.maximum(most + 1 - fewest, 1)
        count = fewest + jnp.floor(where(kind < 0.5, share * choices, (choices + 1) ** share - 1))
        return self._replace(at_least=jnp.minimum(count, most)).project(restore(-uniform))

    def _candidate_counts(self, size: int) -> tuple[int, int]:
        return min(size, 24), min(size, 48)

    def _moves(self, x: Any, gradient: jax.Array, is_free: jax.Array) -> Moves:
        vector, _ = flatten(x)
        (least, most), count = self._limits(vector), jnp.sum(vector)
        widths = self._candidate_counts(vector.size)
        lists = candidate_lists(vector > 0, is_free, -gradient, gradient, widths)
        return Moves(*lists, _Flip(vector, count > least, count < most))


class _Flip(NamedTuple):
    vector: jax.Array
    may_drop: jax.Array
    may_add: jax.Array

    def __call__(self, leaving: jax.Array, entering: jax.Array) -> Neighbour:
        places = jnp.arange(self.vector.size, dtype=jnp.int32)
        point = where(places == entering, 1.0, where(places == leaving, 0.0, self.vector))
        is_allowed = (self.may_add | (leaving >= 0)) & (self.may_drop | (entering >= 0))
        return Neighbour(point, is_allowed, is_allowed)
