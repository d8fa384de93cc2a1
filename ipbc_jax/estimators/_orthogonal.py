"""Sparse components that are orthonormal, and together have the most variance.

Components are the rows of U. In turn, each is found afresh by `sparse_eig` under a growing
penalty on its overlap with the others. That only proposes supports: on each proposal the rows
then move together until they are orthonormal, and the best outcome is kept.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ipbc_jax.estimators._residuals import Residuals

Search = Callable[[Any, Any], np.ndarray]  # from a matrix and a start to a sparse unit vector

_GROWTH = 1.6  # of the penalty, in a round
_LARGEST_PENALTY = 30.0  # as a multiple of a component's variance
_RESTARTS = 16
_RESTARTED_WORK = 2**21  # roughly the entries that a round reads, beyond which restarts thin out
_ROUGH, _FINE = 1e-4, 1e-9  # tolerances on fixed supports, for a proposal and for the winner
_ROUNDING = 1e-13


def orthogonal_components(
    Z: Residuals, search: Search, k: int, greedy: np.ndarray, earlier: Any, effort: float
) -> np.ndarray:
    """The best U found, given components that need not be orthogonal and any `earlier` U."""
    Z = Z.condensed()
    count, rng, best = len(greedy), np.random.default_rng(0), _Best(Z, len(greedy))
    if k >= np.count_nonzero(Z.squares):  # then those are the principal components already
        best.keep(np.linalg.solve(np.linalg.cholesky(greedy @ greedy.T), greedy))
        return best.finished()

    def ascend(start: np.ndarray, penalty: float, projects: bool) -> None:
        for U in _rounds(Z, search, start, penalty, projects):
            best.consider(U)

    if earlier is not None and np.count_nonzero(earlier, axis=1).max() <= k:
        best.keep(earlier)
    ascend(np.zeros_like(greedy), 0.2, projects=True)
    best.consider(greedy)
    ascend(greedy, 0.5, projects=False)
    work = count * (Z.stored.size + 128 * len(Z.squares)) * max(1, k / 64)
    for restart in range(int(effort * _RESTARTS * min(1, _RESTARTED_WORK / work))):
        start = _scrambled(best.U, k, Z.squares > 0, rng)
        # Some optima pay only when several rows change at once, which the rounds would undo.
        settled = _on_supports(Z, start, _ROUGH)
        best.keep(settled)
        start = start if settled is None or restart % 4 < 2 else settled
        ascend(start, 0.1 * 20 ** rng.random(), projects=restart % 2 == 0)
    return best.finished()


def _scrambled(U: np.ndarray, k: int, varies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """U's rows in a new order, the last few with random entries and perhaps other features.

    Being last, they stay while the others give way to them.
    """
    U = U[rng.permutation(len(U))]
    for row in U[-rng.integers(1, len(U) + 1) :]:
        choices = np.union1d(np.flatnonzero(row), rng.choice(np.flatnonzero(varies), 2))
        support = rng.permutation(choices)[:k]
        row[:] = 0.0
        row[support] = _unit(rng.normal(size=len(support)))
    return U


def _rounds(
    Z: Residuals, search: Search, U: np.ndarray, penalty: float, projects: bool
) -> Iterator[np.ndarray]:
    """U after each round. Rows of zeros are yet to be found.

    Projecting the covariance off the other rows, as well as penalising them, settles in fewer
    rounds. The penalty alone lets rows share out a strong direction.
    """
    U = U.copy()
    while penalty < _LARGEST_PENALTY:
        before = U != 0
        for index, row in enumerate(U):
            others, variances = np.delete(U, index, axis=0), _variances(Z, U)
            off, prices = np.zeros_like(others), np.delete(variances, index)
            if projects:
                used = others.any(axis=0)
                span = linalg.orth(others[:, used].T, 1e-6).T if used.any() else off[:0, used]
                off[: len(span), used] = span
                prices[:] = variances[index] or prices[prices > 0].min(initial=variances.max())
            A = Z.penalised_gram(off, np.sqrt(penalty * prices)[:, None] * others)
            x = search(A, row) * (Z.squares > 0)
            if x @ x < 0.5:  # all else was so penalised that a constant feature won
                x[np.argmin(np.where(Z.squares > 0, np.sum(others**2, axis=0), np.inf))] = 1.0
            U[index] = _unit(x)
        yield U
        if _overlap(U) < (0.03 if np.array_equal(before, U != 0) else _ROUNDING):
            return
        penalty *= _GROWTH


class _Best:
    """The best orthonormal U so far. Single features make one that always exists."""

    def __init__(self, Z: Residuals, count: int) -> None:
        self.Z, self.U = Z, np.zeros((count, len(Z.squares)))
        self.U[np.arange(count), np.argsort(-Z.squares, kind="stable")[:count]] = 1.0
        # It loses ties, since rounding in the total can hide the gains of far fainter rows.
        self.value = _variances(Z, self.U).sum() * (1 - 10 * _ROUNDING)
        self.seen: set[frozenset[bytes]] = set()

    def consider(self, U: np.ndarray) -> None:
        supports = frozenset(np.flatnonzero(row).tobytes() for row in U)
        if supports not in self.seen:
            self.seen.add(supports)
            self.keep(_on_supports(self.Z, U, _ROUGH))

    def keep(self, U: np.ndarray | None) -> None:
        if U is not None and (value := _variances(self.Z, U).sum()) > self.value * (1 + _ROUNDING):
            self.U, self.value = U, value

    def finished(self) -> np.ndarray:
        """U to full accuracy, in falling order of variance, with `sparse_eig`'s signs."""
        self.keep(_on_supports(self.Z, self.U, _FINE))
        U, supports = self.U.copy(), self.U != 0
        # Rows with one support can turn among themselves at no cost. Make them uncorrelated.
        for support in supports:
            alike = (supports == support).all(axis=1)
            U[alike] = np.linalg.svd(self.Z.times(U[alike].T), full_matrices=False)[2] @ U[alike]
        U = U[np.argsort(-_variances(self.Z, U), kind="stable")]
        ties = (1 - np.finfo(self.Z.dtype).eps ** 0.4) * np.abs(U).max(axis=1, keepdims=True)
        leading = np.take_along_axis(U, np.argmax(np.abs(U) >= ties, axis=1)[:, None], axis=1)
        return np.where(U != 0, np.sign(leading) * U, 0.0)


