"""Restore feasibility, after Newton steps that ended a little outside the set."""

from ipbc_jax._linalg.numerics import all_finite, select
from ipbc_jax._methods.base import State
from ipbc_jax._methods.solver import Solver
from ipbc_jax._status import Status, first_of


class Restoration(Solver):
    """One projection, which also tells an empty set from constraints that cannot be met."""

    def init(self, state: State) -> State:
        problem = self.problem
        x = problem._project(state.x)
        is_empty = ~all_finite(x) & all_finite(state.x)
        is_refuted = (state.status == Status.INFEASIBLE) & (not problem.subject_to)
        status = first_of(
            (is_empty, Status.EMPTY_SET), (is_refuted, Status.STALLED), default=state.status
        )
        x = select(is_empty, state.x, x)
        return state._replace(x=x, value=problem._objective(x), status=status, _memory=None)

    def step(self, state: State) -> State:
        return state

    def terminate(self, state: State) -> Status:
        return state.status
