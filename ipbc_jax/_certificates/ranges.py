"""A box that is proved to hold a polyhedron, from a linear programme for each open side.

The solver's answers only suggest the box. Its multipliers then show that the polyhedron touches no
suggested side (Neumaier and Shcherbina, 2004). Being convex, it can have no point beyond them.
"""

import numpy as np
from scipy import optimize

from ipbc_jax._certificates.affine import ROUNDING

_MARGIN = 0.01  # of a variable's range, far above the solver's tolerance
_SCALING_SWEEPS = 20


class RangeError(Exception):
    """What is wrong with the polyhedron, as the rest of a sentence."""


def enclosing_box(G: np.ndarray, h: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Finite bounds for G x <= h, within a row of lower bounds and a row of upper."""
    is_open, signs, identity = np.isinf(box), np.array([[-1.0], [1.0]]), np.eye(box.shape[1])
    if not is_open.any():
        return box
    G, h = np.r_[G, -identity, identity], np.r_[h, np.ravel(signs * box)]
    G, h, scales = _scaled(G[h < np.inf], h[h < np.inf])
    ends, proofs = box / scales, []
    for side, j in np.argwhere(is_open):
        direction = signs[side] * identity[j]
        found = optimize.linprog(-direction, G, h, bounds=(None, None))
        if not found.success:
            raise RangeError("is empty" if found.status == 2 else f"leaves variable {j} unbounded")
        ends[side, j], point = found.x[j], found.x
        proofs.append((side, j, direction, np.maximum(-found.ineqlin.marginals, 0)))
    sizes = np.maximum(np.abs(ends).max(axis=0), 1)
    ends += is_open * signs * _MARGIN * np.maximum(ends[1] - ends[0], 1e-3 * sizes)

    # The argument needs a point inside the box, so the rows are relaxed to admit one.
    point, sizes = np.clip(point, *ends), np.abs(ends).max(axis=0)
    h = np.maximum(h, G @ point) + G.size * ROUNDING * (np.abs(h) + np.abs(G) @ sizes)
    for side, j, direction, y in proofs:
        most = y @ h + np.abs(direction - y @ G) @ sizes
        if not most < signs[side, 0] * ends[side, j]:
            raise RangeError(f"is too ill-conditioned to give variable {j} a proved range")
    return np.where(is_open, ends * scales, box)


def _scaled(G: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Curtis and Reid's scaling (1972), by powers of 2, since the solver drops small entries."""
    whole = np.c_[G, h]
    is_entry = whole != 0
    logs, columns = np.log2(np.abs(np.where(is_entry, whole, 1))), np.zeros(whole.shape[1])

    def mean(values: np.ndarray, axis: int) -> np.ndarray:
        return np.sum(values * is_entry, axis) / np.maximum(is_entry.sum(axis), 1)

    for _ in range(_SCALING_SWEEPS):
        rows = -mean(logs + columns, 1)
        columns = -mean(logs + rows[:, None], 0)
    whole = whole * 2 ** rows.round()[:, None] * 2 ** columns.round()
    return whole[:, :-1], whole[:, -1], 2 ** (columns[:-1].round() - columns[-1].round())
