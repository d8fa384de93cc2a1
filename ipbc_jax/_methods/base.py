"""What every method offers, and the state that it advances."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ipbc_jax._jax.backend import require_precision
from ipbc_jax._jax.complex_parts import joined, split
from ipbc_jax._jax.inputs import cast, cast_floats, working_dtype
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._linalg.numerics import full_precision, select
from ipbc_jax._methods.curvature import Scaling
from ipbc_jax._methods.optimality import FixedPoint, Optimality, is_near_stationary
from ipbc_jax._methods.starts import usable_start
from ipbc_jax._methods.stationarity import Progress
from ipbc_jax._problem.checks import input_status, raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.tracing import traced
from ipbc_jax._status import Status, first_of, is_error, unless_running


class State(PyTree):
    """Where a method stands after n steps.

    Attributes:
        x: The iterate x_n.
        x_prev: The iterate x_{n-1}.
        tau: The proximal weight tau_n for the next step; the largest, if blocks have their own.
        value: F(x_n).
        residual: What `solve` compares with `tol`; infinite before the first step.
        num_steps: n.
        status: `Status.RUNNING`, unless the method cannot go on.
    """

    x: Any
    x_prev: Any
    tau: jax.Array
    value: jax.Array
    residual: jax.Array
    num_steps: jax.Array
    status: Status
    _memory: Any
    _method: type | None = static(default=None)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # Earlier releases kept the first denominator, and not the preconditioner's first factor.
        def completed(node: Any) -> Any:
            if isinstance(node, Progress):
                return node._replace(first_g=None)
            is_early = isinstance(node, Scaling) and node.first_factor is None
            return node._replace(first_factor=node.factor) if is_early else node

        memory = jax.tree.map(
            completed, stored["_memory"], is_leaf=lambda n: type(n) in (Scaling, Progress)
        )
        super().__setstate__(stored | {"_memory": memory})

    def _with_points(self, convert: Callable[[Any], Any]) -> "State":
        return self._replace(x=convert(self.x), x_prev=convert(self.x_prev))


class Method(PyTree):
    """The base of `AdaptiveIPBC`, `IPBC` and `TRFM`: two pure functions, `init` and `step`."""

    _default_max_steps: ClassVar[int] = 6000
    # Whether `_evaluate` keeps nothing that another problem would make wrong.
    _follows_changes: ClassVar[bool] = False

    def init(self, problem: Problem, x0: Any) -> State:
        """The state at x0, projected on the feasible set.

        Args:
            problem: A `Problem`.
            x0: The start, as in `solve`.

        Returns:
            A `State`.

        Raises:
            ValueError: For bad values. Under `jit` or `vmap`, `status` reports them instead.
        """
        x0 = checked_start(problem, x0)
        require_precision(working_dtype((problem, x0)))
        self._check_scalars()
        state = _init(self._stepper(problem), traced(problem, x0, self), x0)
        raise_for_error(state.status, problem=problem, x0=x0)
        return state

    def step(self, problem: Problem, state: State) -> State:
        """The state after one pass over the blocks. A state in error stays as it is.

        The default method follows a problem whose numbers change between steps. `IPBC` and
        `TRFM` keep the constants found by `init`, so they need the same problem.

        Args:
            problem: A `Problem`.
            state: From this method's `init` or `step`.

        Returns:
            The next `State`.

        Raises:
            TypeError: If the state comes from another method.
        """
        self._check_scalars()
        stepper = self._stepper(checked_problem(problem))
        if not isinstance(state, State) or state._method is not type(stepper):
            raise TypeError(f"state must come from {type(self).__name__}'s own init or step.")
        return _jitted_step(stepper, traced(problem, state.x, self, state), state)

    def _check_scalars(self) -> None:
        if any(map(jnp.ndim, jax.tree.leaves(self))):
            raise ValueError(
                "The method's parameters must be scalars. Use jax.vmap to try several."
            )

    def _stepper(self, problem: Problem) -> "Method":
        """The method whose steps serve this problem alone, as in a user's own loop."""
        if problem.subject_to:
            raise ValueError(
                f"{type(self).__name__} cannot handle subject_to: it needs a set that it can "
                "project on. Use the default method, or state the Constraint as a set."
            )
        return self

    def _blank_state(self, problem: Problem, x0: Any, projects: bool = True) -> State:
        """The state at x0, in the working precision, before anything is evaluated."""
        x = usable_start(problem, x0) if projects else x0
        zero = jnp.zeros((), jax.tree.leaves(x)[0].dtype)
        blank = State(x, x, zero, zero, zero + jnp.inf, jnp.int32(0), first_of(), None, type(self))
        return self._varying(problem, blank)

    def _varying(self, problem: Problem, state: State) -> State:
        x = varying_like(state.x, lambda: (self, problem, problem._objective(state.x)))
        return state._replace(x=x)

    def _checked(self, problem: Problem, state: State, x0: Any, tests_sets: bool = True) -> State:
        """An evaluated state, with any fault in the input named first."""
        status = first_of(
            (self._is_invalid(), Status.INVALID_PARAMETER),
            unless_running(input_status(problem, x0, tests_sets)),
            default=state.status,
        )
        return state._replace(status=status)

    def _evaluate(self, problem: Problem, state: State) -> State:
        """Evaluate the problem at `state.x`, filling in the value, tau, status and memory."""
        raise NotImplementedError

    def _forget(self, state: State) -> State:
        """The state without what `_evaluate` would wrongly keep for another problem."""
        return state if self._follows_changes else state._replace(_memory=None)

    def _step(self, problem: Problem, state: State) -> State:
        """One step."""
        raise NotImplementedError

    def _finish(self, problem: Problem, first: State, last: State, tol: jax.Array) -> State:
        """The state to report."""
        return last

    def _optimality(self, problem: Problem, state: State) -> Optimality:
        return FixedPoint(problem._map(lambda *_: state.tau, state.x), is_near_stationary(state))

    def _is_invalid(self) -> Any:
        """Whether a traced parameter is out of range."""
        return False

    def _default_tol(self, dtype: Any) -> float:
        return 1e-6 if dtype == jnp.float64 else 1e-5


def checked_problem(problem: Any) -> Problem:
    """The problem to solve."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a Problem, got {type(problem).__name__}. "
            "Build one with ipbc_jax.problems or ipbc_jax.Problem."
        )
    return problem


def checked_start(problem: Problem, x0: Any, name: str = "x0") -> Any:
    """x0 as arrays in the problem's layout."""
    return checked_problem(problem)._as_point(x0, name)


def in_working_precision(method: Method, problem: Problem, x: Any) -> tuple[Method, Problem, Any]:
    """All three in the widest precision of the problem and x, which is split."""
    dtype = working_dtype((problem, x))
    return cast(method, dtype), cast_floats(problem, dtype), split(cast(x, dtype))


@jax.jit
@full_precision
def _init(method: Method, problem: Problem, x0: Any) -> State:
    method, problem, x0 = in_working_precision(method, problem, x0)
    state = method._evaluate(problem, method._blank_state(problem, x0))
    return method._checked(problem, state, x0)._with_points(joined)


@jax.jit
@full_precision
def _jitted_step(method: Method, problem: Problem, state: State) -> State:
    method, problem = cast(method, state.value.dtype), cast_floats(problem, state.value.dtype)
    state = state._with_points(split)
    here = method._evaluate(problem, state) if method._follows_changes else state
    here = select(is_error(state.status), state, here)
    return select(is_error(here.status), here, method._step(problem, here))._with_points(joined)
