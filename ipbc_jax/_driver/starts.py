"""The starts of `multistart`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from optax import tree

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import select
from ipbc_jax._problem.block import Block, Stack
from ipbc_jax._problem.problem import Problem
from ipbc_jax.sets import Box

_FEWEST_ENTRIES = 5  # in a smaller box, random starts reach every corner
_TRIES = 24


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
    drawn = _with_corners(problem, feasible, drawn, key)
    return jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), x0, drawn)


def _with_corners(problem: Problem, like: Any, drawn: Any, key: jax.Array) -> Any:
    """In a box, up to half of the starts have few entries on, each led by another entry.

    Optima often switch most entries off, and steps seldom change which. Each such start is the best
    of several by the objective, which costs less than a few steps.
    """
    parts = problem._split(like)
    sizes = {
        number: tree.size(parts[number])
        for number, group in enumerate(problem._groups)
        if isinstance(group, Block) and isinstance(group.constraint, Box)
        if tree.size(parts[number]) >= _FEWEST_ENTRIES
    }
    total = len(jax.tree.leaves(drawn)[0])
    count = min((total + 1) // 2, max(sizes.values(), default=0), total - 1)
    if count < 1:
        return drawn
    seed = jnp.sum(jax.random.key_data(key), dtype=jnp.uint32) * np.uint32(0x9E3779B1)

    def corner(start: Any, place: jax.Array, attempt: jax.Array) -> Any:
        own = problem._split(start)
        for number, size in sizes.items():
            lead = (place + attempt % -(-size // count) * count + seed % size) % size
            stream = seed + ((number * count + place) * _TRIES + attempt)
            own[number] = problem._groups[number].constraint._corner(
                parts[number], lead.astype(jnp.int32), stream, attempt < 2
            )
        return problem._join(own)

    def best_corner(start: Any, place: jax.Array) -> Any:
        def challenge(best: Any, attempt: jax.Array) -> tuple[Any, None]:
            merit = problem._merit(x := corner(start, place, attempt))
            return select((merit > best[1]) & (merit < jnp.inf), (x, merit), best), None

        nothing = jnp.full((), -jnp.inf, jax.tree.leaves(start)[0].dtype)
        return scan(challenge, (start, nothing), jnp.arange(_TRIES, dtype=jnp.uint32))[0][0]

    last = jax.tree.map(lambda rows: rows[-count:], drawn)
    corners = jax.vmap(best_corner)(last, jnp.arange(count, dtype=jnp.uint32))
    return jax.tree.map(lambda rows, new: jnp.concatenate([rows[:-count], new]), drawn, corners)
