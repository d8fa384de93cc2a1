"""A box cut by one linear budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.inputs import as_real, is_concrete
from ipbc_jax._linalg.numerics import divide
from ipbc_jax._linalg.vectors import scale_of
from ipbc_jax.sets._box import aligned_leaves, as_bounds
from ipbc_jax.sets._points import as_parameter, as_point, flatten, scalar, spread_flat
from ipbc_jax.sets._polyhedral import FlatPolyhedron, PolyhedralSet, exceeds, least_terms
from ipbc_jax.sets._sampling import sample_box

_EMPTY = (
    "The feasible set is empty: even the cheapest point of the box costs more than budget. "
    "Raise budget or loosen the bounds."
)


class BudgetBox(PolyhedralSet):
    """The set {x : lower <= x <= upper, sum(weights * x) <= budget}.

    Attributes:
        lower: As in `Box`.
        upper: As in `Box`.
        budget: One number; None for no limit.
        weights: The cost of each entry, of either sign, in any form that a bound may have.

    Raises:
        ValueError: For NaN, shapes that do not match, or an empty set.

    >>> print(BudgetBox(0, 1, budget=1.5).project([3.0, 1.0, 0.5]))
    [1.  0.5 0. ]
    """

    lower: Any
    upper: Any
    budget: Any
    weights: Any = 1.0

    _scaling_range = 0.25
    _may_cancel = True

    def __post_init__(self) -> None:
        lower, upper = as_bounds(self.lower, self.upper)
        budget = np.inf if self.budget is None else as_real(self.budget, "budget")
        budget = as_parameter(budget, "budget", allow_infinite=True)
        weights = as_parameter(self.weights, "weights")
        self._set(lower=lower, upper=upper, budget=budget, weights=weights)
        if is_concrete(self) and np.ndim(budget) == 0:
            leaves = aligned_leaves(lower=lower, upper=upper, weights=weights)
            costs = np.concatenate([least_terms(*leaf, np).ravel() for leaf in leaves])  # type: ignore[call-arg]
            # The size of x is not known yet, and broadcasting repeats negative costs.
            if np.all(costs >= 0) and exceeds(costs.astype(np.float32), float(budget), np):
                raise ValueError(_EMPTY)

    def project(self, x: Any) -> Any:
        if is_concrete(self):
            budget = scalar(self.budget, "budget", float, np)
            if exceeds(least_terms(*self._entries(x, np), np), float(budget), np):
                raise ValueError(_EMPTY)
        return super().project(x)

    def _entries(self, x: Any, xp: Any) -> tuple[Any, Any, Any]:
        x = as_point(x)
        return (
            spread_flat(self.lower, x, "lower", xp),
            spread_flat(self.upper, x, "upper", xp),
            spread_flat(self.weights, x, "weights", xp),
        )

    def _flat(self, like: Any) -> FlatPolyhedron:
        lower, upper, weights = self._entries(like, jnp)
        budget = scalar(self.budget, "budget", weights.dtype)
        return FlatPolyhedron(lower, upper, weights[None, :], budget[None])

    def _sample(self, key: jax.Array, like: Any) -> Any:
        (vector, restore), flat = flatten(like), lax.stop_gradient(self._flat(like))
        lower, upper, weights, budget = flat.lower, flat.upper, flat.A[0], flat.b[0]
        # Draw from the smallest box around the set, or a loose bound would set the scale.
        slack = jnp.maximum(budget - jnp.sum(least_terms(lower, upper, weights, jnp)), 0.0)
        room = divide(slack, jnp.abs(weights), jnp.inf)
        high = jnp.where(weights > 0, jnp.fmin(upper, lower + room), upper)
        low = jnp.where(weights < 0, jnp.fmax(lower, upper - room), lower)
        return self.project(restore(sample_box(key, low, high, scale_of(vector))))
