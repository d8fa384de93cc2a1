"""Constraints that are functions of x."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.inputs import as_real, is_concrete
from ipbc_jax._jax.pytree import PyTree, as_pytree_function
from ipbc_jax.sets._base import ConstraintValues, Set
from ipbc_jax.sets._box import aligned_leaves, as_bound, bounds_conflict


class Constraint(PyTree):
    """The condition lower <= fn(x, args) <= upper, entry by entry, for `subject_to`.

    The derivative of the optimal value with respect to a bound is its shadow price.

    Attributes:
        fn: `fn(x, args)` returns a number or an array. It sees the whole x, and the `args` of
            the problem. It need not be convex.
        lower: A number, or an array that broadcasts to the result. None or infinity leaves that
            side open.
        upper: Likewise. Where the bounds are equal, the entry is an equality.

    Raises:
        TypeError: If `fn` is not a function.
        ValueError: If there is no bound, one holds NaN, or lower is above upper.

    >>> import ipbc_jax as ipbc
    >>> disc = ipbc.Constraint(lambda x, args: x @ x, upper=2.0)
    >>> problem = ipbc.problems.sum_of_ratios(lambda x, args: (x, 1.0), None, subject_to=disc)
    >>> np.round(ipbc.solve(problem, [5.0, 0.0]).x, 4).tolist()
    [1.0, 1.0]
    """

    fn: Callable[[Any, Any], Any]
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        fn = as_pytree_function(self.fn, "fn")
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs a bound. Pass lower, upper or both.")
        lower = as_real(as_bound(self.lower, "lower", -np.inf), "lower")
        upper = as_real(as_bound(self.upper, "upper", np.inf), "upper")
        if is_concrete((lower, upper)) and bounds_conflict(
            *aligned_leaves(lower=lower, upper=upper)[0]
        ):
            raise ValueError(
                "The Constraint cannot be met: no number lies between lower and upper for some "
                "entry. Make lower <= upper everywhere."
            )
        self._set(fn=fn, lower=lower, upper=upper)

    def _constraints(self, x: Any, args: Any) -> ConstraintValues:
        found = call(self.fn, "function of the Constraint", x=x, args=args)
        if found is None:
            raise TypeError("The function of the Constraint returned None. Return the quantity.")
        if getattr(found, "dtype", None) == np.bool_:
            raise TypeError(
                "The function of the Constraint returned True or False. Return the quantity "
                "itself, and give its limit as lower or upper."
            )
        dtype = jax.tree.leaves(x)[0].dtype
        values = jnp.asarray(as_real(found, "The result of the Constraint's function"), dtype)

        def spread(bound: Any, name: str) -> jax.Array:
            bound = jnp.asarray(bound, dtype)
            try:
                return jnp.broadcast_to(
                    bound.reshape(()) if bound.size == 1 else bound, values.shape
                )
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"The Constraint's {name} has shape {bound.shape}, but its function returns "
                    f"shape {values.shape}. Give one bound, or one for each entry."
                ) from error

        return ConstraintValues(values, spread(self.lower, "lower"), spread(self.upper, "upper"))

    def _is_contradictory(self) -> Any:
        return bounds_conflict(*jnp.broadcast_arrays(self.lower, self.upper))


def as_constraints(subject_to: Any) -> tuple[Constraint, ...]:
    """None, one constraint or a list of them, as a tuple."""
    if subject_to is None:
        return ()
    listed = tuple(subject_to) if isinstance(subject_to, list | tuple) else (subject_to,)
    for each in listed:
        if not isinstance(each, Constraint):
            cure = (
                "Pass the set as `constraint`, or state it as a function"
                if isinstance(each, Set)
                else "State each one"
            )
            raise TypeError(
                f"subject_to takes a Constraint or a list of them, got {type(each).__name__}. "
                f"{cure}: ipbc_jax.Constraint(fn, lower, upper)."
            )
    return listed
