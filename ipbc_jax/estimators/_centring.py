"""Subtract group means from a table, in one copy, without filling in a sparse one."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipbc_jax.estimators._device import bucket, on_device, padded_rows
from ipbc_jax.estimators._residuals import Residuals


class Centred(NamedTuple):
    """A table less its group means is `stored - basis @ loadings`, with rows sorted by group."""

    stored: Any
    basis: np.ndarray
    loadings: np.ndarray
    means: np.ndarray  # a row for each group
    squares: np.ndarray  # of the centred columns

    def into_residuals(self, factors: np.ndarray) -> Residuals:
        """Multiply each column by its factor. This reuses, and so spends, the stored copy."""
        stored = self.stored
        if sparse.issparse(stored):
            stored.data *= factors[stored.indices]
        else:
            stored *= factors.astype(stored.dtype)
        squares = self.squares * factors * factors
        loadings = self.loadings * factors
        return Residuals(stored, on_device(stored), self.basis, loadings, squares)


def centre(X: Any, groups: np.ndarray | None = None, name: str = "X") -> Centred:
    """Centre within groups numbered from 0, or overall.

    A member of each group is subtracted before its mean, so that constants leave exact zeros
    and a large offset costs no accuracy.
    """
    groups = np.zeros(X.shape[0], int) if groups is None else groups
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    with np.errstate(over="ignore", invalid="ignore"):
        centred = (_centre_sparse if sparse.issparse(X) else _centre_dense)(X, order, counts)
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


def _centre_dense(X: np.ndarray, order: np.ndarray, counts: np.ndarray) -> Centred:
    stored = padded_rows(X, order)
    means = np.empty((len(counts), X.shape[1]))
    for group, rows in enumerate(np.split(stored, np.cumsum(counts))[:-1]):
        means[group] = rows[0]
        rows -= rows[0].copy()
        shift = rows.mean(axis=0, dtype=float)
        rows -= shift.astype(X.dtype)
        means[group] += shift
    squares = np.einsum("ij,ij->j", stored, stored, dtype=float)
    return Centred(stored, np.zeros((len(stored), 0)), means[:0], means, squares)


def _centre_sparse(X: Any, order: np.ndarray, counts: np.ndarray) -> Centred:
    """Where most of a group is non-zero in a column, subtract the mean: storage at most doubles.

    Elsewhere the mean is below the spread, so it can be subtracted in each product without loss.
    """
    rest = sparse.csr_array(X)[order].astype(float)
    rest.sum_duplicates()
    members = sparse.eye_array(len(counts), format="csr")[np.repeat(np.arange(len(counts)), counts)]
    sizes = counts[:, None]
    crowded = 2 * (members.T @ (rest != 0)).toarray() > sizes
    first = crowded * rest[np.cumsum(counts) - counts].toarray()
    rest = rest - members @ sparse.csr_array(first)
    shift = (members.T @ rest).toarray() / sizes
    rest = rest - members @ sparse.csr_array(crowded * shift)

    loadings = ~crowded * shift * np.sqrt(sizes)
    squares = np.bincount(rest.indices, rest.data**2, X.shape[1]) - np.sum(loadings**2, axis=0)
    padding = bucket(len(order)) - len(order)
    basis = np.pad(members.toarray() / np.sqrt(counts), ((0, padding), (0, 0)))
    rest.resize(len(basis), X.shape[1])
    return Centred(rest.astype(X.dtype), basis, loadings, first + shift, squares)
