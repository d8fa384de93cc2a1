"""After the random starts of `multistart`, search the supports around the best runs.

The best runs that have not had their turn are parents. Every add, drop and swap from them is
scored by the objective, and the best of those that are new start the next generation. Parents may
be worse than the best run, which lets the search leave a local optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._driver.choice import best_index, scores
from ipbc_jax._driver.options import Options
from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import select
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._problem.block import Block
from ipbc_jax._problem.gauss_seidel import slopes
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result, Runs

_PARENTS = 4
_MOST_GENERATIONS = 200
_REMEMBERED = 16  # generations
_NUMBERS_AT_ONCE = 2**15


class _Generation(NamedTuple):
    starts: Any
    is_worth_it: jax.Array
    number: jax.Array
    idle: jax.Array  # generations since the best last improved
    best: Any  # a result and its evidence
    runs: Runs
    pool: Any  # good points that have not been parents
    merits: jax.Array
    seen: jax.Array  # the hashes of recent starts and answers, a row a generation


def best_of(runs: Result, evidence: Any, problem: Problem) -> tuple[Result, Any]:
    """The best of a batch, with `runs` filled in, and its evidence."""
    result, evidence = _row((runs, evidence), best_index(runs, problem))
    return result._replace(runs=Runs(runs.x, runs.value, runs.status, runs.num_steps)), evidence


def searched(
    solve_each: Callable[[Any, Options], Any],
    problem: Problem,
    starts: Any,
    options: Options,
    max_steps: jax.Array,
) -> Any:
    """`best_of` the runs that `solve_each(starts, options)` makes, in every generation."""
    count, numbers = len(jax.tree.leaves(starts)[0]), searchable(problem, _row(starts, 0))

    @jax.jit  # so that it is traced once
    def solve_all(starts: Any, max_steps: jax.Array) -> tuple[Result, Any, Any]:
        runs, evidence = solve_each(starts, options._replace(max_steps=max_steps))
        best, evidence = best_of(runs, evidence, problem)
        return runs, (best._replace(runs=None), evidence), best.runs

    patience = max(problem._blocks[number].constraint._patience for number in numbers)
    hashes = jax.vmap(lambda x: _hash(problem, numbers, x))

    def advance(old: _Generation) -> _Generation:
        # In a batch, a trial that is done sits out the others' generations.
        runs, found, table = solve_all(old.starts, jnp.where(old.is_worth_it, max_steps, 0))
        is_first, before = old.number == 0, scores(old.best[0], problem)
        margin = jnp.finfo(before.dtype).eps ** 0.6 * jnp.abs(after := scores(found[0], problem))
        gains = is_first | (after > before + jnp.where(jnp.isfinite(margin), margin, 0))
        best, idle = select(gains, found, old.best), jnp.where(gains, 0, old.idle + 1)

        answers = hashes(runs.x)
        is_new = _is_first_of_its_kind(answers, merits := scores(runs, problem))
        is_new &= ~jnp.isin(answers, old.seen[:, count:])
        seen = old.seen.at[old.number % _REMEMBERED].set(jnp.append(hashes(old.starts), answers))
        pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old.pool, runs.x)
        merits = jnp.append(old.merits, jnp.where(is_new, merits, -jnp.inf))
        order = jnp.argsort(-merits)
        parents = order[: min(_PARENTS, count)]
        rest = order[parents.size : parents.size + count]
        starts, score = _children(
            problem, numbers, _row(pool, parents), merits[parents] > -jnp.inf, seen, count
        )
        top = scores(best[0], problem)
        is_worth_it = (score > -jnp.inf) & (idle < patience)
        is_worth_it &= (top > -jnp.inf) & (max_steps > 0) & (old.number < _MOST_GENERATIONS)
        table = select(is_first, table, old.runs)
        return _Generation(
            starts,
            is_worth_it,
            old.number + 1,
            idle,
            best,
            table,
            _row(pool, rest),
            merits[rest],
            seen,
        )

    _, best, table = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_all, starts, max_steps))
    zero, seen = jnp.int32(0), jnp.zeros((_REMEMBERED, 2 * count), jnp.uint32)
    first = _Generation(
        starts, jnp.asarray(True), zero, zero, best, table, starts, table.value - jnp.inf, seen
    )
    last = while_loop(lambda now: now.is_worth_it, advance, first)
    result, evidence = last.best
    return result._replace(runs=_with_the_best(last.runs, result, problem)), evidence


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: rows[index], tree)


def searchable(problem: Problem, x: Any) -> list[int]:
    """The blocks that have moves."""
    return [
        number
        for number, (group, part) in enumerate(zip(problem._groups, problem._split(x), strict=True))
        if isinstance(group, Block) and group.constraint._patience and not has_complex(part)
    ]


def _hash(problem: Problem, blocks: list[int], x: Any) -> jax.Array:
    """A hash of the entries' signs."""
    signs = jnp.sign(ravel_pytree([problem._split(x)[number] for number in blocks])[0])
    factors = np.random.default_rng(0).integers(2**32, size=signs.size, dtype=np.uint32)
    return jnp.sum((signs + 2).astype(jnp.uint32) * factors, dtype=jnp.uint32)


