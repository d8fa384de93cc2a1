"""The bound on a set of supports, for max x'Ax / x'Bx with at most k non-zeros.

A level t is a bound if B and N = t B - A are positive definite on every support of the node. The
variables that it includes are eliminated from N, as by Cholesky. The rest, scaled to a unit
diagonal, is I - C. It is definite on any m variables if for some weights w > 0, in every row i,

    the m - 1 largest of |C_ij| w_j add up to less than w_i.

That is Gershgorin's theorem, and the power method finds good weights. It is exact for m <= 2.
Bisection on t gives the bound.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._certificates.branch_and_bound import in_parts
from ipbc_jax._linalg.numerics import conj, full_precision, reduce_together, squared
from ipbc_jax.operators._base import Operator

EXCLUDED, FREE, INCLUDED = 0, 1, 2
_REWEIGHTINGS = 4
_MOST_COUNTED = 64  # for a larger k, bisection finds a row's k-th largest value sooner
_HALVINGS = 16
_KEPT_WEIGHT = 0.2  # a shift in the power method, which would otherwise swing between two vectors


class Matrix(NamedTuple):
    """An operator, with the entries that the row sums read.

    Attributes:
        entries: Each row's at its neighbours.
        rest: The largest size of each row's other entries.
    """

    operator: Operator
    diagonal: Any
    entries: Any
    rest: Any


class Matrices(NamedTuple):
    """A and B, which is None for the identity.

    Attributes:
        neighbours: The columns of each row's largest entries; None for all the columns.
        rounding: The share of its terms' size that is taken off N's diagonal, to cover the
            backward error of the elimination.
    """

    A: Matrix
    B: Matrix | None
    neighbours: Any
    k: Any
    rounding: Any

    def near(self, vector: jax.Array) -> jax.Array:
        return vector[None, :] if self.neighbours is None else vector[self.neighbours]


def _largest_sums(values: jax.Array, floors: jax.Array, count: jax.Array, most: int) -> jax.Array:
    """At least the sum of each row's `count` largest values, among which are many at its floor.

    That sum is the least over t of count t + sum(max(values - t, 0)), so any t gives a bound.
    `count` is at most `most`.
    """

    def lowered(_: Any, t: jax.Array) -> jax.Array:
        is_above = values >= t[:, None]
        number, following = reduce_together(
            (is_above.astype(jnp.int32),), (jnp.where(is_above, 0.0, values),), (1,)
        )
        return jnp.where(number < count, following, t)

    def halved(_: Any, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        is_low = jnp.sum(values > middle[:, None], axis=1) > count
        return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

    top = jnp.max(values, axis=1)
    if most <= _MOST_COUNTED:
        t = lax.fori_loop(1, count, lowered, top)
    else:
        t = lax.fori_loop(0, _HALVINGS, halved, (jnp.zeros_like(top), top))[1]
    t = jnp.maximum(t, floors)
    return count * t + jnp.sum(jnp.maximum(values - t[:, None], 0.0), axis=1)


def _is_definite(matrices: Matrices, slots: int, node: jax.Array, t: Any, a: int) -> Any:
    """Whether t B - a A is, on each support, and how much each variable stands in the way."""
    A, B, size = matrices.A, matrices.B, node.size
    is_free, places = node == FREE, jnp.arange(size, dtype=jnp.int32)
    b = 1.0 if B is None else B.diagonal
    terms = jnp.abs(t) * b + a * jnp.abs(A.diagonal)
    diagonal = t * b - a * A.diagonal - matrices.rounding * terms
    entries, rest = -a * A.entries, a * A.rest
    if B is not None:
        entries, rest = entries + t * B.entries, rest + jnp.abs(t) * B.rest

    def eliminate(step: jax.Array, carry: Any) -> Any:
        waiting, factor, diagonal, entries, is_definite = carry
        j = jnp.argmax(waiting).astype(jnp.int32)
        row = -a * A.operator._rows(j[None], factor.dtype)[0] - conj(factor[:, j]) @ factor
        if B is not None:
            row += t * B.operator._rows(j[None], factor.dtype)[0]
        row *= lax.rsqrt(diagonal[j])
        return (
            waiting & (places != j),
            factor.at[step].set(row),
            diagonal - squared(row),
            entries - conj(row)[:, None] * matrices.near(row),
            is_definite & (diagonal[j] > 0),
        )

    count = jnp.sum(node == INCLUDED)
    start = node == INCLUDED, jnp.zeros((slots, size), entries.dtype), diagonal, entries, count >= 0
    _, factor, diagonal, entries, is_definite = lax.fori_loop(0, count, eliminate, start)

    scales = jnp.where(is_free & (diagonal > 0), lax.rsqrt(diagonal), 0.0)
    sizes = jnp.where(matrices.near(places) == places[:, None], 0.0, jnp.abs(entries))
    lengths, others = jnp.sqrt(jnp.sum(squared(factor), axis=0)), matrices.k - count - 1

    def reweight(_: Any, carry: Any) -> Any:
        weights, least = carry
        by = scales * weights
        floors = rest * jnp.max(by)
        if matrices.neighbours is not None:
            floors += lengths * jnp.max(lengths * by)
        values = sizes * matrices.near(by)
        sums = scales * _largest_sums(values, floors, jnp.maximum(others, 0), slots)
        ratio = jnp.max(sums / weights)
        weights = sums / jnp.maximum(jnp.max(sums), 1e-300) + _KEPT_WEIGHT * weights
        return weights, jnp.minimum(least, jnp.where(ratio >= 0, ratio, jnp.inf))

    weights, ratio = lax.fori_loop(0, _REWEIGHTINGS, reweight, (jnp.ones(size), jnp.inf))
    shortfalls = jnp.where(is_free & ~(diagonal > 0), 2 - jnp.nan_to_num(diagonal / terms), 0.0)
    holds = (ratio < 1 - matrices.rounding) & ~jnp.any(shortfalls > 0)
    return is_definite & (holds | (others < 0)), jnp.maximum(weights, shortfalls)


@functools.partial(jax.jit, static_argnames=("slots", "part", "tests_b"))
@full_precision
def bounded(
    matrices: Matrices,
    cutoff: jax.Array,
    bisections: jax.Array,
    nodes: jax.Array,
    bounds: jax.Array,
    count: jax.Array,
    slots: int,
    part: int,
    tests_b: bool,
) -> tuple[jax.Array, jax.Array]:
    """For the first `count` nodes, a bound no higher than the given one, and the weights."""

    def one(node: jax.Array, bound: jax.Array) -> tuple[jax.Array, jax.Array]:
        def bisect(carry: Any) -> Any:
            step, low, high, weights = carry
            # Within a bracket, the upper end is the likelier to move.
            t = jnp.where(high < jnp.inf, low + 0.6 * (high - low), low + 4 * jnp.abs(low))
            t = jnp.where(step == 0, cutoff, t)
            holds, found = _is_definite(matrices, slots, node, t, 1)
            weights = jnp.where(step == 0, found, weights)
            return step + 1, jnp.where(holds, low, t), jnp.where(holds, t, high), weights

        def goes_on(carry: Any) -> jax.Array:
            return (carry[0] <= bisections) & (carry[2] > cutoff)

        high, weights = lax.while_loop(goes_on, bisect, (0, cutoff, bound, jnp.zeros(node.size)))[
            2:
        ]
        if not tests_b:
            return high, weights
        is_positive, obstacles = _is_definite(matrices, slots, node, 1.0, 0)
        is_positive |= bound < jnp.inf  # as an ancestor has shown
        return jnp.where(is_positive, high, jnp.inf), jnp.where(is_positive, weights, obstacles)

    with jax.numpy_dtype_promotion("standard"):
        return in_parts(one, (nodes, bounds), count, part)
