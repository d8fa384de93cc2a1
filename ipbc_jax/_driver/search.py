"""After the random starts of `multistart`, search the supports around the best runs.

The search goes in generations of as many runs as there are starts. In the early ones, each run
starts where a variable-depth chain from another ends. The rest are a beam search: the best runs
that have not had their turn are parents, and their best new neighbours start the next generation.
Parents may be worse than the best run, which lets the search leave a local optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._driver.choice import best_index, scores
from ipbc_jax._driver.neighbourhood import Neighbourhood
from ipbc_jax._driver.options import Options
from ipbc_jax._driver.variable_depth import best_neighbours
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._problem.problem import Problem
from ipbc_jax._result import Result, Runs

_STARTS_A_PARENT = 8
_FEWEST_PARENTS = 4
_MOST_CHAINED = 4  # generations
_MOST_IDLE = 3  # generations of the beam that gain nothing
_MOST_GENERATIONS = 200
_REMEMBERED = 16  # generations


class _Generation(NamedTuple):
    starts: Any
    is_worth_it: jax.Array
    number: jax.Array
    chained: jax.Array  # how many generations came from chains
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
    each: Callable[[Any], Any],
    problem: Problem,
    starts: Any,
    options: Options,
    max_steps: jax.Array,
) -> Any:
    """`best_of` the runs that `solve_each(starts, options)` makes. `each` is a kind of `vmap`."""
    count, moves = len(jax.tree.leaves(starts)[0]), Neighbourhood(problem, _row(starts, 0))
    width = max(min(_FEWEST_PARENTS, count), count // _STARTS_A_PARENT)
    places = np.arange(count, dtype=np.int32)

    @jax.jit  # so that it is traced once
    def solve_all(starts: Any, max_steps: jax.Array) -> tuple[Result, Any, Any]:
        runs, evidence = solve_each(starts, options._replace(max_steps=max_steps))
        best, evidence = best_of(runs, evidence, problem)
        return runs, (best._replace(runs=None), evidence), best.runs

    hashes = jax.vmap(lambda x: _hash(moves.signs(x)))

    def children(parents: Any, merits: jax.Array, is_chain: jax.Array, seen: jax.Array) -> Any:
        """The best new neighbours, and whether there is any. A parent's copies share its moves."""

        def explore(given: Any) -> Any:
            x, merit, place, share = given
            shares = count // width
            return best_neighbours(moves, x, merit, place, share, shares, is_chain, max_steps)

        found = each(explore)((parents, merits, places, places // width))
        points, merits = jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:]), found)
        merits = _of_the_new(hashes(points), merits, seen.ravel())
        order = top_k_indices(merits, count)
        is_new = take(merits, order) > -jnp.inf
        return _row(points, where(is_new, order, order[0])), is_new[0]

    def advance(old: _Generation) -> _Generation:
        # In a batch, a trial that is done sits out the others' generations.
        runs, found, table = solve_all(old.starts, jnp.where(old.is_worth_it, max_steps, 0))
        is_first, before = old.number == 0, scores(old.best[0], problem)
        margin = jnp.finfo(before.dtype).eps ** 0.6 * jnp.abs(after := scores(found[0], problem))
        gains = is_first | (after > before + jnp.where(jnp.isfinite(margin), margin, 0))
        best = select(gains, found, old.best)

        answers = hashes(runs.x)
        merits = _of_the_new(answers, scores(runs, problem), old.seen[:, count:].ravel())
        # Chains that keep finding new optima show a rugged problem, which earns a longer search.
        was_chain, is_varied = old.chained == old.number, 2 * jnp.sum(merits > -jnp.inf) > count
        is_chain = is_first | (was_chain & gains & is_varied & (old.number < _MOST_CHAINED))
        idle = where(gains | was_chain, 0, old.idle + 1)
        goes_on = was_chain | (idle < jnp.minimum(old.chained, _MOST_IDLE))
        goes_on &= (where(gains, after, before) > -jnp.inf) & (max_steps > 0)
        goes_on &= old.is_worth_it & (old.number < _MOST_GENERATIONS)

        seen = old.seen.at[old.number % _REMEMBERED].set(jnp.append(hashes(old.starts), answers))
        pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old.pool, runs.x)
        merits = jnp.append(old.merits, merits)
        order = jnp.argsort(-merits)
        # The start of a chain stays in the pool, since the chain saw few of its neighbours.
        parents = take(order, where(is_chain, places, places % width))
        rest = take(order, where(is_chain, places, places + width))
        starts, has_child = children(
            _row(pool, parents), where(goes_on, take(merits, parents), -jnp.inf), is_chain, seen
        )
        return _Generation(
            starts,
            goes_on & (has_child | is_chain),
            old.number + 1,
            old.chained + is_chain.astype(jnp.int32),
            idle,
            best,
            select(is_first, table, old.runs),
            _row(pool, rest),
            take(merits, rest),
            seen,
        )

    _, best, table = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_all, starts, max_steps))
    zero, seen = jnp.int32(0), jnp.zeros((_REMEMBERED, 2 * count), jnp.uint32)
    first = _Generation(
        starts,
        jnp.asarray(True),
        zero,
        zero,
        zero,
        best,
        table,
        starts,
        table.value - jnp.inf,
        seen,
    )
    last = while_loop(lambda now: now.is_worth_it, advance, first)
    result, evidence = last.best
    return result._replace(runs=_with_the_best(last.runs, result, problem)), evidence


def _row(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda rows: take(rows, index), tree)


def _hash(signs: list[jax.Array]) -> jax.Array:
    flat = jnp.concatenate([*map(jnp.ravel, signs)])
    factors = np.random.default_rng(0).integers(2**32, size=flat.size, dtype=np.uint32)
    return jnp.sum((flat + 2).astype(jnp.uint32) * factors, dtype=jnp.uint32)


def _of_the_new(hashes: jax.Array, merits: jax.Array, seen: jax.Array) -> jax.Array:
    """The merits, with -inf for a point that has been seen or is not the best with its hash."""
    places = jnp.arange(hashes.size)
    is_tied = (merits[None, :] == merits[:, None]) & (places[None, :] < places[:, None])
    is_ahead = (merits[None, :] > merits[:, None]) | is_tied
    is_beaten = jnp.any(is_ahead & (hashes[None, :] == hashes[:, None]), axis=1)
    return where(is_beaten | jnp.any(seen[None, :] == hashes[:, None], axis=1), -jnp.inf, merits)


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
