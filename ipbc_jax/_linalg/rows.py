"""Read and write parts of a dense array, in forms that compile soon and suit a CPU's cache."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._linalg.numerics import where

_LARGEST_COPIED = 2**18  # entries of a temporary array that still fits in a cache
_BLOCKS = 16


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


def column_squares(matrix: jax.Array) -> jax.Array:
    """Each column's sum of squares, reading along the rows. `jnp.sum` would miss a CPU's cache."""
    if jnp.iscomplexobj(matrix):
        return column_squares(matrix.real) + column_squares(matrix.imag)
    if matrix.size <= _LARGEST_COPIED or len(matrix) < _BLOCKS:
        return jnp.ones(len(matrix), matrix.dtype) @ matrix**2
    # Adding blocks of rows first keeps the temporary array small.
    height = len(matrix) // _BLOCKS
    folded = sum(matrix[i * height : (i + 1) * height] ** 2 for i in range(_BLOCKS))
    return jnp.ones(height, matrix.dtype) @ folded + column_squares(matrix[_BLOCKS * height :])
