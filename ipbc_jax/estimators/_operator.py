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
