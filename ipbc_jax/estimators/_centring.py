"""Subtract group means from a table, in one copy, without filling in a sparse one."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipbc_jax.estimators._device import bucket, on_device, padded_rows, solving_dtype
from ipbc_jax.estimators._residuals import Residuals
from ipbc_jax.estimators._weights import Weights

_NEARLY_ALL = 0.9  # non-zeros with less of the weight have a mean within 3 deviations of zero


class Centred(NamedTuple):
    """A table less its group means is `stored - basis @ loadings`, with rows sorted by group.

    Each row is multiplied by the root of its relative weight. Rows of weight zero become
    padding, so that all folds of a table have the same shapes.
    """

    stored: Any
    basis: np.ndarray
    loadings: np.ndarray
    means: np.ndarray  # a row for each group
    squares: np.ndarray  # of the centred columns
    room: int = 0  # the most entries that equally weighted rows of a sparse table can need

    def into_residuals(self, factors: np.ndarray) -> Residuals:
        """Multiply each column by its factor. This reuses, and so spends, the stored copy."""
        stored = self.stored
        if sparse.issparse(stored):
            stored.data *= factors[stored.indices]
        else:
            stored *= factors.astype(stored.dtype)
        squares = self.squares * factors * factors
        loadings, dtype = self.loadings * factors, solving_dtype(stored.dtype)
        device_copy = on_device(stored, dtype, self.room)
        return Residuals(stored, device_copy, dtype, self.basis, loadings, squares)


def centre(X: Any, weights: Weights, groups: np.ndarray | None = None, name: str = "X") -> Centred:
    """Centre `weights.rows` of X within their groups, numbered from 0, or overall.

    The heaviest member of each group is subtracted before its mean, so that constants leave
    exact zeros and a large offset costs no accuracy.
    """
    groups = np.zeros(len(weights.rows), int) if groups is None else groups
    order, counts = np.lexsort((-weights.counts, groups)), np.bincount(groups)
    subtract = _centre_sparse if sparse.issparse(X) else _centre_dense
    with np.errstate(over="ignore", invalid="ignore"):
        centred = subtract(X, weights.rows[order], counts, weights.relative[order])
    limits = np.finfo(X.dtype)
    faint = np.flatnonzero(centred.squares < max(float(limits.tiny) ** 1.9, 1e-290))
    if not np.isfinite(centred.squares).all() or abs(centred.stored[:, faint]).sum() > 0:
        raise ValueError(
            f"{name} has a feature whose variance overflows or underflows {X.dtype}. Rescale it."
        )
    return centred


def varying(variances: np.ndarray, mean: np.ndarray, dtype: Any, name: str = "X") -> np.ndarray:
    """Which features vary by more than the rounding of their values. One at least must."""
    varies = np.sqrt(variances) > 2 * float(np.finfo(dtype).eps) * np.abs(mean)
    if not varies.any():
        raise ValueError(f"Every feature of {name} is constant. Pass features that vary.")
    return varies


def _centre_dense(
    X: np.ndarray, order: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> Centred:
    stored, ends = padded_rows(X, order), np.cumsum(counts)
    means = np.empty((len(counts), X.shape[1]))
    for group, members in enumerate(map(slice, ends - counts, ends)):
        rows, shares = stored[members], weights[members]
        means[group] = rows[0]
        rows -= rows[0].copy()
        shift = np.einsum("i,ij->j", shares, rows, dtype=float) / shares.sum()
        rows -= shift.astype(X.dtype)
        means[group] += shift
    if (weights != 1).any():
        stored[: len(order)] *= np.sqrt(weights).astype(X.dtype)[:, None]
    squares = np.einsum("ij,ij->j", stored, stored, dtype=float)
    return Centred(stored, np.zeros((len(stored), 0)), means[:0], means, squares)


def _centre_sparse(X: Any, order: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> Centred:
    """Where nearly all of a group's weight is on non-zeros of a column, subtract the mean.

    Elsewhere the mean is not far above the spread, so each product can subtract it without loss.
    """
    rest = sparse.csr_array(X)[order].astype(float)
    rest.sum_duplicates()
    members = sparse.eye_array(len(counts), format="csr")[np.repeat(np.arange(len(counts)), counts)]
    weigh, sizes = members.T @ sparse.diags_array(weights), (members.T @ weights)[:, None]
    crowded = (weigh @ (rest != 0)).toarray() > _NEARLY_ALL * sizes
    first = crowded * rest[np.cumsum(counts) - counts].toarray()
    rest = rest - members @ sparse.csr_array(first)
    shift = (weigh @ rest).toarray() / sizes
    rest = rest - members @ sparse.csr_array(crowded * shift)
    rest.data *= np.repeat(np.sqrt(weights), np.diff(rest.indptr))

    loadings = ~crowded * shift * np.sqrt(sizes)
    squares = np.bincount(rest.indices, rest.data**2, X.shape[1]) - np.sum(loadings**2, axis=0)
    padding = bucket(X.shape[0]) - len(order)
    basis = np.pad(np.sqrt(weigh.toarray() / sizes).T, ((0, padding), (0, 0)))
    rest.resize(len(basis), X.shape[1])
    room = min(int(X.nnz / _NEARLY_ALL), X.shape[0] * X.shape[1])
    return Centred(rest.astype(X.dtype), basis, loadings, first + shift, squares, room)
