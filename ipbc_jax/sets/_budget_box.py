"""A box cut by one linear budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.inputs import as_real, is_concrete
from ipbc_jax._linalg.knapsack import project_within_budget
from ipbc_jax._linalg.numerics import all_finite, divide
from ipbc_jax._linalg.vectors import scale_of
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._box import aligned_leaves, as_bounds, bounds_conflict
from ipbc_jax.sets._points import as_parameter, as_point, flatten, scalar, spread, spread_flat
from ipbc_jax.sets._sampling import sample_box

_EMPTY = (
    "The feasible set is empty: even the cheapest point of the box costs more than budget. "
    "Raise budget or loosen the bounds."
)


def least_costs(lower: Any, upper: Any, weights: Any, xp: Any) -> Any:
    return weights * xp.where(weights > 0, lower, xp.where(weights < 0, upper, 0.0))


def exceeds(costs: Any, budget: Any, xp: Any) -> Any:
    """Whether the costs pass the budget by more than rounding."""
    rounding = 4 * float(np.finfo(costs.dtype).eps) * xp.sum(xp.abs(costs))
    return xp.sum(costs) - rounding > budget


class BudgetBox(Set):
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
    _described = "whole"
    _may_cancel = True

    def __post_init__(self) -> None:
        lower, upper = as_bounds(self.lower, self.upper)
        budget = np.inf if self.budget is None else as_real(self.budget, "budget")
        budget = as_parameter(budget, "budget", allow_infinite=True)
        weights = as_parameter(self.weights, "weights")
        self._set(lower=lower, upper=upper, budget=budget, weights=weights)
        if is_concrete(self) and np.ndim(budget) == 0:
            leaves = aligned_leaves(lower=lower, upper=upper, weights=weights)
            costs = np.concatenate([least_costs(*leaf, np).ravel() for leaf in leaves])  # type: ignore[call-arg]
            # The size of x is not known yet, and broadcasting repeats negative costs.
            if np.all(costs >= 0) and exceeds(costs.astype(np.float32), float(budget), np):
                raise ValueError(_EMPTY)

    def project(self, x: Any) -> Any:
        vector, restore = flatten(x)
        lower, upper, weights, budget = self._laid_out(x)
        if is_concrete(self):
            costs = least_costs(*self._entries(x, np), np)
            if exceeds(costs, float(self.budget), np):
                raise ValueError(_EMPTY)
        return restore(project_within_budget(vector, lower, upper, weights, budget))

    def _project_scaled(self, x: Any, stretch: Any) -> Any:
        (vector, restore), by = flatten(x), flatten(stretch)[0]
        lower, upper, weights, budget = self._laid_out(x)
        low, high = lower * by, upper * by
        point = project_within_budget(vector * by, low, high, weights / by, budget)
        return restore(jnp.where(point <= low, lower, jnp.where(point >= high, upper, point / by)))

    def _bounds(self, x: Any) -> tuple[Any, Any]:
        return spread(self.lower, x, "lower"), spread(self.upper, x, "upper")

    def _constraints(self, x: Any) -> ConstraintValues:
        _, _, weights, budget = self._laid_out(x)
        return ConstraintValues.between(jnp.sum(weights * flatten(x)[0]), -jnp.inf, budget)

    def _entries(self, x: Any, xp: Any) -> tuple[Any, Any, Any]:
        x = as_point(x)
        return (
            spread_flat(self.lower, x, "lower", xp),
            spread_flat(self.upper, x, "upper", xp),
            spread_flat(self.weights, x, "weights", xp),
        )

    def _laid_out(self, x: Any) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        lower, upper, weights = self._entries(x, jnp)
        return lower, upper, weights, scalar(self.budget, "budget", weights.dtype)

    def _sample(self, key: jax.Array, like: Any) -> Any:
        vector, restore = flatten(like)
        lower, upper, weights, budget = lax.stop_gradient(self._laid_out(like))
        # Draw from the smallest box around the set, or a loose bound would set the scale.
        slack = jnp.maximum(budget - jnp.sum(least_costs(lower, upper, weights, jnp)), 0.0)
        room = divide(slack, jnp.abs(weights), jnp.inf)
        high = jnp.where(weights > 0, jnp.fmin(upper, lower + room), upper)
        low = jnp.where(weights < 0, jnp.fmax(lower, upper - room), lower)
        return self.project(restore(sample_box(key, low, high, scale_of(vector))))

    def _is_empty(self, like: Any) -> jax.Array:
        lower, upper, weights, budget = self._laid_out(like)
        too_costly = exceeds(least_costs(lower, upper, weights, jnp), budget, jnp)
        usable = all_finite(weights) & (budget > -jnp.inf)
        return bounds_conflict(lower, upper) | too_costly | ~usable
