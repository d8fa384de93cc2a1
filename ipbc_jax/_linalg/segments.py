"""Sums by label that come out the same on every call."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.backend import by_platform


def sum_by_label(terms: jax.Array, labels: jax.Array, count: int, order: Any = None) -> jax.Array:
    """The sum of the terms with each label below `count`. `order` sorts the labels, if known.

    A GPU would add them in whatever order its threads arrive, and so round differently each time.
    """

    def in_turn(terms: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(terms, labels, count)

    def in_pairs(terms: jax.Array) -> jax.Array:
        sorting = order_of(labels) if order is None else order
        return _sum_runs(terms.at[sorting].get(unique_indices=True), labels[sorting], count)

    return by_platform(in_turn, in_pairs, terms)


def order_of(labels: Any) -> jax.Array:
    """The positions that sort the labels."""
    return jax.lax.sort_key_val(labels, jnp.arange(labels.size, dtype=jnp.int32))[1]


def _sum_runs(terms: jax.Array, labels: jax.Array, count: int) -> jax.Array:
    """Each term gathers ever more of those after it, until the first of a run holds its sum."""
    for reach in (2**level for level in range(max(terms.size - 1, 0).bit_length())):
        later = jnp.where(labels[reach:] == labels[:-reach], terms[reach:], 0.0)
        terms += jnp.pad(later, (0, reach))
    is_first = jnp.diff(labels, prepend=-1) != 0
    return (
        jnp.zeros(count, terms.dtype).at[jnp.where(is_first, labels, count)].set(terms, mode="drop")
    )
