"""A centred table, from which scores can be regressed out without copying it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipbc_jax.estimators._device import on_device
from ipbc_jax.estimators._operator import PenalisedGram, ProjectedGram
from ipbc_jax.operators import Gram

_COLUMNS_AT_ONCE = 256
_WIDEST_CONDENSED = 2048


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

    @property
    def rounding(self) -> float:
        return rounding_level(self.dtype)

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
        left = self._replace(basis=basis, loadings=loadings)
        squares = left._remeasured(self.squares - explained**2)
        noise = rounding_level(self.dtype) ** 2 * np.sum(loadings**2, axis=0)
        return left._replace(squares=np.where(squares > noise, squares, 0.0))

    def with_empty_column(self) -> "Residuals":
        """Z with a column of zeros after the others."""
        if sparse.issparse(self.stored):
            stored = self.stored.copy()
            stored.resize(stored.shape[0], stored.shape[1] + 1)
        else:
            stored = np.pad(self.stored, ((0, 0), (0, 1)))
        return self._replace(
            stored=stored,
            device_copy=on_device(stored, self.dtype, 0),
            loadings=np.pad(self.loadings, ((0, 0), (0, 1))),
            squares=np.pad(self.squares, (0, 1)),
        )

    def _remeasured(self, squares: np.ndarray) -> np.ndarray:
        """A difference is inaccurate where little is left, so measure those columns afresh."""
        doubtful = np.flatnonzero(squares < 1e-2 * self.squares)
        for start in range(0, len(doubtful), _COLUMNS_AT_ONCE):
            chunk = doubtful[start : start + _COLUMNS_AT_ONCE]
            squares[chunk] = np.sum(self.columns(chunk) ** 2, axis=0)
        return squares

    def covariance_on(self, indices: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product of rows with Z'Z on these columns, in float64. Z's zeros are not kept."""
        chosen, loadings = self.stored[:, indices].astype(float), self.loadings[:, indices]
        if len(indices) ** 2 > chosen.size:
            return lambda rows: (rows @ chosen.T) @ chosen - (rows @ loadings.T) @ loadings
        block = np.asarray(chosen.T @ chosen - loadings.T @ loadings)
        return lambda rows: rows @ block

    def condensed(self) -> "Residuals":
        """The same Z'Z in a form that makes many solves cheap, if it is no larger than Z."""
        width, varies = len(self.squares), self.squares > 0
        if width > _WIDEST_CONDENSED or width**2 > self.stored.size:
            return self
        if self.squares[varies].min() < rounding_level(float) * self.squares.max():
            return self  # projecting Z'Z off the strongest columns would drown the faintest
        gram = self.covariance_on(np.arange(width))(np.diag(1.0 * varies)) * varies
        # Factor the correlations, so that faint columns keep their digits.
        lengths = np.sqrt(np.where(varies, self.squares, 1.0))
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        root = np.sqrt(values.clip(min=0))[:, None] * vectors.T * lengths
        return _Condensed(root, gram, self.dtype, root[:, :0], root[:0], self.squares)

    def penalised_gram(self, off: np.ndarray, directions: np.ndarray) -> Any:
        """PZ'ZP - D'D, rescaled, where P projects off the rows of `off` and D is `directions`.

        Those rows are orthonormal, or zero as padding.
        """
        scores = self.times(off.T)
        basis, loadings = np.column_stack([self.basis, scores]), np.vstack([self.loadings, off])
        change = np.sum(off * (scores.T @ scores @ off - 2 * self.back(scores)), axis=0)
        squares = self._replace(basis=basis, loadings=loadings)._remeasured(self.squares + change)
        factor = max(squares.max(), np.sum(directions**2, axis=0).max()) ** -0.5
        factors, squares = factor * (self.squares > 0), factor**2 * squares
        parts = np.zeros(()), basis, loadings, factors, squares, factor * directions
        return PenalisedGram(self.device_copy, *(part.astype(self.dtype) for part in parts))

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


class _Condensed(Residuals):
    """A square Z, for which the solves read Z'Z itself. It takes the place of `device_copy`."""

    def penalised_gram(self, off: np.ndarray, directions: np.ndarray) -> Any:
        products = off @ self.device_copy
        left = np.vstack([off, directions])
        right = np.vstack([2 * products - products @ off.T @ off, directions])
        A = self.device_copy - left.T @ right
        A = A + A.T
        return (A / np.abs(A).max()).astype(self.dtype)
