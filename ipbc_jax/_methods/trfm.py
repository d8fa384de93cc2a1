"""The paper's baseline."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.inputs import as_nonnegative
from ipbc_jax._methods.base import Method, State
from ipbc_jax._methods.ipbc import evaluate_blocks, proximal_step, required
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation


class TRFM(Method):
    r"""The truncated Rayleigh flow.

    .. math:: x \leftarrow P_S \big( x + \frac{\eta}{\rho} (A - \rho B) x \big)

    Here rho is the ratio at x. It solves one ratio, and stops when ||x_{n+1} - x_n|| < tol.

    Attributes:
        eta: The step size. None means 2 / beta, which is 1 / lambda_max(B).

    Raises:
        ValueError: If `eta` is not positive and finite.

    Reference: Tan, Wang, Liu and Zhang, "Sparse generalized eigenvalue problem: optimal
    statistical rates via truncated Rayleigh flow".

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.sparse_eig([[2, 1, 0], [1, 2, 0], [0, 0, 1]], k=2, method=ipbc.TRFM())
    >>> round(float(r.value), 6)
    3.0
    """

    eta: Any = None

    def __post_init__(self) -> None:
        if self.eta is not None:
            self._set(eta=as_nonnegative(self.eta, "eta", strict=True))

    def _evaluate(self, problem: Problem, state: State) -> State:
        # w = 2 (A - rho B) x / g, so the flow's step is w / (2 tau) for this tau.
        def flow_tau(view: BlockView, at: Evaluation, alpha: Any, beta: Any) -> jax.Array:
            eta = 2 / required(beta, "beta", at) if self.eta is None else self.eta
            rho = view.weights(at.f) * at.f / at.g
            return jnp.where(rho > 0, rho / (eta * at.g), 1.0)

        state, taus = evaluate_blocks(problem, state, flow_tau)
        if taus.size != 1 or problem.coupling is not None:
            raise ValueError("TRFM solves a single ratio with no coupling. Use the default method.")
        return state._replace(tau=taus[0])

    def _step(self, problem: Problem, state: State) -> State:
        return self._evaluate(problem, proximal_step(problem, state, state.x, state.tau))

    def _is_invalid(self) -> Any:
        return self.eta is not None and ~((self.eta > 0) & jnp.isfinite(self.eta))
