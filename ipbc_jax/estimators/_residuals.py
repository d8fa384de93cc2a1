"""A centred table, from which scores can be regressed out without copying it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipbc_jax.estimators._operator import ProjectedGram
from ipbc_jax.operators import Gram

_COLUMNS_AT_ONCE = 256


def rounding_level(dtype: Any) -> float:
    """The relative size below which what deflation leaves is taken for rounding error."""
    return float(np.finfo(dtype).eps) ** 0.75


class Residuals(NamedTuple):
    """Z = `stored - basis @ loadings`, with rows of zeros as padding.

    The basis is orthonormal and Z is orthogonal to it. Columns whose `squares` are zero count
    as zero, whatever rounding has left in them. `stored` has the data's precision, and `dtype`
    is that of the device's copy and of the solves, which sets what counts as rounding.
    """

    stored: Any
    device_copy: Any
    dtype: np.dtype
    basis: np.ndarray
    loadings: np.ndarray
    squares: np.ndarray

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """Z[:, indices], dense."""
        chosen = self.stored[:, indices]
        chosen = chosen.toarray() if sparse.issparse(chosen) else chosen
        return (chosen - self.basis @ self.loadings[:, indices]) * (self.squares[indices] > 0)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Z @ weights, for one vector or a matrix of them."""
        weights = (weights.T * (self.squares > 0)).T
        used = np.flatnonzero(weights.reshape(len(weights), -1).any(axis=1))
        if len(used) > _COLUMNS_AT_ONCE:
            product = self.stored @ weights.astype(self.stored.dtype)
            return product - self.basis @ (self.loadings @ weights)
        return self.columns(used) @ weights[used]

    def back(self, scores: np.ndarray) -> np.ndarray:
        """scores' Z, for one vector or a matrix of them."""
        product = scores.T.astype(self.stored.dtype) @ self.stored
        return (product - (scores.T @ self.basis) @ self.loadings) * (self.squares > 0)

    def without(self, score: np.ndarray) -> "Residuals":
        """What is left of each column after its regression on this score."""
        score = score - self.basis @ (score @ self.basis)
        score = score / np.linalg.norm(score)
        explained = self.back(score)
        basis, loadings = (
            np.column_stack([self.basis, score]),
            np.vstack([self.loadings, explained]),
        )
        left, squares = self._replace(basis=basis, loadings=loadings), self.squares - explained**2
        # The difference is inaccurate where little is left, so measure those columns afresh.
        doubtful = np.flatnonzero(squares < 1e-2 * self.squares)
        for start in range(0, len(doubtful), _COLUMNS_AT_ONCE):
            chunk = doubtful[start : start + _COLUMNS_AT_ONCE]
            squares[chunk] = np.sum(left.columns(chunk) ** 2, axis=0)
        noise = rounding_level(self.dtype) ** 2 * np.sum(loadings**2, axis=0)
        return left._replace(squares=np.where(squares > noise, squares, 0.0))

    def gram(self, ridge: np.ndarray) -> Gram:
        """Z'Z + diag(ridge)."""
        if not len(self.loadings):
            return Gram(self.device_copy, ridge.astype(self.dtype))
        return self._projected(ridge, 1.0, len(self.loadings))

    def normalised_gram(self, rank: int) -> Gram:
        """Z'Z over its largest entry, with the basis padded so that deflations compile once."""
        if not rank:
            return Gram(self.device_copy)
        return self._projected(np.zeros(()), self.squares.max() ** -0.5, rank)

    def _projected(self, ridge: np.ndarray, factor: float, rank: int) -> Gram:
        padding = (0, rank - len(self.loadings))
        parts = (
            ridge,
            np.pad(self.basis, ((0, 0), padding)),
            np.pad(self.loadings, (padding, (0, 0))),
            factor * (self.squares > 0),
            factor**2 * self.squares,
        )
        return ProjectedGram(self.device_copy, *(part.astype(self.dtype) for part in parts))