def _is_first_of_its_kind(hashes: jax.Array, merits: jax.Array) -> jax.Array:
    places = jnp.arange(hashes.size)
    is_tied = (merits[None, :] == merits[:, None]) & (places[None, :] < places[:, None])
    is_ahead = (merits[None, :] > merits[:, None]) | is_tied
    return ~jnp.any(is_ahead & (hashes[None, :] == hashes[:, None]), axis=1)


def _children(
    problem: Problem,
    blocks: list[int],
    parents: Any,
    is_parent: jax.Array,
    seen: jax.Array,
    count: int,
) -> tuple[Any, jax.Array]:
    """The best new neighbours of the parents, and the best one's merit."""

    def merit(x: Any) -> jax.Array:
        value = problem._merit(x) if problem._is_discrete else problem._sign * problem._objective(x)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def family(x: Any, slope: Any, number: int) -> tuple[Any, jax.Array]:
        parts = problem._split(x)
        flat, unravel = ravel_pytree(parts[number])
        moves = problem._blocks[number].constraint._moves(
            parts[number], ravel_pytree(slope[number])[0]
        )

        def child(index: jax.Array) -> tuple[Any, jax.Array]:
            point, is_feasible = moves.at(index)
            return problem._join(
                [*parts[:number], unravel(point), *parts[number + 1 :]]
            ), is_feasible

        def scored(index: jax.Array) -> jax.Array:
            point, is_feasible = child(index)
            return jnp.where(is_feasible, merit(point), -jnp.inf)

        batches = -(-moves.count // max(_NUMBERS_AT_ONCE // flat.size, 8))
        size = -(-max(moves.count, count) // batches)
        numbers = jnp.arange(batches * size, dtype=jnp.int32)
        merits = jax.lax.map(
            jax.vmap(scored), jnp.minimum(numbers, moves.count - 1).reshape(batches, size)
        )
        merits = jnp.where(numbers < moves.count, merits.ravel(), -jnp.inf)
        chosen = top_k_indices(merits, 2 * count)
        return jax.vmap(child)(jnp.minimum(chosen, moves.count - 1))[0], merits[chosen]

    def families(parent: Any) -> tuple[Any, jax.Array]:
        x, is_real = parent
        slope = slopes(problem, x)
        points, merits = jax.tree.map(
            lambda *rows: jnp.concatenate(rows), *(family(x, slope, number) for number in blocks)
        )
        return points, jnp.where(is_real, merits, -jnp.inf)

    found = jax.lax.map(families, (parents, is_parent))
    points, merits = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), found)
    hashes = jax.vmap(lambda x: _hash(problem, blocks, x))(points)
    is_new = _is_first_of_its_kind(hashes, merits) & ~jnp.isin(hashes, seen)
    order = top_k_indices(merits := jnp.where(is_new, merits, -jnp.inf), count)
    order = jnp.where(merits[order] > -jnp.inf, order, jnp.argmax(merits).astype(order.dtype))
    return _row(points, order), jnp.max(merits)


def _with_the_best(runs: Runs, best: Result, problem: Problem) -> Runs:
    """If the search beat every random start, its answer takes the place of the worst."""
    merits = scores(runs, problem)
    is_better = scores(best, problem) > jnp.max(merits) + 256 * jnp.finfo(
        merits.dtype
    ).eps * jnp.abs(jnp.max(merits))
    place = jnp.argmin(merits.at[0].set(jnp.inf))
    row = Runs(best.x, best.value, best.status, best.num_steps)
    return select(
        is_better, jax.tree.map(lambda rows, new: rows.at[place].set(new), runs, row), runs
    )
