"""All the blocks as one vector, in the metric that the proximal steps have learnt."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._linalg.differences import agrees_with_differences
from ipbc_jax._linalg.numerics import divide, length, where
from ipbc_jax._methods.base import State
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.structure import Structure
from ipbc_jax._problem.view import BlockView, Evaluation


class FlatProblem:
    """The state is that of the proximal steps. With gamma = 1, `prox` is theirs."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self._unravel = problem, ravel_pytree(state.x)[1]
        self._metrics = [(each.accepted_tau, each.scaling) for each in state._memory]

    def _flat(self, parts: list[Any]) -> jax.Array:
        return ravel_pytree(self.problem._join(parts))[0]

    def prox(self, point: jax.Array, gamma: jax.Array) -> jax.Array:
        def visit(view: BlockView, part: Any, metric: Any) -> Any:
            tau, scaling = metric[0] / gamma, metric[1]
            if not scaling:
                return view.prox(part, tau)
            shrunk = view.shrunk(part, tau, scaling.factor)
            return view.block.constraint._project_scaled(shrunk, scaling.factor)

        return self._flat(self.problem._map(visit, self._unravel(point), self._metrics))

    def linearized_prox(
        self, found: Structure, point: jax.Array, sizes: jax.Array, metric: jax.Array
    ) -> tuple[jax.Array, Callable[[jax.Array], jax.Array], Any]:
        """`prox` for gamma = 1, its derivative, and that derivative's relative error."""
        prox = functools.partial(self.prox, gamma=jnp.ones((), point.dtype))
        eps = jnp.finfo(point.dtype).eps
        if not found.has_own_projection:
            return *jax.linearize(prox, point), eps
        moved, root = prox(point), jnp.sqrt(eps)

        def by_differences(v: jax.Array) -> jax.Array:
            h = divide(root * length(sizes * metric), length(v * metric))
            return divide(prox(point + h * v) - moved, h)

        if not found.has_projection_jvp:
            return moved, by_differences, root
        # Autodiff is wrong for some projections, such as one by bisection.
        is_right = agrees_with_differences(prox, point, sizes)
        by_autodiff = jax.linearize(prox, point)[1]

        def derivative(v: jax.Array) -> jax.Array:
            return where(is_right, by_autodiff(v), by_differences(v))

        return moved, derivative, where(is_right, eps, root)

    def evaluate(self, flat: jax.Array) -> Evaluation:
        """With w along the sets' equalities."""
        problem, x = self.problem, self._unravel(flat)
        own = problem._map(lambda view, part, _: view.evaluate(part), x)
        h, slope = jax.value_and_grad(problem._h)(x)
        whole = tree.add([each.w for each in own], problem._split(slope))
        w = self._flat(problem._map(lambda view, part, w: view.tangent(part, w), x, whole))
        g = jnp.stack([jnp.min(each.g) for each in own]).min()
        magnitude = sum((jnp.sum(each.magnitude) for each in own), jnp.abs(h))
        total = sum((jnp.sum(each.own) for each in own), jnp.zeros_like(h))
        return Evaluation(g, g, total, h, magnitude, w)

    def penalty(self, flat: jax.Array) -> jax.Array:
        own = self.problem._map(lambda view, part, _: view.penalty(part), self._unravel(flat))
        return sum(map(jnp.sum, own), jnp.zeros((), flat.dtype))
