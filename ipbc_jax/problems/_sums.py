"""The classical sum of ratios (1.2) in one variable, and its penalised form (1.3)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.complex_parts import split
from ipbc_jax._jax.inputs import as_count, as_floats, as_nonnegative, as_numbers_tree, as_scalar
from ipbc_jax._jax.pytree import PyTree, as_pytree_function, static
from ipbc_jax._problem.block import Block, Stack
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of
from ipbc_jax.couplings._base import Coupling, Place
from ipbc_jax.penalties import Penalty

Ratios = Callable[[Any, Any], tuple[Any, Any]]


def sum_of_ratios(
    fn: Ratios,
    constraint: Any,
    args: Any = None,
    weights: Any = None,
    minimize: bool = False,
    *,
    coupling: Any = None,
    penalty: Penalty | None = None,
    alpha: Any = None,
    beta: Any = None,
    subject_to: Any = None,
) -> Problem:
    r"""Maximise a weighted sum of ratios over one set. The denominators must be positive.

    .. math:: \max_{x \in S} \; \sum_i w_i \frac{f_i(x)}{g_i(x)}

    Args:
        fn: `fn(x, args) -> (numerators, denominators)`, written in JAX.
        constraint: A set from `ipbc_jax.sets`, or None.
        args: Data for `fn`, `coupling` and the constraints.
        weights: One for each ratio. Weights and numerators may have either sign.
        minimize: Minimise instead.
        coupling: A term `h(x, args)` to add, such as a ridge.
        penalty: A sparsity penalty from `ipbc_jax.penalties`.
        alpha: For `IPBC` only; see `Block`.
        beta: For `IPBC` only; see `Block`.
        subject_to: A `Constraint` or a list of them, to hold beside the set.

    Returns:
        A `Problem`.

    Raises:
        TypeError: If `fn` is not a function, `constraint` not a set, or `subject_to` not of
            `Constraint`.

    >>> import ipbc_jax as ipbc
    >>> problem = sum_of_ratios(lambda x, b: (x, x + b), ipbc.sets.Simplex(), args=[1.0, 1.0])
    >>> np.round(ipbc.solve(problem, [1.0, 0.0]).x, 4).tolist()
    [0.5, 0.5]
    """
    block = Block(as_pytree_function(fn, "fn"), constraint, args, weights, penalty, alpha, beta)
    shared = None if coupling is None and subject_to is None else block.args
    return Problem(block, coupling, shared, minimize, subject_to)


class _Pick(PyTree):
    """The ratio that one copy is responsible for."""

    whole: Block
    count: int = static()

    def __call__(self, x: Any, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        f, g = self.whole._terms(x)
        if f.size != self.count:
            raise ValueError(f"fn returns {f.size} ratios, but n_ratios is {self.count}.")
        return f.ravel()[index], g.ravel()[index]


class _Consensus(Coupling):
    """-gamma sum_i ||x_1 - x_i||^2, or its negative if minimising."""

    gamma: Any
    sign: int = static()

    def _value(self, x: Any, args: Any) -> jax.Array:
        return -self.sign * self.gamma * sum(jnp.sum((v - v[:1]) ** 2) for v in jax.tree.leaves(x))

    def _status(self, dtype: Any) -> Status:
        return first_of((self.gamma <= 0, Status.INVALID_PARAMETER))

    def _maximize(
        self, x: Any, place: Place, point: Any, tau: jax.Array, args: Any, sign: int, factors: Any
    ) -> Any:
        def centre(copies: jax.Array, target: jax.Array) -> jax.Array:
            first = place.index == 0
            neighbours = jnp.where(first, jnp.sum(copies[1:], axis=0), copies[0])
            weight = self.gamma * jnp.where(first, len(copies) - 1.0, 1.0)
            return (tau * target + self.gamma * neighbours) / (tau + weight)

        return place.constraint.project(jax.tree.map(centre, x, point))


def penalized_sum_of_ratios(
    fn: Ratios,
    constraint: Any,
    args: Any = None,
    weights: Any = None,
    minimize: bool = False,
    *,
    n_ratios: int,
    gamma: Any,
    alpha: Any = None,
    beta: Any = None,
    subject_to: Any = None,
) -> Problem:
    """The paper's form (1.3): each ratio has a copy of x, and gamma ||x_1 - x_i||^2 ties them.

    x has a leading axis of `n_ratios` copies. They agree only as gamma grows, so check
    `disagreement`; `sum_of_ratios` is exact and faster.

    Args:
        fn: As in `sum_of_ratios`.
        constraint: The set of each copy.
        args: As in `sum_of_ratios`.
        weights: As in `sum_of_ratios`.
        minimize: As in `sum_of_ratios`.
        n_ratios: How many ratios `fn` returns.
        gamma: The weight of the ties, above zero.
        alpha: As in `sum_of_ratios`.
        beta: As in `sum_of_ratios`.
        subject_to: A `Constraint` or a list of them. Each sees all the copies.

    Returns:
        A `Problem`.

    Raises:
        ValueError: If `n_ratios` or `gamma` is out of range.

    >>> import ipbc_jax as ipbc
    >>> fn, simplex = lambda x, args: (x, x + 1), ipbc.sets.Simplex()
    >>> problem = penalized_sum_of_ratios(fn, simplex, n_ratios=2, gamma=10.0)
    >>> round(float(disagreement(ipbc.solve(problem, np.eye(2)).x)), 3)
    0.016
    """
    count = as_count(n_ratios, "n_ratios")
    gamma = as_scalar(as_nonnegative(gamma, "gamma", strict=True), "gamma")
    pick = _Pick(Block(as_pytree_function(fn, "fn"), None, args), count)
    copy = Block(pick, constraint, np.arange(count), weights, None, alpha, beta)
    stack = Stack(copy, ("args", "weights", "alpha", "beta"))
    shared = None if subject_to is None else pick.whole.args
    return Problem(stack, _Consensus(gamma, -1 if minimize else 1), shared, minimize, subject_to)


def disagreement(x: Any) -> jax.Array:
    """max_i ||x_1 - x_i|| for a point of `penalized_sum_of_ratios`.

    Args:
        x: An array or a pytree, with the copies along the leading axis.

    Returns:
        A scalar.

    Raises:
        TypeError: If x does not hold numbers.

    >>> float(disagreement([[0, 0], [3, 4]]))
    5.0
    """
    parts = split(as_numbers_tree(x, "x"))
    copies = [jnp.asarray(as_floats(v, "x")) for v in jax.tree.leaves(parts)]
    squares = sum(jnp.sum(((v - v[:1]) ** 2).reshape(len(v), -1), axis=1) for v in copies)
    return jnp.sqrt(jnp.max(squares))
