"""The worst of many ratios."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.labels import keeping_labels
from ipbc_jax._jax.pytree import PyTree, as_pytree_function, static
from ipbc_jax._problem.block import Block, per_ratio
from ipbc_jax._problem.problem import Problem
from ipbc_jax.problems._sums import Ratios


class _Worst(PyTree):
    """The weighted numerator and the denominator of the ratio that is furthest behind."""

    whole: Block
    sign: int = static()

    @property
    def sign_of_worst(self) -> int:
        return self.sign

    def candidates(self, x: Any, args: Any) -> tuple[jax.Array, jax.Array]:
        f, g = self.whole._replace(args=args)._terms(x)
        if f.size == 0:
            raise ValueError("fn returned no ratios. Return at least one.")
        weights = 1.0 if self.whole.weights is None else self.whole.weights
        return (per_ratio(weights, "weights", f) * f).ravel(), g.ravel()

    def __call__(self, x: Any, args: Any) -> tuple[jax.Array, jax.Array]:
        f, g = self.candidates(x, args)
        # A fault in any ratio must show in the one that is chosen. NaN comes first by itself.
        index = lax.argmin(jnp.where(g < 0, -jnp.inf, self.sign * f / jnp.abs(g)), 0, jnp.int32)
        return f[index], g[index]


class _WorstBlock(Block):
    @property
    def _shown(self) -> dict[str, Any]:
        worst: Any = self.ratios
        stated = {"worst_of": worst.whole.ratios, "constraint": self.constraint}
        return stated | {"weights": worst.whole.weights, "args": self.args}


@keeping_labels
def max_min_of_ratios(
    fn: Ratios,
    constraint: Any,
    args: Any = None,
    weights: Any = None,
    minimize: bool = False,
    subject_to: Any = None,
) -> Problem:
    r"""Maximise the least of several ratios over one set.

    .. math:: \max_{x \in S} \; \min_i \; w_i \frac{f_i(x)}{g_i(x)}

    The denominators must be positive, but one may be zero where its ratio is infinitely good.

    Args:
        fn: `fn(x, args) -> (numerators, denominators)`, written in JAX.
        constraint: A set from `ipbc_jax.sets`, or None.
        args: Data for `fn` and the constraints.
        weights: One for each ratio. A user who is due twice as much has half the weight.
        minimize: Minimise the largest ratio instead.
        subject_to: A `Constraint` or a list of them, to hold beside the set.

    Returns:
        A `Problem`.

    Raises:
        TypeError: If `fn` is not a function, `constraint` not a set, or `subject_to` not of
            `Constraint`.

    >>> import ipbc_jax as ipbc
    >>> problem = max_min_of_ratios(lambda x, due: (x, due), ipbc.sets.Simplex(), [1.0, 3.0])
    >>> [round(share, 4) for share in ipbc.solve(problem, [0.5, 0.5]).x.tolist()]
    [0.25, 0.75]
    """
    worst = _Worst(Block(as_pytree_function(fn, "fn"), weights=weights), -1 if minimize else 1)
    block = _WorstBlock(worst, constraint, args)
    return Problem(block, None, None if subject_to is None else block.args, minimize, subject_to)
