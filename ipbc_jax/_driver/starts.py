"""The starts of `multistart`."""

from typing import Any

import jax
import jax.numpy as jnp
from optax import tree

from ipbc_jax._linalg.numerics import select
from ipbc_jax._problem.block import Stack
from ipbc_jax._problem.problem import Problem


def draw_starts(problem: Problem, x0: Any, key: jax.Array, count: int) -> Any:
    """x0, then `count - 1` points that each block's set draws, along a leading axis."""
    feasible = problem._project(x0)
    groups = list(enumerate(zip(problem._groups, problem._layout(x0), strict=True)))

    def draw(key: jax.Array) -> Any:
        keys = jax.random.split(key, len(groups)) if len(groups) > 1 else key[None]
        per_block = [
            jax.random.split(keys[i], blocks) if isinstance(group, Stack) else keys[i]
            for i, (group, (blocks, _)) in groups
        ]
        drawn = problem._join(
            problem._map(
                lambda view, x, k: view.block.constraint._sample(k, x), feasible, per_block
            )
        )
        # A corner where a ratio is 0 / 0 or a barrier says nothing against the problem.
        usable = problem._sign * problem._objective(drawn) > -jnp.inf
        return select(usable, drawn, tree.add_scale(drawn, 0.1, tree.sub(feasible, drawn)))

    drawn = jax.vmap(draw)(jax.random.split(key, count - 1))
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), x0, drawn)
