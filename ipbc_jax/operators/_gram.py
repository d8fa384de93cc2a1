"""A covariance held as its data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.backend import unfused
from ipbc_jax._jax.inputs import as_floats, as_nonnegative
from ipbc_jax._linalg.numerics import conj, squared
from ipbc_jax._linalg.rows import column_squares, spread, take
from ipbc_jax.operators._base import Operator
from ipbc_jax.operators._sparse import Entries, as_matrix

_COLUMN_COST = 64  # how much slower an entry is in a column read alone than in a matrix product


class Gram(Operator):
    """X'X + ridge I, without forming it. ' conjugates too.

    Attributes:
        X: An n x d matrix: dense, or sparse from SciPy or JAX.
        ridge: A non-negative number, or one for each of the d columns.

    Raises:
        ValueError: If X is not a matrix, or `ridge` is negative or has the wrong shape.

    >>> (Gram([[1, 2], [0, 1]], ridge=0.5) @ [1, 0]).tolist()
    [1.5, 2.0]
    """

    X: Any
    ridge: Any = 0.0

    def __post_init__(self) -> None:
        ridge = as_floats(as_nonnegative(self.ridge, "ridge"), "ridge")
        self._set(X=as_matrix(self.X, "X"), ridge=ridge)
        # The order of the rows does not matter. Columns with the rows' labels were noted as those.
        if "X.index" in (labels := vars(self).get("_labels", {})):
            labels.setdefault("X.columns", labels.pop("X.index"))
        if np.shape(ridge) not in ((), self.shape[:1]):
            raise ValueError(
                f"ridge has shape {np.shape(ridge)}, but X has {self.shape[0]} columns. "
                "Give a scalar, or one number a column."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[1], self.X.shape[1]

    def _back(self, y: jax.Array) -> jax.Array:
        """X'y."""
        return conj(self.X.T @ conj(y) if isinstance(self.X, Entries) else conj(y) @ self.X)

    def _columns(self, indices: jax.Array) -> jax.Array:
        if isinstance(self.X, Entries):
            return self.X.T.dense_rows(indices).T
        return take(self.X, (slice(None), indices))

    def _ridge_at(self, indices: jax.Array) -> jax.Array:
        return take(jnp.broadcast_to(self.ridge, self.shape[:1]), indices)

    def _times(self, x: jax.Array) -> jax.Array:
        return self._back(self.X @ x) + self.ridge * x

    def _diagonal(self, dtype: Any) -> jax.Array:
        if isinstance(self.X, Entries):
            return self.X.T.sum_rows(squared(self.X.values)) + self.ridge
        return column_squares(self.X) + self.ridge

    def _times_sparse(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        ridged = spread(indices, self._ridge_at(indices) * values, self.shape[0])
        return self._back(self._columns(indices) @ values) + ridged

    def _times_sparse_rows(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        if isinstance(self.X, Entries) or self.shape[0] <= _COLUMN_COST * indices.shape[1]:
            return super()._times_sparse_rows(x, indices)
        values = jnp.take_along_axis(x, indices, axis=1, mode="promise_in_bounds")
        scores = jax.vmap(lambda held, entries: self._columns(held) @ entries)(indices, values)
        return jax.vmap(self._back)(scores) + jnp.reshape(self.ridge, (1, -1)) * x

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        # Fused into the product, the transpose would halve its speed on a CPU.
        columns = unfused(self._columns(indices).T)
        rows = conj(jax.vmap(self._back)(columns))
        places = jnp.arange(indices.size, dtype=indices.dtype)
        return rows.at[places, indices].add(
            self._ridge_at(indices), mode="promise_in_bounds", unique_indices=True
        )

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        columns = self._columns(indices)
        return conj(columns).T @ columns + jnp.diag(self._ridge_at(indices))

    def _is_invalid(self) -> Any:
        return jnp.any(self.ridge < 0)
