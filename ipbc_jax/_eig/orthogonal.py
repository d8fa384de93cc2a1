"""Sparse components that are orthonormal, and together have the most variance.

    maximise tr(U Z'Z U')  subject to  UU' = I,  at most k non-zeros in each row of U

Block coordinate ascent with a growing quadratic penalty on the rows' overlaps proposes supports;
each row is one call of `sparse_eig`. On each proposal the method of multipliers (Nocedal and
Wright, section 17.3) then moves the rows together until they are orthonormal. The best is kept.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ipbc_jax._eig.table import Table

Search = Callable[[Any, Any], np.ndarray]  # from a matrix and a start to a sparse unit vector


class _Constants(NamedTuple):
    penalty_growth: float = 1.6  # in a round
    largest_penalty: float = 30.0  # as a multiple of a component's variance
    penalty_from_zero: float = 0.2  # the first, when the rows are yet to be found
    penalty_from_greedy: float = 0.5  # the first, from components that are already good
    settled_overlap: float = 0.03  # at which rounds that keep their supports may stop
    restarts: int = 16
    restarted_work: int = 2**21  # entries read in a round, beyond which there are fewer restarts
    proposal_tol: float = 1e-4  # on fixed supports
    final_tol: float = 1e-9
    rounding: float = 1e-13  # of UU' = I in float64
    restorable_overlap: float = 0.1  # beyond it, the supports are taken to allow no orthonormal U
    newton_steps: int = 40  # convergence is only linear where the equations are singular
    cg_steps: int = 30


_CONSTANTS = _Constants()


def orthogonal_components(
    Z: Table, search: Search, k: int, greedy: np.ndarray, earlier: Any, effort: float
) -> np.ndarray:
    """The best U found, given components that need not be orthogonal and any `earlier` U."""
    count, rng, best = len(greedy), np.random.default_rng(0), _Incumbent(Z, len(greedy))
    if k >= np.count_nonzero(Z.squares):  # then those are the principal components already
        best.keep(np.linalg.solve(np.linalg.cholesky(greedy @ greedy.T), greedy))
        return best.finished()

    def ascend(start: np.ndarray, penalty: float, projects: bool) -> None:
        for U in _rounds(Z, search, start, penalty, projects):
            best.consider(U)

    if earlier is not None and np.count_nonzero(earlier, axis=1).max() <= k:
        best.keep(earlier)
    ascend(np.zeros_like(greedy), _CONSTANTS.penalty_from_zero, projects=True)
    best.consider(greedy)
    ascend(greedy, _CONSTANTS.penalty_from_greedy, projects=False)
    work = count * (Z.stored.size + 128 * len(Z.squares)) * max(1, k / 64)
    for restart in range(
        int(effort * _CONSTANTS.restarts * min(1, _CONSTANTS.restarted_work / work))
    ):
        start = _perturbed(best.U, k, Z.squares > 0, rng)
        # Some optima pay only when several rows change at once, which the rounds would undo.
        settled = _on_supports(Z, start, _CONSTANTS.proposal_tol)
        best.keep(settled)
        start = start if settled is None or restart % 4 < 2 else settled
        ascend(start, 0.1 * 20 ** rng.random(), projects=restart % 2 == 0)
    return best.finished()


def _perturbed(U: np.ndarray, k: int, varies: np.ndarray, rng: np.random.Generator) -> np.ndarray:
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
    Z: Table, search: Search, U: np.ndarray, penalty: float, projects: bool
) -> Iterator[np.ndarray]:
    """U after each round. Rows of zeros are yet to be found.

    Projecting the covariance off the other rows, as well as penalising them, settles in fewer
    rounds. The penalty alone lets rows share out a strong direction.
    """
    U = U.copy()
    while penalty < _CONSTANTS.largest_penalty:
        before = U != 0
        for index, row in enumerate(U):
            others, variances = np.delete(U, index, axis=0), _variances(Z, U)
            off, weights = np.zeros_like(others), np.delete(variances, index)
            if projects:
                used = others.any(axis=0)
                span = linalg.orth(others[:, used].T, 1e-6).T if used.any() else off[:0, used]
                off[: len(span), used] = span
                weights[:] = variances[index] or weights[weights > 0].min(initial=variances.max())
            A = Z.penalised_gram(off, np.sqrt(penalty * weights)[:, None] * others)
            x = search(A, row) * (Z.squares > 0)
            if x @ x < 0.5:  # all else was so penalised that a constant feature won
                x[np.argmin(np.where(Z.squares > 0, np.sum(others**2, axis=0), np.inf))] = 1.0
            U[index] = _unit(x)
        yield U
        if _overlap(U) < (
            _CONSTANTS.settled_overlap if np.array_equal(before, U != 0) else _CONSTANTS.rounding
        ):
            return
        penalty *= _CONSTANTS.penalty_growth


class _Incumbent:
    """The best orthonormal U so far. Single features make one that always exists."""

    def __init__(self, Z: Table, count: int) -> None:
        self.Z, self.U = Z, np.zeros((count, len(Z.squares)))
        self.U[np.arange(count), np.argsort(-Z.squares, kind="stable")[:count]] = 1.0
        # It loses ties, since rounding in the total can hide the gains of far weaker rows.
        self.value = _variances(Z, self.U).sum() * (1 - 10 * _CONSTANTS.rounding)
        self.seen: set[frozenset[bytes]] = set()

    def consider(self, U: np.ndarray) -> None:
        supports = frozenset(np.flatnonzero(row).tobytes() for row in U)
        if supports not in self.seen:
            self.seen.add(supports)
            self.keep(_on_supports(self.Z, U, _CONSTANTS.proposal_tol))

    def keep(self, U: np.ndarray | None) -> None:
        if U is not None and (value := _variances(self.Z, U).sum()) > self.value * (
            1 + _CONSTANTS.rounding
        ):
            self.U, self.value = U, value

    def finished(self) -> np.ndarray:
        """U to full accuracy, in falling order of variance, with `sparse_eig`'s signs."""
        self.keep(_on_supports(self.Z, self.U, _CONSTANTS.final_tol))
        U, supports = self.U.copy(), self.U != 0
        # Rows with one support can turn among themselves at no cost. Make them uncorrelated.
        for support in supports:
            alike = (supports == support).all(axis=1)
            U[alike] = np.linalg.svd(self.Z.times(U[alike].T), full_matrices=False)[2] @ U[alike]
        U = U[np.argsort(-_variances(self.Z, U), kind="stable")]
        ties = (1 - np.finfo(self.Z.dtype).eps ** 0.4) * np.abs(U).max(axis=1, keepdims=True)
        leading = np.take_along_axis(U, np.argmax(np.abs(U) >= ties, axis=1)[:, None], axis=1)
        return np.where(U != 0, np.sign(leading) * U, 0.0)


