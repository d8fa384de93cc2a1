"""The covariance of data whose centring or deflation is left unevaluated."""

from typing import Any

import jax

from ipbc_jax._linalg.rows import take
from ipbc_jax.operators._gram import Gram


class ProjectedGram(Gram):
    """Z'Z + ridge I for Z = (X - basis @ loadings) * factors, whose columns have these `squares`.

    The subtraction happens on Z's side of each product. X'X less a low-rank term would lose
    twice as many digits.
    """

    basis: Any = None
    loadings: Any = None
    factors: Any = None
    squares: Any = None

    def _back(self, y: jax.Array) -> jax.Array:
        return self.factors * (super()._back(y) - (y @ self.basis) @ self.loadings)

    def _columns(self, indices: jax.Array) -> jax.Array:
        removed = self.basis @ take(self.loadings, (slice(None), indices))
        return (super()._columns(indices) - removed) * take(self.factors, indices)[None, :]

    def _times(self, x: jax.Array) -> jax.Array:
        scaled = self.factors * x
        return self._back(self.X @ scaled - self.basis @ (self.loadings @ scaled)) + self.ridge * x

    def _diagonal(self, dtype: Any) -> jax.Array:
        return self.squares + self.ridge


class PenalisedGram(ProjectedGram):
    """The same less D'D, which penalises x for its overlap with each row of D, the `directions`."""

    directions: Any = None

    def _at(self, indices: jax.Array) -> jax.Array:
        return take(self.directions, (slice(None), indices))

    def _times(self, x: jax.Array) -> jax.Array:
        return super()._times(x) - (self.directions @ x) @ self.directions

    def _diagonal(self, dtype: Any) -> jax.Array:
        return super()._diagonal(dtype) - (self.directions**2).sum(axis=0)

    def _times_sparse(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        penalty = (self._at(indices) @ values) @ self.directions
        return super()._times_sparse(indices, values) - penalty

    def _times_sparse_rows(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        return jax.vmap(self._times)(x)  # Gram's short cut knows of X alone

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return super()._rows(indices, dtype) - self._at(indices).T @ self.directions

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return super()._block(indices, dtype) - self._at(indices).T @ self._at(indices)
