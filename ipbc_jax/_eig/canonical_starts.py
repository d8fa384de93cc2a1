"""Cheap starts for a pair of canonical directions, which ignore correlations within a view.

They come from the truncated power method (Yuan and Zhang, 2013) on the cross-covariance X'Y.
"""

import numpy as np

from ipbc_jax._eig.table import Table

_POWER_STEPS = 10  # they need only find a support
_SCAN_WORK = 2e9  # multiplications spent on looking for correlated pairs of features
_BATCH = 64  # columns in one product
_KEPT = 3  # starts of each kind


def _truncated(weights: np.ndarray, k: int) -> np.ndarray:
    """The k largest entries of each column, at unit length."""
    if k < len(weights):
        dropped = np.argpartition(-np.abs(weights), k, axis=0)[k:]
        weights = weights.copy()
        np.put_along_axis(weights, dropped, 0.0, axis=0)
    lengths = np.linalg.norm(weights, axis=0)
    return weights / np.where(lengths > 0, lengths, 1.0)


def _power_steps(x: Table, y: Table, V: np.ndarray, kx: int, ky: int) -> tuple:
    """Truncated power steps from each column of V, and the covariances that they reach."""
    for _ in range(_POWER_STEPS):
        covariances = y.back(x.times(_truncated(x.back(y.times(V)).T, kx))).T
        V = _truncated(covariances, ky)
    return V, np.sum(V * covariances, axis=0)


def _best_correlated(x: Table, y: Table, scores: np.ndarray) -> np.ndarray:
    """Features of y, ranked by their largest correlation with a feature of x."""
    affordable = max(int(_SCAN_WORK / x.stored.size), _BATCH)
    scanned = np.argsort(-scores, kind="stable")[:affordable]
    batches = np.split(scanned, range(_BATCH, len(scanned), _BATCH))
    peaks = np.concatenate([np.abs(x.back(y.columns(batch))).max(axis=1) for batch in batches])
    return scanned[np.argsort(-peaks, kind="stable")]


def canonical_starts(x: Table, y: Table, kx: int, ky: int) -> list[np.ndarray]:
    """Weights for y: single features, and the best supports that power steps grow from them."""
    size = len(y.squares)
    generic = np.random.default_rng(0).normal(size=(size, 1))
    dense, _ = _power_steps(x, y, generic, len(x.squares), size)
    features = _best_correlated(x, y, np.abs(dense[:, 0]))[: _BATCH // 2]
    singles = (np.arange(size)[:, None] == features).astype(float)
    grown, reached = _power_steps(x, y, np.hstack([_truncated(dense, ky), singles]), kx, ky)
    by_support = {np.flatnonzero(v).tobytes(): v for v in grown.T[np.argsort(-reached)]}
    best = list(by_support.values())[:_KEPT]
    return best if ky >= size else [*best, *singles.T[:_KEPT]]