def _on_supports(Z: Table, start: np.ndarray, tol: float) -> np.ndarray | None:
    """A nearby orthonormal maximum with the same zeros, if any, by the method of multipliers.

    Moving one row at a time would stall, since each is pinned by its orthogonality to the rest.
    """
    used = np.flatnonzero(start.any(axis=0))
    U, covariance = start[:, used], Z.covariance_on(used)
    free, identity, multipliers = U != 0, np.eye(len(U)), covariance(U) @ U.T
    unit = multipliers.max()
    multipliers, mu = multipliers / unit * (identity if _overlap(U) > tol else 1), 2.0

    def loss(entries: np.ndarray) -> tuple[float, np.ndarray]:
        U[free] = entries
        CU, residual = covariance(U) / unit, U @ U.T - identity
        value = np.vdot(multipliers + mu / 2 * residual, residual) - np.vdot(CU, U)
        return value, 2 * ((multipliers + mu * residual) @ U - CU)[free]

    digits = round(-np.log10(tol))
    options = {"maxiter": 3 * digits**2, "ftol": tol**2 / 10, "gtol": tol / 10}
    for _ in range(digits + 2):
        U[free] = optimize.minimize(loss, U[free], jac=True, method="L-BFGS-B", options=options).x
        if _overlap(U) < tol:
            break
        multipliers, mu = multipliers + mu * (U @ U.T - identity), 2 * mu
    if _overlap(U) > _CONSTANTS.restorable_overlap or (exact := _orthonormalised(U)) is None:
        return None
    whole = np.zeros_like(start)
    whole[:, used] = exact
    return whole


def _orthonormalised(U: np.ndarray) -> np.ndarray | None:
    """Minimum-norm Newton steps towards UU' = I that keep the zeros, or None if they fail.

    They are damped, since the equations are singular where two rows share a single feature.
    """
    for _ in range(_CONSTANTS.newton_steps):
        U = _unit(np.where(np.abs(U) > _CONSTANTS.rounding / 100, U, 0.0))
        if (damping := _overlap(U)) < _CONSTANTS.rounding:
            return U
        free, r = U != 0, U @ U.T - np.eye(len(U))
        multipliers, p, rr = np.zeros_like(r), r, np.sum(r**2)
        # Conjugate gradients, as the pairs of rows may be very many.
        for _ in range(_CONSTANTS.cg_steps):
            Ap = (free * (p @ U)) @ U.T
            Ap = Ap + Ap.T + damping * p
            alpha = rr / np.vdot(p, Ap)
            multipliers, r = multipliers + alpha * p, r - alpha * Ap
            rr, rr_before = np.sum(r**2), rr
            if rr < 1e-6 * damping**2:
                break
            p = r + rr / rr_before * p
        U = U - free * (multipliers @ U)
    return None


def _variances(Z: Table, U: np.ndarray) -> np.ndarray:
    return np.sum(Z.times(U.T) ** 2, axis=0)


def _overlap(U: np.ndarray) -> float:
    return np.abs(U @ U.T - np.eye(len(U))).max()


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True)
