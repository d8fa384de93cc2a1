"""Look on the host for a point with A x <= b, some of them equalities, and lower <= x <= upper.

Nothing is compiled. A point that is found proves that the polyhedron is not empty, since it is
checked against each constraint's own rounding. Finding none proves nothing.
"""

import numpy as np

_TOLERANCE = 2**10 * float(np.finfo(float).eps)  # relative to the terms of a constraint
_GAUSS_NEWTON_STEPS = 12  # budgets with caps on groups take two or three
_RCOND = 1e-8  # or a huge step could hide a contradiction in its own rounding
_LARGEST_LEAST_SQUARES = 2**20  # entries of A; beyond it the sparse simplex method is quicker


def finds_feasible_point(
    A: np.ndarray, b: np.ndarray, is_equality: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Try Gauss-Newton steps on the violation, then linear programming. All is in float64."""
    if np.any(b == -np.inf):
        return False
    A, b, is_equality = (each[b < np.inf] for each in (A, b, is_equality))
    with np.errstate(all="ignore"):
        # Equilibrate, so that the units of the constraints and the variables do not matter.
        rows = _peaks(A, axis=1)
        A, b = A / rows[:, None], b / rows
        columns, size = _peaks(A, axis=0), _peaks(b, axis=0)
        A, b, lower, upper = A / columns, b / size, lower * columns / size, upper * columns / size
        if not np.all(np.isfinite(b)):
            return False

        def is_violated(x: np.ndarray) -> np.ndarray:
            residual = np.where(is_equality, np.abs(A @ x - b), A @ x - b)
            return ~(residual <= _TOLERANCE * (np.abs(b) + np.abs(A) @ np.abs(x)))

        x, is_active = np.clip(0.0, lower, upper), is_equality
        if not np.all(np.isfinite(x)):
            return False
        for _ in range(_GAUSS_NEWTON_STEPS if A.size <= _LARGEST_LEAST_SQUARES else 0):
            if not np.any(violated := is_violated(x)):
                return True
            is_active = is_active | violated
            normals, residual = A[is_active], (b - A @ x)[is_active]
            descent = residual @ normals
            is_free = np.where(descent > 0, x < upper, x > lower)
            step = np.linalg.lstsq(normals * is_free, residual, rcond=_RCOND)[0]
            x = np.clip(x + step, lower, upper)

        from scipy.optimize import linprog  # slow to import, and seldom needed

        inequalities, equalities = ((A[m], b[m]) for m in (~is_equality, is_equality))
        found = linprog(np.zeros(x.size), *inequalities, *equalities, np.c_[lower, upper]).x
        return found is not None and not np.any(is_violated(np.clip(found, lower, upper)))


def _peaks(values: np.ndarray, axis: int) -> np.ndarray:
    peaks = np.max(np.abs(values), axis=axis, initial=0.0)
    return np.where(peaks > 0, peaks, 1.0)