def _on_supports(Z: Residuals, start: np.ndarray, tol: float) -> np.ndarray | None:
    """A nearby orthonormal maximum with the same zeros, if any, by the method of multipliers.

    Moving one row at a time would stall, since each is pinned by its orthogonality to the rest.
    """
    used = np.flatnonzero(start.any(axis=0))
    U, covariance = start[:, used], Z.covariance_on(used)
    free, identity, prices = U != 0, np.eye(len(U)), covariance(U) @ U.T
    unit = prices.max()
    prices, stiffness = prices / unit * (identity if _overlap(U) > tol else 1), 2.0

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        U[free] = entries
        image, excess = covariance(U) / unit, U @ U.T - identity
        value = np.vdot(prices + stiffness / 2 * excess, excess) - np.vdot(image, U)
        return value, 2 * ((prices + stiffness * excess) @ U - image)[free]

    digits = round(-np.log10(tol))
    options = {"maxiter": 3 * digits**2, "ftol": tol**2 / 10, "gtol": tol / 10}
    for _ in range(digits + 2):
        U[free] = optimize.minimize(loss, U[free], jac=True, method="L-BFGS-B", options=options).x
        if _overlap(U) < tol:
            break
        prices, stiffness = prices + stiffness * (U @ U.T - identity), 2 * stiffness
    if _overlap(U) > 0.1 or (exact := _orthonormalised(U)) is None:
        return None
    whole = np.zeros_like(start)
    whole[:, used] = exact
    return whole


def _orthonormalised(U: np.ndarray) -> np.ndarray | None:
    """Newton's least steps towards UU' = I that keep the zeros, or None if they fail.

    They are damped, since the equations are singular where two rows share a single feature.
    """
    for _ in range(40):
        U = _unit(np.where(np.abs(U) > _ROUNDING / 100, U, 0.0))
        if (damping := _overlap(U)) < _ROUNDING:
            return U
        free, residual = U != 0, U @ U.T - np.eye(len(U))
        mix, direction, squares = np.zeros_like(residual), residual, np.sum(residual**2)
        for _ in range(30):  # conjugate gradients, as the pairs of rows may be very many
            image = (free * (direction @ U)) @ U.T
            image = image + image.T + damping * direction
            step = squares / np.vdot(direction, image)
            mix, residual = mix + step * direction, residual - step * image
            squares, before = np.sum(residual**2), squares
            if squares < 1e-6 * damping**2:
                break
            direction = residual + squares / before * direction
        U = U - free * (mix @ U)
    return None


def _variances(Z: Residuals, U: np.ndarray) -> np.ndarray:
    return np.sum(Z.times(U.T) ** 2, axis=0)


def _overlap(U: np.ndarray) -> float:
    return np.abs(U @ U.T - np.eye(len(U))).max()


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)
