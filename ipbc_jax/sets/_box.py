"""Bounds on each entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.inputs import is_concrete
from ipbc_jax._linalg.vectors import clip, scale_of
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._points import as_parameter, as_point, flatten, spread, spread_flat
from ipbc_jax.sets._sampling import sample_box, sample_corner


def bounds_conflict(lower: Any, upper: Any) -> Any:
    """Whether some entry has no real number between its bounds."""
    return ~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all()


def aligned_leaves(**parameters: Any) -> list[tuple[np.ndarray, ...]]:
    """Concrete parameters broadcast against each other, leaf by leaf."""

    def count_nodes(tree: Any) -> int:
        structure: Any = jax.tree.structure(tree)
        return structure.num_nodes

    fullest = max(parameters.values(), key=count_nodes)
    try:
        trees = [jax.tree.leaves(jax.tree.broadcast(tree, fullest)) for tree in parameters.values()]
        return [
            np.broadcast_arrays(*(np.asarray(leaf, float) for leaf in leaves))
            for leaves in zip(*trees, strict=True)
        ]
    except ValueError as error:
        shapes = ", ".join(f"{name} {jax.tree.map(np.shape, v)}" for name, v in parameters.items())
        raise ValueError(
            f"The shapes do not match: {shapes}. Give each one number, or one for each entry of x."
        ) from error


def as_bound(bound: Any, name: str, missing: float) -> Any:
    """A checked bound, with `missing` for every None in it."""
    filled = jax.tree.map(
        lambda leaf: missing if leaf is None else leaf, bound, is_leaf=lambda leaf: leaf is None
    )
    return as_parameter(filled, name, allow_infinite=True)


def as_bounds(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Checked bounds, with every None made infinite."""
    lower, upper = as_bound(lower, "lower", -np.inf), as_bound(upper, "upper", np.inf)
    if is_concrete((lower, upper)) and any(
        bounds_conflict(*pair) for pair in aligned_leaves(lower=lower, upper=upper)
    ):
        raise ValueError(
            "The feasible set is empty: no number lies between lower and upper for some entry. "
            "Make lower <= upper everywhere."
        )
    return lower, upper


class Box(Set):
    """The box {x : lower <= x <= upper}.

    Attributes:
        lower: A number, an array that broadcasts to x, or a pytree that matches x. None or an
            infinite value leaves that side open.
        upper: Likewise.

    Raises:
        ValueError: For NaN, shapes that do not match, or an empty set.

    >>> print(Box(0, [1, 2, None]).project([-1, 5, 5]))
    [0. 2. 5.]
    """

    lower: Any
    upper: Any

    _scaling_range = 0.5
    _described = "whole"

    def __post_init__(self) -> None:
        lower, upper = as_bounds(self.lower, self.upper)
        self._set(lower=lower, upper=upper)

    def project(self, x: Any) -> Any:
        x = as_point(x)
        return jax.tree.map(clip, x, *self._bounds(x))

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return spread(self.lower, x, "lower"), spread(self.upper, x, "upper")

    def _flat_bounds(self, x: Any) -> tuple[jax.Array, jax.Array]:
        x = as_point(x)
        return spread_flat(self.lower, x, "lower"), spread_flat(self.upper, x, "upper")

    def _sample(self, key: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        return restore(sample_box(key, *self._flat_bounds(like), scale_of(vector)))

    def _corner(self, like: Any, lead: jax.Array, seed: jax.Array, is_alone: jax.Array) -> Any:
        """A random start with entry `lead` switched on, and unless `is_alone`, some others."""
        vector, restore = flatten(like)
        return restore(
            sample_corner(seed, lead, is_alone, *self._flat_bounds(like), scale_of(vector))
        )

    def _is_empty(self, like: Any) -> jax.Array:
        return jnp.asarray(bounds_conflict(*self._flat_bounds(like)))
