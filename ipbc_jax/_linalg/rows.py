"""Read the rows of a dense matrix in the way that suits the platform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.fast_paths import on_cpu
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import where

_SHORTEST_STREAMED_ROW = 256
_ROWS_AT_ONCE = 8
_LARGEST_COPIED = 2**18  # entries of a temporary array that still fits in a cache


def take(array: jax.Array, index: Any) -> jax.Array:
    """`array[index]` for indices known to be in range, which spares compiling the checks.

    They must be distinct if the result is differentiated.
    """
    return array.at[index].get(
        mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
    )


def row_of(array: jax.Array, index: jax.Array, axis: int = 0) -> jax.Array:
    """The slice at one index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def spread(indices: jax.Array, values: jax.Array, size: int) -> jax.Array:
    """The vector with these entries and no others. This compiles sooner than a scatter."""
    if indices.size * size > _LARGEST_COPIED:
        return jnp.zeros(size, values.dtype).at[indices].set(values, unique_indices=True)
    is_there = jnp.arange(size, dtype=indices.dtype)[:, None] == indices[None, :]
    return where(is_there, values[None, :], 0) @ jnp.ones_like(values)


def sum_of_rows(matrix: jax.Array, indices: jax.Array, weights: jax.Array) -> jax.Array:
    """`weights @ matrix[indices]`. A CPU would copy the rows first."""

    def gathered(matrix: jax.Array, indices: jax.Array, weights: jax.Array) -> jax.Array:
        return weights @ take(matrix, indices)

    if matrix.shape[1] < _SHORTEST_STREAMED_ROW:
        return gathered(matrix, indices, weights)
    return on_cpu("streamed rows", _streamed, gathered, matrix, indices, weights)


def column_squares(matrix: jax.Array) -> jax.Array:
    """Each column's sum of squares. A CPU would walk down the columns, missing its cache."""
    if jnp.iscomplexobj(matrix):
        return column_squares(matrix.real) + column_squares(matrix.imag)

    def reduced(matrix: jax.Array) -> jax.Array:
        return jnp.sum(matrix**2, axis=0)

    count, width = matrix.shape
    if count * width <= _LARGEST_COPIED:
        return jnp.ones(count, matrix.dtype) @ matrix**2
    if width < _SHORTEST_STREAMED_ROW:
        return reduced(matrix)
    every_row = {"indices": jnp.arange(count), "weights": jnp.ones(count, matrix.dtype)}
    streamed = functools.partial(_streamed, **every_row, power=2)
    return on_cpu("streamed rows", streamed, reduced, matrix)


def _streamed(matrix: jax.Array, indices: jax.Array, weights: jax.Array, power: int = 1) -> Any:
    def add_rows(total: jax.Array, group: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        for j in range(_ROWS_AT_ONCE):
            total += group[1][j] * row_of(matrix, group[0][j]) ** power
        return total, None

    padding = (0, -indices.size % _ROWS_AT_ONCE)
    groups = tuple(jnp.pad(v, padding).reshape(-1, _ROWS_AT_ONCE) for v in (indices, weights))
    return scan(add_rows, jnp.zeros(matrix.shape[1], jnp.result_type(matrix, weights)), groups)[0]
