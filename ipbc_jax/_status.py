"""Why a solve ended."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.describing import brief
from ipbc_jax._jax.inputs import is_concrete
from ipbc_jax._jax.pytree import PyTree

# Codes are stored in sweep checkpoints: append, never reorder.
_MESSAGES = {
    "CONVERGED": "The stopping test passed.",
    "RUNNING": "The method has not stopped yet.",
    "MAX_STEPS": "The step limit came first. Raise max_steps or tol.",
    "STALLED": (
        "No step improves the objective at this precision, yet the stopping test has not passed. "
        "Use float64, rescale the variables or raise tol."
    ),
    "NONFINITE_INPUT": "An input holds NaN or infinity. Remove or fill those entries.",
    "NONFINITE_OBJECTIVE": (
        "The objective or its gradient is NaN or infinite at a feasible point, or the function of "
        "a Constraint is at the start. Tighten the constraint to where the functions are defined, "
        "or if that point is x0, try another start."
    ),
    "ASYMMETRIC": (
        "A matrix is not symmetric, or a complex one not Hermitian. "
        "Pass (M + M.conj().T) / 2 if that is what you mean."
    ),
    "NONPOSITIVE_DENOMINATOR": (
        "A denominator is not positive at a feasible point. "
        "Add a positive term to the denominator, or tighten the constraint to where it is "
        "positive. If that point is x0, try another start."
    ),
    "UNBOUNDED": (
        "The objective is unbounded: a denominator falls to zero at a feasible point, or x runs "
        "off to infinity. Add a small positive term to the denominator, or tighten the constraint "
        "to exclude such points. In float32, rescale variables that exceed 1e15."
    ),
    "NEGATIVE_NUMERATOR": (
        "A weighted numerator is negative, so the assumption f >= 0 of IPBC and TRFM fails. "
        "Use the default method, which allows either sign."
    ),
    "EMPTY_SET": (
        "The feasible set is empty. Loosen its bounds, or its limits on the number and size of "
        "entries: k, min_magnitude, at_least or at_most."
    ),
    "INVALID_PARAMETER": (
        "A parameter is out of range, such as a negative penalty or tolerance. "
        "Call outside jit and vmap to have it named."
    ),
    "NO_CONSTANTS": (
        "No finite alpha and beta meet Assumption 3.1, as when a rate can fall to zero, so the "
        "assumption of IPBC fails. Keep the numerators positive, or use the default method."
    ),
    "INFEASIBLE": (
        "The problem is infeasible: the constraints in subject_to cannot be met near the point "
        "reached. Loosen a bound or the set. If the constraints are not convex, another start may "
        "meet them: try multistart."
    ),
}
_NAMES = list(_MESSAGES)


class Status(PyTree):
    """Why a solve ended: one for each trial, with a `name` and a `message`.

    Compare with the constants of this class, inside `jit` or outside.

    Attributes:
        code: An integer, or an array of them for a batch.

    >>> Status.MAX_STEPS.message
    'The step limit came first. Raise max_steps or tol.'
    >>> Status(np.array([0, 2])) == Status.CONVERGED
    array([ True, False])
    """

    code: Any

    CONVERGED: ClassVar["Status"]
    RUNNING: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    STALLED: ClassVar["Status"]
    NONFINITE_INPUT: ClassVar["Status"]
    NONFINITE_OBJECTIVE: ClassVar["Status"]
    ASYMMETRIC: ClassVar["Status"]
    NONPOSITIVE_DENOMINATOR: ClassVar["Status"]
    UNBOUNDED: ClassVar["Status"]
    NEGATIVE_NUMERATOR: ClassVar["Status"]
    EMPTY_SET: ClassVar["Status"]
    INVALID_PARAMETER: ClassVar["Status"]
    NO_CONSTANTS: ClassVar["Status"]
    INFEASIBLE: ClassVar["Status"]

    @property
    def name(self) -> Any:
        """The constant's name: a string, or an array of strings for a batch."""
        return self._look_up(_NAMES)

    @property
    def message(self) -> Any:
        """The cause and the cure: a string, or an array of strings for a batch."""
        return self._look_up(list(_MESSAGES.values()))

    def _look_up(self, texts: list[str]) -> Any:
        found = np.array(texts)[np.asarray(self.code)]
        return found if found.ndim else str(found)

    def __eq__(self, other: Any) -> Any:
        return self.code == getattr(other, "code", other)

    def __ne__(self, other: Any) -> Any:
        return self.code != getattr(other, "code", other)

    def __hash__(self) -> int:
        return hash(int(self))

    def __getitem__(self, index: Any) -> "Status":
        return Status(self.code[index])

    def __iter__(self) -> Any:
        return map(Status, self.code)

    def __int__(self) -> int:
        return int(self.code)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.code, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        if self._is_readable and np.ndim(self.code) == 0:
            return f"{self.name}: {self.message}"
        return f"Status({self._counts()})"

    @property
    def _is_readable(self) -> bool:
        return is_concrete(self) and np.asarray(self.code).dtype.kind == "i"

    def _counts(self) -> str:
        """The name, or for a batch how many have each."""
        if not self._is_readable:
            return brief(self.code)
        if np.ndim(self.code) == 0:
            return self.name
        names, counts = np.unique(self.name, return_counts=True)
        return ", ".join(f"{counts[i]} {names[i]}" for i in np.argsort(-counts, kind="stable"))


for _code, _name in enumerate(_NAMES):
    setattr(Status, _name, Status(np.int32(_code)))


class Checked(PyTree):
    """Data that carry the status of their own values, so that a solver need not read them."""

    status: Status

    # Messages, by the name of a status, that fit a problem on these data better than the general.
    _messages: ClassVar[dict[str, str]] = {}


def first_of(*cases: tuple[Any, Status], default: Status = Status.RUNNING) -> Status:
    """The status of the first case whose condition holds."""
    code = jnp.asarray(default.code)
    for condition, status in reversed(cases):
        code = jnp.where(condition, status.code, code)
    return Status(code)


def unless_running(status: Status) -> tuple[Any, Status]:
    """A case for `first_of` that keeps a status already reached."""
    return status != Status.RUNNING, status


def is_error(status: Status) -> Any:
    """Whether the input was at fault, as opposed to the run ending early."""
    return status.code >= Status.NONFINITE_INPUT.code


def has_failed(status: Status) -> bool:
    """Whether the status can be read now, and is an error."""
    code = status.code
    return is_concrete(code) and bool(np.asarray(code) >= Status.NONFINITE_INPUT.code)


def worst(statuses: list[Status]) -> Status:
    """One status for many blocks or runs: any error comes before any early stop."""
    return Status(functools.reduce(jnp.maximum, [jnp.max(status.code) for status in statuses]))
