"""The search for one pair of sparse canonical directions.

With one view's support fixed, its weights can be maximised out, which leaves a sparse
eigenproblem in the other view. The views take turns, and the correlation rises every turn.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ipbc_jax.estimators._device import bucket
from ipbc_jax.estimators._guesses import first_guesses
from ipbc_jax.estimators._residuals import Residuals, rounding_level
from ipbc_jax.estimators._shrinkage import shrunk_gram
from ipbc_jax.operators import Gram

_MOST_TURNS = 200


class View(NamedTuple):
    """One table, with columns of unit length."""

    whole: Residuals
    left: Residuals  # after regression on this view's earlier scores
    k: int  # the most features
    shrinkage: float
    limit: int  # the most features, or groups of them
    groups: Any


class Pair(NamedTuple):
    """Weights for each view, and their covariance over their shrunk deviations."""

    u: np.ndarray
    v: np.ndarray
    value: float


def _respond(free: View, held: View, pair: Pair, solve: Callable[..., np.ndarray]) -> Pair:
    """The best u for `free`, and the best v on the support that `pair.v` has in `held`."""
    support, dtype = np.flatnonzero(pair.v), free.whole.dtype
    _, singular, axes = np.linalg.svd(held.whole.columns(support), full_matrices=False)
    real = singular > rounding_level(dtype) * singular[0]
    whiten = axes[real].T / np.sqrt((1 - held.shrinkage) * singular[real] ** 2 + held.shrinkage)
    cross = free.left.back(held.left.columns(support) @ whiten)
    # The same number of rows on every turn and for most k, so that each view compiles once.
    rows = min(bucket(held.k), *held.whole.stored.shape)
    A = Gram(np.pad(cross, ((0, rows - len(cross)), (0, 0))).astype(dtype))
    u = solve(
        A, shrunk_gram(free.whole, free.shrinkage), free.limit, pair.u, dtype, groups=free.groups
    )
    u = np.where(free.left.squares > 0, u, 0.0)
    variance = (1 - free.shrinkage) * np.sum(free.whole.times(u) ** 2) + free.shrinkage * u @ u
    v = np.zeros_like(pair.v)
    v[support] = whiten @ (cross @ u)
    return Pair(u, v, float(np.linalg.norm(cross @ u) / np.sqrt(variance)))


def _swapped(pair: Pair) -> Pair:
    return Pair(pair.v, pair.u, pair.value)


def _alternate(x: View, y: View, start: Pair, solve: Callable[..., np.ndarray]) -> Pair:
    """Take turns until neither view's support improves."""
    pair, margin = start, 1 + rounding_level(x.whole.dtype)
    for turn in range(_MOST_TURNS):
        before = pair.value
        if turn % 2:
            pair = _swapped(_respond(y, x, _swapped(pair), solve))
        else:
            pair = _respond(x, y, pair, solve)
        if pair.value <= before * margin:
            return pair
    warnings.warn(
        f"SparseCCA did not converge: its supports still changed after {_MOST_TURNS} turns. "
        "Raise shrinkage or lower n_nonzero.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return pair


def best_pair(x: View, y: View, warm: Pair | None, solve: Callable[..., np.ndarray]) -> Pair | None:
    """The best outcome of the starts, or None if what is left of the views is uncorrelated."""
    noise = rounding_level(x.whole.dtype)
    guesses = [(x.left.back(y.left.times(v)), v) for v in first_guesses(x.left, y.left, x.k, y.k)]
    starts = [Pair(u, v, 0.0) for u, v in guesses if np.abs(u).max() > noise * np.abs(v).max()]
    if starts and warm is not None and (warm.v * y.left.squares).any():
        starts.insert(0, warm._replace(value=0.0))
    found = [_alternate(x, y, start, solve) for start in starts]
    return max(found, key=lambda pair: pair.value, default=None)
