"""Small matrices with the batch along the last axis, which a CPU vectorises."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._linalg.rows import take


def blocks(matrix: jax.Array, held: jax.Array) -> jax.Array:
    """The block on each column of coordinates. A coordinate of -1 gives zeros."""
    indices, is_held = jnp.maximum(held, 0), held >= 0
    block = take(matrix, (indices[:, None], indices[None]))
    return where(is_held[:, None] & is_held[None], block, 0.0)


def total(terms: Iterable[Any]) -> jax.Array:
    """A sum over a short leading axis, written out so that it fuses with its terms."""
    return functools.reduce(jnp.add, terms)


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    return total(a[:, i, None] * b[None, i] for i in range(len(b)))
