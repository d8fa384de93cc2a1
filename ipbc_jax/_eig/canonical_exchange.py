"""Starts for a canonical pair with few features, which exchange them together as one batch.

Each slot of either view in turn is emptied and given the best feature. With the other features
whitened, let P be their cross-covariance and c that of a candidate's residual, at unit variance.
The squared correlation is then the top eigenvalue of PP' + cc', which passes a level mu exactly
when c'(mu I - PP')^-1 c > 1. So one product tests every candidate with all weights refitted.

Starts lie along the first axis. An empty slot holds a dummy feature that correlates with nothing.
"""

from typing import Any, NamedTuple

import numpy as np

_LEAST_PIVOT = 1e-5  # the share of a candidate's variance that the others must leave
_LEAST_GAIN = 1e-6  # of a squared correlation, as a share of it


class Candidates(NamedTuple):
    """The features of one view that the starts may use, and then a dummy for each slot."""

    B: np.ndarray  # their shrunk correlations
    may_hold: np.ndarray  # a row for each slot, marking the features that may fill it

    @staticmethod
    def with_dummies(B: np.ndarray, is_required: np.ndarray, k: int) -> "Candidates":
        """A required feature has a slot to itself. Those slots come first."""
        padded = np.eye(len(B) + k)
        padded[: len(B), : len(B)] = B
        own = np.eye(len(B), dtype=bool)[is_required]
        may_hold = np.vstack([own, np.tile(~is_required, (k - len(own), 1))])
        return Candidates(padded, np.pad(may_hold, ((0, 0), (0, k))))

    @property
    def dummies(self) -> np.ndarray:
        return np.arange(len(self.B) - len(self.may_hold), len(self.B))


def exchanged(
    cross: np.ndarray, x: Candidates, y: Candidates, positive: bool, count: int, seed: int
) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The local optima that `count` random starts reach: a squared correlation, and two supports.

    Odd and even seeds draw their features from different views, and leave the other empty.
    """
    rng, views, side = np.random.default_rng(seed), (x, y), seed % 2
    C = np.pad(cross, [(0, len(view.dummies)) for view in views])
    held = [np.tile(view.dummies, (count, 1)) for view in views]
    held[1 - side] = _drawn(views[1 - side], positive, count, rng)
    values, idle, found = np.zeros(count), np.zeros(count, int), []
    is_new = True
    while len(values):
        own, view, before = held[side], views[side], values.copy()
        whiten = _whitener(views[1 - side].B, held[1 - side])
        targets = whiten @ (C if side else C.T)[held[1 - side]]
        for dummy, may_hold in zip(view.dummies, view.may_hold, strict=True):
            if positive and is_new:  # single features are too few to make the starts differ
                may_hold = may_hold & (rng.random((count, len(may_hold))) < rng.random((count, 1)))
            emptied = np.where(view.dummies == dummy, dummy, own)
            chosen, reached = _best_entry(
                view.B, emptied, targets, values, may_hold, whiten if positive else None
            )
            gains = reached > values * (1 + _LEAST_GAIN)
            own[gains, dummy - view.dummies[0]], values[gains] = chosen[gains], reached[gains]
        # A start is done once neither view gains, and one that has met another need not go on.
        idle, side, is_new = np.where(values > before, 0, idle + 1), 1 - side, False
        first = np.unique(np.hstack([np.sort(each) for each in held]), axis=0, return_index=True)[1]
        for lane in first[(idle[first] == 2) & (values[first] > 0)]:
            S, T = np.setdiff1d(held[0][lane], x.dummies), np.setdiff1d(held[1][lane], y.dummies)
            found.append((values[lane], S, T))
        going = first[idle[first] < 2]
        held, values, idle = [each[going] for each in held], values[going], idle[going]
    return found


def _drawn(view: Candidates, positive: bool, count: int, rng: np.random.Generator) -> np.ndarray:
    """Random features for two or more slots of each start; for one, if signs could forbid more.

    The difference of two features that are alike shows in neither, so no exchange leads to it.
    Half of the starts therefore draw their first two by r^2 / (1 - r^2).
    """
    held, slots = np.tile(view.dummies, (count, 1)), len(view.dummies)
    filled = 1 if positive else rng.integers(min(2, slots), slots + 1, count)
    squares = view.B**2 * (1 - np.eye(len(view.B)))
    odds = squares / np.maximum(1 - squares, 1e-3) + _LEAST_PIVOT
    is_paired = (np.arange(count) % 2 == 0)[:, None] & (not positive)
    for turn, may_hold in enumerate(view.may_hold[::-1]):
        weights = odds[held[:, -1]] if turn else odds.sum(axis=0)
        weights = np.where(is_paired & (turn < 2), weights, 1.0) * may_hold
        np.put_along_axis(weights, held, 0.0, axis=1)
        drawn = np.argmax(weights / rng.exponential(size=weights.shape), axis=1)
        held[:, -1 - turn] = np.where(turn < filled, drawn, held[:, -1 - turn])
    return held


def _whitener(B: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The inverse of the Cholesky factor of each start's block, with a ridge for duplicates."""
    blocks = B[held[:, :, None], held[:, None, :]] + _LEAST_PIVOT**2 * np.eye(held.shape[1])
    return np.linalg.inv(np.linalg.cholesky(blocks))


def _best_entry(
    B: np.ndarray,
    held: np.ndarray,
    targets: np.ndarray,
    values: np.ndarray,
    may_hold: np.ndarray,
    other_whiten: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """The feature that each start should add, and the squared correlation that it then has.

    Given the other view's whitener, a feature counts only if no weight of either view is negative.
    """
    lanes, whiten = np.arange(len(held)), _whitener(B, held)
    R = whiten @ B[held]
    P = np.take_along_axis(targets, held[:, None, :], axis=2) @ whiten.swapaxes(1, 2)
    M, c = P @ P.swapaxes(1, 2), targets - P @ R
    pivots = 1 - np.einsum("sij,sij->sj", R, R)
    may_enter, pivots = may_hold & (pivots > _LEAST_PIVOT), np.maximum(pivots, _LEAST_PIVOT)
    levels = values * (1 + _LEAST_GAIN) + _LEAST_GAIN**2
    w = np.linalg.inv(levels[:, None, None] * np.eye(M.shape[1]) - M) @ c

    def has_no_negative(w: np.ndarray, entry: np.ndarray, R: np.ndarray) -> np.ndarray:
        u = whiten.swapaxes(1, 2) @ (P.swapaxes(1, 2) @ w - R * entry[:, None])
        return np.minimum(u.min(axis=1), (other_whiten.swapaxes(1, 2) @ w).min(axis=1)) > -1e-9

    scores = np.einsum("sij,sij->sj", c, w) / pivots
    if other_whiten is not None:
        may_enter &= has_no_negative(w, scores, R)
    chosen = np.where(may_enter, scores, -np.inf).argmax(axis=1)
    c, pivots = c[lanes, :, chosen, None], pivots[lanes, chosen, None]
    M += c * c.swapaxes(1, 2) / pivots[:, None]
    counts = may_enter[lanes, chosen]
    if other_whiten is None:
        return chosen, counts * np.linalg.eigvalsh(M)[:, -1]
    reached, vectors = np.linalg.eigh(M)
    entry = np.sum(c * vectors[:, :, -1:], axis=1) / pivots
    w = vectors[:, :, -1:] * np.sign(entry)[:, None]
    counts &= has_no_negative(w, np.abs(entry), R[lanes, :, chosen, None])[:, 0]
    return chosen, counts * reached[:, -1]
