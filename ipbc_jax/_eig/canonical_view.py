"""One view of a canonical pair, and the best weights on a support in each view."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ipbc_jax._eig.table import Table
from ipbc_jax.operators import Gram

_REGRESSIONS = 100  # in each view; they need only settle which weights are zero


class View(NamedTuple):
    """One table, with columns of unit length."""

    whole: Table
    left: Table  # after regression on this view's earlier scores
    B: (
        Gram | None
    )  # a multiple of the shrunk correlations; if `positive`, with one empty column more
    shrinkage: float
    k: int  # the most features
    padded_k: int  # the same on every step and for most k, so that the other view compiles once
    limit: int  # the most features, or groups of them
    groups: Any  # a number for each feature, or None
    required: np.ndarray  # marks the features that every support holds
    positive: bool

    def support(self, weights: np.ndarray) -> np.ndarray:
        return np.flatnonzero((weights != 0) | self.required)

    def correlations(self, indices: np.ndarray) -> np.ndarray:
        """Shrunk, among these features."""
        columns = self.whole.columns(indices)
        B = (1 - self.shrinkage) * columns.T @ columns
        return B + np.diag((1 - B.diagonal()).clip(min=0))

    def deviation(self, weights: np.ndarray) -> float:
        """Of a score, by the shrunk correlations."""
        variance = (1 - self.shrinkage) * np.sum(self.whole.times(weights) ** 2)
        return float(np.sqrt(variance + self.shrinkage * weights @ weights))

    def whitener(self, indices: np.ndarray) -> np.ndarray:
        """Columns of weights on these features, whose scores are uncorrelated with variance 1."""
        _, singular, axes = np.linalg.svd(self.whole.columns(indices), full_matrices=False)
        real = singular > self.whole.rounding * singular[0]
        return axes[real].T / np.sqrt((1 - self.shrinkage) * singular[real] ** 2 + self.shrinkage)


class Pair(NamedTuple):
    """Weights for each view, and their covariance over their shrunk deviations."""

    u: np.ndarray
    v: np.ndarray
    value: float

    def swapped(self) -> "Pair":
        return Pair(self.v, self.u, self.value)


def pair_on(x: View, y: View, S: np.ndarray, T: np.ndarray) -> Pair:
    """The leading canonical pair of these features, of any sign, with weights that sum above 0."""
    Wx, Wy = x.whitener(S), y.whitener(T)
    left, values, right = np.linalg.svd((x.left.columns(S) @ Wx).T @ (y.left.columns(T) @ Wy))
    u, v = np.zeros(len(x.required)), np.zeros(len(y.required))
    u[S], v[T] = Wx @ left[:, 0], Wy @ right[0]
    sign = np.copysign(1, u.sum())
    return Pair(sign * u, sign * v, float(values[0]))


def nonnegative_pair(x: View, y: View, u: np.ndarray, v: np.ndarray) -> Pair:
    """A pair on the same supports that is no worse, and has no negative weight.

    Non-negative regressions alternate until the canonical pair of their non-zeros has one sign.
    """
    S, T, ridge = x.support(u), y.support(v), x.whole.rounding**2 + 1e-14
    cross, a, b = x.left.columns(S).T @ y.left.columns(T), u[S], v[T]
    Lx, Ly = (
        np.linalg.cholesky(B + ridge * np.eye(len(B)))
        for B in (x.correlations(S), y.correlations(T))
    )
    for _ in range(_REGRESSIONS):
        b = optimize.nnls(Ly.T, np.linalg.solve(Ly, a @ cross))[0]
        a = optimize.nnls(Lx.T, np.linalg.solve(Lx, cross @ b))[0]
        if not a.any():
            return Pair(0 * u, 0 * v, 0.0)
        exact = pair_on(x, y, S[a > 0], T[b > 0])
        if min(exact.u.min(), exact.v.min()) >= 0:
            return exact
        a /= np.linalg.norm(a @ Lx)
    u, v = np.zeros_like(u), np.zeros_like(v)
    u[S], v[T] = a, b / np.linalg.norm(b @ Ly)
    return Pair(u, v, float(a @ cross @ v[T]))
