"""Algorithm 3.3 of the paper."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from optax import tree

from ipbc_jax._jax.inputs import as_nonnegative, is_concrete
from ipbc_jax._linalg.numerics import all_finite, length
from ipbc_jax._methods.base import Method, State
from ipbc_jax._problem.block import per_ratio
from ipbc_jax._problem.gauss_seidel import gauss_seidel
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation
from ipbc_jax._status import Status, first_of, unless_running, worst


class IPBC(Method):
    """The inertial proximal block coordinate method, exactly as printed.

    It needs each block's `alpha` and `beta`, which the ready problems work out, and stops
    when ||x_{n+1} - x_n|| < tol.

    Attributes:
        delta: The margin in tau_n, above zero.
        nu_bar: The inertia, nu_n = nu_bar / tau_n, in [0, delta / 2).

    Raises:
        ValueError: If `delta` or `nu_bar` is out of range.

    Reference: Boţ, Dao and Li, "Inertial proximal block coordinate method for a class of
    nonsmooth sum-of-ratios optimization problems", Algorithm 3.3.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.solve(ipbc.problems.analytic(2, 10.0), [10.0, 10.0], ipbc.IPBC())
    >>> [round(entry, 3) for entry in r.x.tolist()]
    [1.0, 1.0]
    """

    delta: Any = 1.0
    nu_bar: Any = 0.4999

    def __post_init__(self) -> None:
        self._set(
            delta=as_nonnegative(self.delta, "delta", strict=True),
            nu_bar=as_nonnegative(self.nu_bar, "nu_bar"),
        )
        if is_concrete(self) and np.any(2 * np.asarray(self.nu_bar) >= np.asarray(self.delta)):
            raise ValueError(f"nu_bar must be below delta / 2, got {self.nu_bar}. Lower nu_bar.")

    def _evaluate(self, problem: Problem, state: State) -> State:
        def tau_bound(view: BlockView, at: Evaluation, alpha: Any, beta: Any) -> jax.Array:
            alpha, beta = required(alpha, "alpha", at), required(beta, "beta", at)
            y = jnp.sqrt(jnp.abs(at.f)) / at.g
            return jnp.sum(jnp.abs(view.weights(at.f)) * (2 * y * alpha + y**2 * beta) / 2)

        state, bounds = evaluate_blocks(problem, state, tau_bound)
        return state._replace(tau=self.delta + jnp.max(bounds))

    def _step(self, problem: Problem, state: State) -> State:
        x, tau = state.x, state.tau
        nu = self.nu_bar / tau
        z = tree.add_scale(x, nu, tree.sub(x, state.x_prev))
        return self._evaluate(problem, proximal_step(problem, state, z, tau))

    def _is_invalid(self) -> Any:
        return ~((self.nu_bar >= 0) & (2 * self.nu_bar < self.delta) & jnp.isfinite(self.delta))


def proximal_step(problem: Problem, state: State, z: Any, tau: jax.Array) -> State:
    """x_{i,n+1} = argmax h_{i,n+1}(x_i) - tau ||x_i - z_i - w_i / (2 tau)||^2, block by block."""
    w, _, factors = state._memory
    points = tree.add_scale(problem._split(z), 1 / (2 * tau), w)
    x, _ = gauss_seidel(
        problem,
        lambda view, _, point: (view.prox(point, tau), None),
        state.x,
        points,
        exact=True,
        factors=factors,
    )
    step_length = length(tree.sub(x, state.x))
    return state._replace(x=x, x_prev=state.x, residual=step_length, num_steps=state.num_steps + 1)


def evaluate_blocks(problem: Problem, state: State, tau_bound: Any) -> tuple[State, jax.Array]:
    """The state with its value, status and w; and each block's `tau_bound(view, at, alpha, beta)`.

    w is the gradient of f / g. That is the paper's w where f > 0, and stays right at f = 0.
    """

    def visit(view: BlockView, x: Any, constants: Any) -> tuple[Any, ...]:
        at = view.evaluate(x)
        negative = jnp.any((view.weights(at.f) * at.f < 0) & (at.g > 0))
        status = first_of(
            (negative, Status.NEGATIVE_NUMERATOR),
            unless_running(at.status()),
            (~all_finite(constants), Status.NO_CONSTANTS),
        )
        return at.own, at.w, status, tau_bound(view, at, *constants)

    if state._memory is None:
        constants = problem._map(lambda view, x, _: view.block._constants(x), state.x)
        factors = problem._factorize(state.x)
    else:
        _, constants, factors = state._memory
    own, w, statuses, bounds = map(list, zip(*problem._map(visit, state.x, constants), strict=True))
    value = problem._total(state.x, own)
    overflow = first_of((~jnp.isfinite(value), Status.NONFINITE_OBJECTIVE))
    status, memory = worst([overflow, *statuses]), (w, constants, factors)
    state = state._replace(value=value, status=status, _memory=memory)
    return state, jnp.concatenate([bound.ravel() for bound in bounds])


def required(constant: Any, name: str, at: Evaluation) -> jax.Array:
    """A block's `alpha` or `beta`."""
    if constant is None:
        raise ValueError(
            f"This method needs the constant {name} of Assumption 3.1, and the problem has none. "
            f"Pass {name}, or use the default method, which needs no constants."
        )
    return per_ratio(constant, name, at.f)
