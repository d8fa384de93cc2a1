"""Cheap starts for a pair of canonical directions.

Some come from the truncated power method (Yuan and Zhang, 2013) on the cross-covariance X'Y, which
ignores correlations within a view. Where the features wanted are few, exchanges take those in.
"""

import math

import numpy as np

from ipbc_jax._eig.canonical_exchange import Candidates, exchanged
from ipbc_jax._eig.canonical_view import Pair, View, pair_on
from ipbc_jax._eig.table import Table

_POWER_STEPS = 10  # they need only find a support
_SCAN_WORK = 2e9  # multiplications spent on looking for correlated pairs of features
_BATCH = 64  # columns in one product
_KEPT = 3  # starts of each kind
_MOST_EXCHANGED = 8  # features in both views; the cost of a start grows as its square
_CANDIDATES = 128  # features of a view that the exchanges may use
_EXCHANGE_WORK = 16_000  # starts, times the square of the features in both views
_AT_ONCE = 256  # starts


def _truncated(weights: np.ndarray, view: View, k: int) -> np.ndarray:
    """The k largest entries of each column that the view allows, at unit length."""
    weights = weights.clip(min=0) if view.positive else weights.copy()
    if k < len(weights):
        sizes = np.abs(weights)
        sizes[view.required] = np.inf
        np.put_along_axis(weights, np.argpartition(-sizes, k, axis=0)[k:], 0.0, axis=0)
    lengths = np.linalg.norm(weights, axis=0)
    return weights / np.where(lengths > 0, lengths, 1.0)


def _power_steps(x: View, y: View, V: np.ndarray, kx: int, ky: int) -> tuple:
    """Truncated power steps from each column of V, and the covariances that they reach."""
    for _ in range(_POWER_STEPS):
        U = _truncated(x.left.back(y.left.times(V)).T, x, kx)
        covariances = y.left.back(x.left.times(U)).T
        V = _truncated(covariances, y, ky)
    return V, np.sum(V * covariances, axis=0)


def _strengths(x: Table, y: Table, features: np.ndarray, positive: bool) -> np.ndarray:
    """A row for each of these features of y, with the size of its correlations with x."""
    correlations = x.back(y.columns(features))
    return correlations if positive else np.abs(correlations)


def _best_correlated(x: Table, y: Table, scores: np.ndarray, positive: bool) -> np.ndarray:
    """Features of y, ranked by their largest correlation with a feature of x."""
    affordable = max(int(_SCAN_WORK / x.stored.size), _BATCH)
    scanned = np.argsort(-scores, kind="stable")[:affordable]
    batches = np.split(scanned, range(_BATCH, len(scanned), _BATCH))
    peaks = np.concatenate([_strengths(x, y, batch, positive).max(axis=1) for batch in batches])
    return scanned[np.argsort(-peaks, kind="stable")]


def _candidates(view: View, ranked: np.ndarray, count: int) -> tuple[np.ndarray, Candidates]:
    """The required features and the best of the others that vary."""
    others = ranked[(view.left.squares[ranked] > 0) & ~view.required[ranked]]
    features = np.union1d(np.flatnonzero(view.required), others[:count])
    B, k = view.correlations(features), min(view.k, len(features))
    return features, Candidates.with_dummies(B, view.required[features], k)


def _by_exchanges(x: View, y: View, ranked: np.ndarray, kept: int, effort: float) -> list[Pair]:
    """The best local optima of many random starts among the most correlated features."""
    width = round(_CANDIDATES * max(effort, 1) ** 0.5)
    T, second = _candidates(y, ranked, width)
    peaks = _strengths(x.left, y.left, T, x.positive).max(axis=0)
    S, first = _candidates(x, np.argsort(-peaks, kind="stable"), width)
    cross = x.left.columns(S).T @ y.left.columns(T)
    supports = math.comb(len(S), len(first.dummies)) * math.comb(len(T), len(second.dummies))
    count = effort * min(_EXCHANGE_WORK / (x.k + y.k) ** 2, _EXCHANGE_WORK / 25, supports / 8 + 8)
    batches = 2 * math.ceil(count / (2 * _AT_ONCE))
    found = {
        (a.tobytes(), b.tobytes()): (value, a, b)
        for seed in range(batches)
        for value, a, b in exchanged(
            cross, first, second, x.positive, math.ceil(count / batches), seed
        )
    }
    best = sorted(found.values(), key=lambda each: -each[0])[:kept]
    pairs = [pair_on(x, y, S[a], T[b]) for _, a, b in best]
    return [Pair(abs(u), abs(v), value) for u, v, value in pairs] if x.positive else pairs


def canonical_starts(x: View, y: View, effort: float) -> list[Pair]:
    """The best starts of each kind. Their number grows as the root of the effort."""
    size, kept = len(y.required), round(_KEPT * max(effort, 1) ** 0.5)
    generic = _truncated(np.random.default_rng(0).normal(size=(size, 1)), y, size)
    dense, _ = _power_steps(x, y, generic, len(x.required), size)
    ranked = _best_correlated(x.left, y.left, np.abs(dense[:, 0]), x.positive)
    singles = (np.arange(size)[:, None] == ranked[: kept * _BATCH // (2 * _KEPT)]).astype(float)
    grown, reached = _power_steps(x, y, np.hstack([_truncated(dense, y, y.k), singles]), x.k, y.k)
    by_support = {np.flatnonzero(v).tobytes(): v for v in grown.T[np.argsort(-reached)]}

    def started(vs: list[np.ndarray]) -> list[Pair]:
        pairs = [Pair(x.left.back(y.left.times(v)), v, 0.0) for v in vs]
        pairs = [pair._replace(u=pair.u.clip(min=0)) for pair in pairs] if x.positive else pairs
        return [pair for pair in pairs if abs(pair.u).max() > x.whole.rounding * abs(pair.v).max()]

    best = started(list(by_support.values())[:kept])
    if y.k >= size and not x.positive:  # then one eigenproblem is all there is
        return best
    others = started(list(_truncated(singles[:, :kept], y, y.k).T))
    if not (best or others) or x.k + y.k > _MOST_EXCHANGED or not (x.groups is y.groups is None):
        return [*best, *others]
    return [*_by_exchanges(x, y, ranked, kept - 1, effort), *[*best, *others][: kept // _KEPT]]
