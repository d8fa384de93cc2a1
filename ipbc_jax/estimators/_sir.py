"""Sparse sliced inverse regression."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from ipbc_jax._jax.inputs import as_count
from ipbc_jax.estimators._base import TABLE, project
from ipbc_jax.estimators._fisher import FisherProjection, Groups, grouped


def _numbers_or_labels(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind == "O" and not any(isinstance(label, str) for label in y):
        y = y.astype(float)
        if not np.isfinite(y).all():
            raise ValueError("y has missing or infinite values. Remove those samples.")
    return y


def _slice_tops(y: np.ndarray, n_slices: int) -> np.ndarray:
    """The largest y in each slice. Slices are of about equal size, and ties stay together."""
    values, counts = np.unique(y, return_counts=True)
    if y.dtype.kind in "OSU" or len(values) <= n_slices:
        return values
    tops: list[int] = []
    reached, done = np.cumsum(counts), 0
    while done < len(y):
        # Sharing out what is left keeps a heavy tie from swallowing the other slices.
        to_fill = n_slices - len(tops)
        top = int(np.searchsorted(reached, done + (len(y) - done) / to_fill))
        tops.append(min(top, len(values) - to_fill))
        done = reached[tops[-1]]
    return values[tops]


class SparseSIR(FisherProjection):
    """Directions with at most `n_nonzero` features through which y depends on X, by any link.

    The samples are sliced by y, and the directions are those along which the slices' means
    differ most. A link that is symmetric, such as a square, moves no mean and is not found.

    Args:
        n_nonzero: The most features in a direction.
        n_components: The number of directions. None is as many as the slices' means span.
        n_slices: The most slices of a numeric y. Strings make a slice for each label.
        shrinkage: As in `SparseLDA`, with slices for classes.
        effort: Multiplies the number of restarts, as in `sparse_eig`.
        tol: As in `sparse_eig`.
        max_steps: As in `sparse_eig`.

    Attributes:
        components_: A row for each direction, whose score has unit variance.
        shrinkage_: The value in use.
        mean_: The mean of each feature.
        support_: Whether any direction uses each feature.
        selected_features_: The names of those features.

    >>> X = np.random.default_rng(0).normal(size=(200, 30))
    >>> print(SparseSIR(n_nonzero=2).fit(X, np.exp(X[:, 3] - X[:, 7])).selected_features_)
    ['x3' 'x7']
    """

    def __init__(
        self,
        n_nonzero: int = 10,
        n_components: int | None = 1,
        *,
        n_slices: int = 10,
        shrinkage: float | str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.n_components = n_components
        self.n_slices = n_slices
        self.shrinkage = shrinkage
        self.effort = effort
        self.tol = tol
        self.max_steps = max_steps

    def score(self, X: Any, y: Any) -> float:
        """The share of the scores' squares that the fitted mean of y's slice explains."""
        check_is_fitted(self)
        X, y = validate_data(self, X, y, reset=False, **TABLE)
        y = _numbers_or_labels(y)
        has_labels = self._tops.dtype.kind in "OSU" or y.dtype.kind in "OSU"
        if has_labels and not np.isin(y, self._tops).all():
            raise ValueError("y has labels that fit did not see. Score on the fitted labels only.")
        scores = project(X, self.mean_, self.components_)
        misses = scores - self._centres[np.searchsorted(self._tops[:-1], y)]
        total = np.sum(scores**2, axis=0)
        unexplained = np.sum(misses**2, axis=0) / np.where(total > 0, total, 1.0)
        return float(np.mean(np.where(total > 0, 1 - unexplained, 0.0)))

    def _prepare(self, X: Any, y: Any) -> Groups:
        X, y = validate_data(self, X, y, ensure_min_samples=3, **TABLE)
        y = _numbers_or_labels(y)
        n_slices = min(as_count(self.n_slices, "n_slices", 2), max(len(y) // 2, 2))
        self._tops = _slice_tops(y, n_slices)
        if len(self._tops) == 1:
            raise ValueError("y is constant, so it has only one slice. Give a y that varies.")
        if len(self._tops) == len(y):
            raise ValueError("Every label in y has one sample. Give numbers, or repeated labels.")
        slices = np.searchsorted(self._tops, y)
        data = grouped(X, slices, np.bincount(slices) / len(y))
        self.mean_ = data.mean
        return data

    def _solve(self, data: Groups, starts: dict[int, Any]) -> None:
        directions = self._directions(data, starts, "slices")
        centres, n_samples = data.offsets @ directions.T, data.freedom + len(data.shares)
        within = data.freedom * np.sum(data.within.times(directions.T) ** 2, axis=0)
        deviations = np.sqrt((within + n_samples * data.shares @ centres**2) / (n_samples - 1))
        self._centres = centres / deviations
        self._keep(directions / deviations[:, None] * data.factors, data.within.dtype)
