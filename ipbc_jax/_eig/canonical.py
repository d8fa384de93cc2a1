"""The search for one pair of sparse canonical directions, by alternating maximisation.

    maximise u'X'Yv / sqrt(u'B_x u  v'B_y v)  over sparse u and v

With the support S of v fixed, v can be maximised out. That leaves the sparse eigenproblem of
A = X'Y_S (B_y)_SS^-1 Y_S'X and B = B_x. The views alternate, and the correlation never falls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ipbc_jax._eig.canonical_starts import canonical_starts
from ipbc_jax._eig.table import Table
from ipbc_jax.operators import Gram

MAX_ALTERNATIONS = 200


class View(NamedTuple):
    """One table, with columns of unit length."""

    whole: Table
    left: Table  # after regression on this view's earlier scores
    B: Gram | None  # a multiple of the shrunk correlations
    shrinkage: float
    k: int  # the most features
    padded_k: int  # the same on every step and for most k, so that the other view compiles once
    limit: int  # the most features, or groups of them
    groups: Any


class Pair(NamedTuple):
    """Weights for each view, and their covariance over their shrunk deviations."""

    u: np.ndarray
    v: np.ndarray
    value: float


def _best_response(free: View, fixed: View, pair: Pair, solve: Callable[..., np.ndarray]) -> Pair:
    """The best u for `free`, and the best v on the support that `pair.v` has in `fixed`."""
    support, dtype = np.flatnonzero(pair.v), free.whole.dtype
    _, singular, axes = np.linalg.svd(fixed.whole.columns(support), full_matrices=False)
    real = singular > free.whole.rounding * singular[0]
    whiten = axes[real].T / np.sqrt((1 - fixed.shrinkage) * singular[real] ** 2 + fixed.shrinkage)
    cross = free.left.back(fixed.left.columns(support) @ whiten)
    A = Gram(np.pad(cross, ((0, fixed.padded_k - len(cross)), (0, 0))).astype(dtype))
    u = solve(A, free.B, free.limit, pair.u, dtype, groups=free.groups)
    u = np.where(free.left.squares > 0, u, 0.0)
    variance = (1 - free.shrinkage) * np.sum(free.whole.times(u) ** 2) + free.shrinkage * u @ u
    v = np.zeros_like(pair.v)
    v[support] = whiten @ (cross @ u)
    return Pair(u, v, float(np.linalg.norm(cross @ u) / np.sqrt(variance)))


def _swapped(pair: Pair) -> Pair:
    return Pair(pair.v, pair.u, pair.value)


def _alternate(
    x: View, y: View, start: Pair, solve: Callable[..., np.ndarray]
) -> tuple[Pair, bool]:
    """Alternate until neither view's support improves, and say whether that was reached."""
    pair, margin = start, 1 + x.whole.rounding
    for step in range(MAX_ALTERNATIONS):
        before = pair.value
        if step % 2:
            pair = _swapped(_best_response(y, x, _swapped(pair), solve))
        else:
            pair = _best_response(x, y, pair, solve)
        if pair.value <= before * margin:
            return pair, True
    return pair, False


def best_pair(
    x: View, y: View, warm: Pair | None, solve: Callable[..., np.ndarray]
) -> tuple[Pair | None, bool]:
    """The best outcome, or None if the views are uncorrelated; whether every start converged."""
    noise = x.whole.rounding
    guesses = [
        (x.left.back(y.left.times(v)), v) for v in canonical_starts(x.left, y.left, x.k, y.k)
    ]
    starts = [Pair(u, v, 0.0) for u, v in guesses if np.abs(u).max() > noise * np.abs(v).max()]
    if starts and warm is not None and (warm.v * y.left.squares).any():
        starts.insert(0, warm._replace(value=0.0))
    found = [_alternate(x, y, start, solve) for start in starts]
    best = max((pair for pair, _ in found), key=lambda pair: pair.value, default=None)
    return best, all(converged for _, converged in found)
