"""Sparse sliced inverse regression."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted, validate_data

from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._base import TABLE, project
from ipbc_jax.estimators._fisher import FisherProjection, Groups, grouped
from ipbc_jax.estimators._weights import as_weights


def _numbers_or_labels(y: np.ndarray) -> np.ndarray:
    if y.dtype.kind == "O" and not any(isinstance(label, str) for label in y):
        y = y.astype(float)
        if not np.isfinite(y).all():
            raise ValueError("y has missing or infinite values. Remove those samples.")
    return y


def _slice_tops(y: np.ndarray, n_slices: int, counts: np.ndarray | None = None) -> np.ndarray:
    """The largest y in each slice. Slices are of about equal weight, and ties stay together."""
    values, ranks = np.unique(y, return_inverse=True)
    if y.dtype.kind in "OSU" or len(values) <= n_slices:
        return values
    reached, done, tops = np.cumsum(np.bincount(ranks, counts)), 0.0, [-1]
    for to_fill in range(n_slices, 1, -1):
        # Sharing out what is left keeps a heavy tie from swallowing the other slices.
        top = int(np.searchsorted(reached, done + (reached[-1] - done) / to_fill))
        tops.append(min(max(top, tops[-1] + 1), len(values) - to_fill))
        done = reached[tops[-1]]
    return values[[*tops[1:], -1]]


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
        groups: A label for each feature. `n_nonzero` then counts groups of features.
        shared_features: Use the same `n_nonzero` features for all directions together.
        always_select: Features that every direction holds, by index or column name. They count
            towards `n_nonzero`.

    Attributes:
        components_: A row for each direction, whose score has unit variance.
        shrinkage_: The value in use.
        mean_: The mean of each feature.
        support_: Whether any direction uses each feature.
        selected_features_: The names of those features.

    Raises:
        ValueError: From `fit`, for bad data or a parameter that is out of range.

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
        groups: Any = None,
        shared_features: bool = False,
        always_select: Any = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.n_components = n_components
        self.n_slices = n_slices
        self.shrinkage = shrinkage
        self.effort = effort
        self.tol = tol
        self.max_steps = max_steps
        self.groups = groups
        self.shared_features = shared_features
        self.always_select = always_select

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the scores' squares that the fitted mean of y's slice explains.

        Args:
            X: A table with the columns that `fit` saw.
            y: The response.
            sample_weight: A weight for each row, or None.

        Returns:
            A number, at most 1.
        """
        check_is_fitted(self)
        checked_labels(X=X, y=y, sample_weight=sample_weight)
        X, y = validate_data(self, X, y, reset=False, **TABLE)
        weights = as_weights(sample_weight, len(y))
        y = _numbers_or_labels(y[weights.rows])
        has_labels = self._tops.dtype.kind in "OSU" or y.dtype.kind in "OSU"
        if has_labels and not np.isin(y, self._tops).all():
            raise ValueError("y has labels that fit did not see. Score on the fitted labels only.")
        scores = project(X, self.mean_, self.components_)[weights.rows]
        misses = scores - self._centres[np.searchsorted(self._tops[:-1], y)]
        total = weights.relative @ scores**2
        unexplained = weights.relative @ misses**2 / np.where(total > 0, total, 1.0)
        return float(np.mean(np.where(total > 0, 1 - unexplained, 0.0)))

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Groups:
        fewest = 3 if sample_weight is None else 2  # a row may stand for several samples
        X, y = validate_data(self, X, y, ensure_min_samples=fewest, **TABLE)
        weights = as_weights(sample_weight, len(y))
        y = _numbers_or_labels(y[weights.rows])
        n_slices = min(as_count(self.n_slices, "n_slices", 2), max(int(weights.total) // 2, 2))
        self._tops = _slice_tops(y, n_slices, weights.counts)
        if len(self._tops) == 1:
            where = "" if sample_weight is None else " where sample_weight is above zero"
            raise ValueError(
                f"y is constant{where}, so it has only one slice. Give a y that varies."
            )
        if len(self._tops) == len(y) and sample_weight is None:
            raise ValueError("Every label in y has one sample. Give numbers, or repeated labels.")
        slices = np.searchsorted(self._tops, y)
        data = grouped(X, weights, slices, np.bincount(slices, weights.counts) / weights.total)
        self.mean_ = data.mean
        return data

    def _solve(self, data: Groups, starts: dict[int, Any]) -> None:
        directions = self._directions(data, starts, "slices")
        centres, freedom = data.offsets @ directions.T, data.weights.freedom()
        within = np.sum(data.within.times(directions.T) ** 2, axis=0)
        between = data.shares @ centres**2
        deviations = np.sqrt(
            data.freedom / freedom * within + data.weights.total / freedom * between
        )
        self._centres = centres / deviations
        self._keep(directions / deviations[:, None] * data.factors, data.within.stored.dtype)
