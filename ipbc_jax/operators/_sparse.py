"""Sparse matrices from SciPy or JAX, as lists of entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.inputs import as_inexact, as_numbers
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import real
from ipbc_jax._linalg.segments import order_of, sum_by_label
from ipbc_jax.operators._base import Operator


class Entries(PyTree):
    """A rectangular matrix in coordinate form, with each position listed once.

    Padding has the value zero, and a row and a column past the end.
    """

    values: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()
    orders: tuple[Any, Any] = (None, None)  # that sort the rows and the columns

    def __post_init__(self) -> None:
        if not fast_paths.is_cpu():
            self._set(orders=(order_of(self.rows), order_of(self.columns)))

    def __repr__(self) -> str:
        return f"sparse[{self.shape[0]},{self.shape[1]}] with {np.size(self.values)} entries"

    @property
    def T(self) -> "Entries":
        flipped = {"shape": self.shape[::-1], "orders": self.orders[::-1]}
        return self._replace(rows=self.columns, columns=self.rows, **flipped)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return self.sum_rows(self.values * x.at[self.columns].get(mode="clip"))

    def sum_rows(self, terms: jax.Array) -> jax.Array:
        """Add up one term an entry, row by row."""
        return sum_by_label(terms, jnp.asarray(self.rows), self.shape[0], self.orders[0])

    def dense_rows(self, indices: jax.Array) -> jax.Array:
        """The chosen rows as a dense array."""
        count = indices.size
        slots = jnp.full(self.shape[0] + 1, count).at[indices].set(jnp.arange(count))
        blank = jnp.zeros((count, self.shape[1]), self.values.dtype)
        places = blank.at[slots[self.rows], self.columns]
        return places.set(self.values, mode="drop", unique_indices=True)


class SparseMatrix(Operator):
    """A Hermitian sparse matrix."""

    entries: Entries

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape

    def _times(self, x: jax.Array) -> jax.Array:
        return self.entries @ x

    def _diagonal(self, dtype: Any) -> jax.Array:
        entries = self.entries
        is_diagonal = entries.rows == entries.columns
        return entries.sum_rows(jnp.where(is_diagonal, real(entries.values), 0.0))

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return self.entries.dense_rows(indices)


def as_matrix(matrix: Any, name: str) -> Any:
    """A two-dimensional array, or `Entries` if the input is sparse."""
    if isinstance(matrix, Entries):
        return matrix
    is_jax_sparse = type(matrix).__module__.startswith("jax.experimental.sparse")
    if not is_jax_sparse and not hasattr(matrix, "tocoo"):
        matrix = as_numbers(matrix, name)
    shape = np.shape(matrix)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{name} must be a matrix with at least one entry, got shape {shape}. "
            "Use jax.vmap for a batch."
        )
    if is_jax_sparse:
        values, rows, columns = _from_jax(matrix, name)
    elif hasattr(matrix, "tocoo"):
        listed = matrix.tocoo(copy=True)
        listed.sum_duplicates()
        values, rows, columns = listed.data, listed.row, listed.col
    else:
        return as_inexact(matrix, name)
    return Entries(as_inexact(values, name), rows, columns, (shape[0], shape[1]))


def _from_jax(matrix: Any, name: str) -> tuple[jax.Array, jax.Array, jax.Array]:
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if getattr(matrix, "n_sparse", None) != 2:
        raise TypeError(f"{name} must be a BCOO or BCSR matrix with no batch or dense dimensions.")
    if not matrix.unique_indices:
        matrix = matrix.sum_duplicates(nse=matrix.nse)
    rows, columns = matrix.indices.T
    is_padding = (rows >= matrix.shape[0]) | (columns >= matrix.shape[1])
    rows, columns = (
        jnp.where(is_padding, end, v) for end, v in zip(matrix.shape, (rows, columns), strict=True)
    )
    return jnp.where(is_padding, 0, matrix.data), rows, columns
