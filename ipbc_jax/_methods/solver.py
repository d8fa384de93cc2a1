"""What the loop of `solve` asks of a solver, and any `Method` as one."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import select
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of, is_error

if TYPE_CHECKING:
    from ipbc_jax._methods.base import Method, State
    from ipbc_jax._methods.optimality import Optimality


class Solver:
    """An algorithm bound to a problem for one trace. `start` is where the run began."""

    restarts = False  # whether it has a `restarted`

    def __init__(self, problem: Problem, start: Any, tol: jax.Array) -> None:
        self.problem, self.start, self.tol = problem, start, tol

    def init(self, state: "State") -> "State":
        """Take over from this state, whose memory is that of the plan's first stage."""
        raise NotImplementedError

    def step(self, state: "State") -> "State":
        raise NotImplementedError

    def terminate(self, state: "State") -> Status:
        """`RUNNING`, or why the run ends here."""
        has_converged = (state.residual < self.tol) & ~is_error(state.status)
        return first_of((has_converged, Status.CONVERGED), default=state.status)

    def restarted(self, state: "State") -> "State":
        """Given a run that has ended, the same one or the beginning of another."""
        raise NotImplementedError

    def finish(self, first: "State", last: "State") -> "State":
        """The state to report."""
        return last

    def optimality(self, state: "State") -> "Optimality | None":
        """Why the point is stationary, for its derivatives. None keeps an earlier stage's."""
        return None

    def is_certain(self, state: "State") -> Any:
        """Whether its convergence needs no test of second order."""
        return True

    def is_in_set(self, state: "State") -> Any:
        """Whether x lies in its set to rounding."""
        return True


class MethodSolver(Solver):
    """The steps of a `Method`."""

    def __init__(self, method: "Method", problem: Problem, start: Any, tol: jax.Array) -> None:
        super().__init__(problem, start, tol)
        self.method = method

    def init(self, state: "State") -> "State":
        return self.method._evaluate(self.problem, state)

    def step(self, state: "State") -> "State":
        return self.method._step(self.problem, state)

    def finish(self, first: "State", last: "State") -> "State":
        return self.method._finish(self.problem, first, last, self.tol)

    def optimality(self, state: "State") -> "Optimality":
        return self.method._optimality(self.problem, state)


def no_worse(
    problem: Problem,
    first: "State",
    last: "State",
    began_feasible: Any,
    is_feasible: Any,
    slack: Any,
) -> "State":
    """The last state, or a feasible first point that beats it. Beyond `slack`, that is a stall."""
    loss, is_infeasible = problem._sign * (first.value - last.value), ~jnp.asarray(is_feasible)
    fell = began_feasible & ((loss > 0) | is_infeasible)
    x, value = select(fell, (first.x, first.value), (last.x, last.value))
    is_lost = fell & ((loss > slack) | is_infeasible)
    is_refuted = (last.status == Status.CONVERGED) | (last.status == Status.INFEASIBLE)
    return last._replace(
        x=x,
        value=value,
        status=first_of((is_lost & is_refuted, Status.STALLED), default=last.status),
        residual=jnp.where(is_lost, jnp.inf, last.residual),
    )
