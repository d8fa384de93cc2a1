"""The adds, drops and swaps in all blocks of a problem, as one list that is scored in batches."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._linalg.numerics import select, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._problem.block import Stack
from ipbc_jax._problem.gauss_seidel import slopes
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._moves import Moves

_BATCH = 19  # the leading moves of a block: 5 adds, 5 drops and 9 swaps of 0/1 entries
_LONGEST = 128 * _BATCH  # unless the blocks are so many that their leading moves come to more


def searchable(problem: Problem, x: Any) -> list[int]:
    """The groups of blocks that have moves."""
    return [
        number
        for number, (block, part) in enumerate(zip(problem._blocks, problem._split(x), strict=True))
        if block.constraint._has_moves and not has_complex(part)
    ]


def _ranks(constraint: Set, size: int) -> list[tuple[int, ...]]:
    """Pairs of places in a block's two candidate lists, in the order in which to try them."""
    # A sparse point mostly has all the entries that it may, so there swaps matter most.
    weight_of_one = 0.6 if constraint._is_discrete else 2.5
    pairs = itertools.product(*(range(count + 1) for count in constraint._candidate_counts(size)))
    return sorted(pairs, key=lambda pair: max(pair) * (1 if all(pair) else weight_of_one))[1:]


class Neighbourhood:
    """A list of moves, in which those that the screening scores favour come first.

    Attributes:
        groups: The groups of blocks that have moves.
        is_discrete: Whether their supports fix their points, so that a move's score is exact.
        size: The length of the list.
        batch: How many moves are scored at once from one point.
        shortlist: How many batches it takes to cover the leading moves of every block.
    """

    def __init__(self, problem: Problem, like: Any) -> None:
        self._problem, self.groups = problem, searchable(problem, like)
        self.is_discrete = all(problem._blocks[g].constraint._is_discrete for g in self.groups)
        moves, leading = [], 0
        for group in self.groups:
            count, size = problem._layout(like)[group]
            ranks = _ranks(problem._blocks[group].constraint, size)[
                : max(_BATCH, _LONGEST // count)
            ]
            leading += count * min(len(ranks), _BATCH)
            moves += [
                (place // _BATCH, group, row, *pair)
                for row in range(count)
                for place, pair in enumerate(ranks)
            ]
        self._table = np.array(sorted(moves)[: max(leading, _LONGEST)], np.int32)[:, 1:]
        self.size, self.batch = len(self._table), min(leading, _BATCH)
        self.shortlist = -(-leading // self.batch)

    def signs(self, x: Any) -> list[jax.Array]:
        """The signs of the entries that can move: for each group, a flat row a block."""
        parts, layout = self._problem._split(x), self._problem._layout(x)

        def rows(group: int) -> jax.Array:
            leaves = jax.tree.leaves(parts[group])
            return jnp.concatenate([leaf.reshape(layout[group][0], -1) for leaf in leaves], 1)

        return [jnp.sign(rows(group)) for group in self.groups]

    def growth(self, numbers: jax.Array) -> jax.Array:
        """For these places in the list, 1 for an add, -1 for a drop and 0 for a swap."""
        leaves, enters = np.sign(self._table[:, 2:].T)
        return take(jnp.asarray(enters - leaves), jnp.minimum(numbers, self.size - 1))

    def scored(
        self, x: Any, is_free: list[jax.Array], numbers: jax.Array
    ) -> tuple[Any, jax.Array, jax.Array]:
        """The neighbours at these places in the list, their merits, and which are feasible."""
        problem, parts = self._problem, self._problem._split(x)
        moves = self._moves(x, is_free)

        def neighbour(move: jax.Array) -> tuple[Any, jax.Array, jax.Array]:
            own = list(parts)
            flags: list[jax.Array] = []
            for group in self.groups:
                own[group], flag = self._moved(group, parts[group], moves[group], move)
                if len(self.groups) > 1:
                    own[group] = select(move[0] == group, own[group], parts[group])
                    flag = select(move[0] == group, flag, flags or flag)
                flags = flag
            point, (is_allowed, is_feasible) = problem._join(own), flags
            if problem._is_discrete:
                merit = problem._merit(point)
            else:  # solving on the support may yet meet the constraints
                merit = problem._sign * problem._objective(point)
                if problem.subject_to:
                    is_feasible &= problem._violation(point) == 0
            return point, where(is_allowed & ~jnp.isnan(merit), merit, -jnp.inf), is_feasible

        rows = take(jnp.asarray(self._table), jnp.minimum(numbers, self.size - 1))
        return jax.vmap(neighbour)(rows)

    def _moves(self, x: Any, is_free: list[jax.Array]) -> list[Any]:
        def of_block(view: BlockView, part: Any, given: Any) -> Moves | None:
            if given is None:
                return None
            return view.block.constraint._moves(part, ravel_pytree(given[0])[0], given[1])

        problem = self._problem
        gradients, given = slopes(problem, x), [None] * len(problem._groups)
        for group, free in zip(self.groups, is_free, strict=True):
            is_stack = isinstance(problem._groups[group], Stack)
            given[group] = gradients[group], free if is_stack else free[0]  # type: ignore[call-overload]
        return problem._map(of_block, x, given)

    def _moved(
        self, group: int, part: Any, moves: Moves, move: jax.Array
    ) -> tuple[Any, list[jax.Array]]:
        """One group's part of x after a move, and whether that is allowed and feasible."""
        if len(self.groups) > 1:  # another group's move may be out of range here
            move = where(move[0] == group, move, 0)
        if not isinstance(self._problem._groups[group], Stack):
            point, *flags = moves.at(move[2:])
            return ravel_pytree(part)[1](point), flags
        own, block = jax.tree.map(lambda rows: take(rows, move[1]), (moves, part))
        point, *flags = own.at(move[2:])

        def put(rows: jax.Array, new: jax.Array) -> jax.Array:
            is_there = jax.lax.broadcasted_iota(jnp.int32, rows.shape, 0) == move[1]
            return where(is_there, new[None], rows)

        return jax.tree.map(put, part, ravel_pytree(block)[1](point)), flags
