"""What a solve returns."""

from typing import Any

import jax

from ipbc_jax._jax.describing import brief, laid_out
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._status import Status


class History(PyTree):
    """One row for the start and one for each step, padded with NaN to `max_steps + 1` rows.

    Attributes:
        value: The objective F(x_n).
        step_length: ||x_n - x_{n-1}||.
        tau: The proximal weight held at x_n; the largest, if blocks have their own.
        x: The iterates with `history="iterates"`, else None.
    """

    value: jax.Array
    step_length: jax.Array
    tau: jax.Array
    x: Any = None


class Runs(PyTree):
    """The outcome of every start of `multistart`, along a leading axis; row 0 is x0's.

    Attributes:
        x: The point that each run found.
        value: The objective there.
        status: Why each run ended.
        num_steps: The steps that each took.
    """

    x: Any
    value: jax.Array
    status: Status
    num_steps: jax.Array

    def __repr__(self) -> str:
        return _outcome(self, {})


class Multipliers(PyTree):
    """The derivative of the optimal value in each bound: exactly 0 where it does not bind.

    They are NaN for a run that did not converge. Where binding constraints depend on each other,
    they are one valid choice among many.

    Attributes:
        subject_to: For each `Constraint`, an array with the shape of its function's value.
        set: A dict under the set's own argument names, in the layout of the problem's blocks.
            `lower`, `upper` and `min_magnitude` have the shape of x, and `b_ub` and `b_eq` an
            entry for each row.
    """

    subject_to: tuple[jax.Array, ...]
    set: Any


class Result(PyTree):
    """The outcome of a solve. Under `vmap` every field gains a leading axis.

    Attributes:
        x: The point found, with the structure of x0.
        value: The objective at `x`, penalty included. NaN if the input was at fault.
        status: Why the solve ended.
        num_steps: Steps taken, rejected ones included.
        residual: The quantity that the stopping test compares with `tol`.
        history: A `History` if one was asked for, else None.
        runs: The `Runs` of `multistart`, else None.
        multipliers: The `Multipliers` if they were asked for, else None.
    """

    x: Any
    value: jax.Array
    status: Status
    num_steps: jax.Array
    residual: jax.Array
    history: History | None = None
    runs: Runs | None = None
    multipliers: Multipliers | None = None

    @property
    def converged(self) -> jax.Array:
        """Whether the stopping test passed. It never claims a global optimum."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        kept = {
            "history": self.history and "kept",
            "runs": self.runs and brief(self.runs.status),
            "multipliers": self.multipliers and "kept",
        }
        return _outcome(self, {"residual": brief(self.residual)} | kept)


class Certificate(PyTree):
    """A point, and a proof of how far it can be from the global optimum.

    Attributes:
        x: The best feasible point found, in the input's precision; no worse than a feasible start.
        value: The objective at `x`, in float64. NaN if no feasible point was found.
        bound: No feasible point is better. It is an upper bound, or a lower one when minimising.
        certified: Whether `abs(bound - value) <= atol + rtol * abs(value)`.
        num_nodes: How many nodes were bounded.
        message: Why the search ended, and why the bound is infinite if it is.
    """

    x: Any
    value: float
    bound: float
    certified: bool
    num_nodes: int
    message: str = static()

    def __repr__(self) -> str:
        lines = [
            f"value={self.value:.6g}",
            f"bound={self.bound:.6g}",
            f"certified={self.certified}",
        ]
        lines += [f"num_nodes={self.num_nodes}", f"x={brief(self.x)}", f"message={self.message!r}"]
        return laid_out("Certificate", lines)


def _outcome(outcome: Result | Runs, more: dict[str, Any]) -> str:
    lines = {"value": brief(outcome.value), "status": brief(outcome.status)}
    lines |= {"num_steps": brief(outcome.num_steps), "x": brief(outcome.x)} | more
    return laid_out(type(outcome).__name__, [f"{k}={text}" for k, text in lines.items() if text])
