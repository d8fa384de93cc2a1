"""Sparse canonical correlation analysis."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_consistent_length, validate_data

from ipbc_jax._eig.canonical import MAX_ALTERNATIONS, best_pair
from ipbc_jax._eig.canonical_view import View
from ipbc_jax._eig.groups import numbered
from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._base import (
    TABLE,
    SparseProjection,
    as_flag,
    features_in,
    kept_features,
    project,
    selected_names,
    too_many_components,
)
from ipbc_jax.estimators._centring import centre, varying
from ipbc_jax.estimators._device import bucket
from ipbc_jax.estimators._residuals import Residuals
from ipbc_jax.estimators._shrinkage import chosen_shrinkage, shrunk_gram
from ipbc_jax.estimators._weights import Weights, as_weights


class _Standardised(NamedTuple):
    Z: Residuals  # with columns of unit length
    mean: np.ndarray
    factors: np.ndarray
    weights: Weights

    @property
    def n_varying(self) -> int:
        return int(np.count_nonzero(self.factors))


def _standardised(table: Any, weights: Weights, name: str) -> _Standardised:
    divisor, centred = weights.divisor(), centre(table, weights, name=name)
    varies = varying(centred.squares / divisor, centred.means[0], table.dtype, name)
    factors = varies / np.sqrt(np.where(varies, centred.squares, 1.0))
    return _Standardised(centred.into_residuals(factors), centred.means[0], factors, weights)


def _for_each_view(value: Any, name: str) -> tuple[Any, Any]:
    if np.ndim(value) == 0:
        return value, value
    if len(value) != 2:
        raise ValueError(f"{name} must be one value, or one for X and one for y; got {value}.")
    return value[0], value[1]


def _lists_for_each_view(value: Any) -> tuple[Any, Any]:
    """A pair of lists, of which either may be None. One list is for X."""
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    is_pair = is_pair and any(each is None or np.ndim(each) for each in value)
    return (value[0], value[1]) if is_pair else (value, None)


def _second_view(y: Any) -> tuple[Any, list[str] | None]:
    """y as a table, and its column names if it has any."""
    if y is None:
        raise ValueError("SparseCCA requires y to be passed, but the target y is None.")
    names = list(getattr(y, "columns", [None]))
    y = check_array(y, input_name="y", ensure_2d=False, **TABLE)
    return y.reshape(y.shape[0], -1), names if all(isinstance(n, str) for n in names) else None


class SparseCCA(SparseProjection):
    """Pairs of sparse directions, one in X and one in y, whose scores correlate most.

    Each pair maximises the covariance that is left after each view's regression on its earlier
    scores. The features' units do not matter.

    Args:
        n_nonzero: The most features in a direction: one number for both views, or a pair.
        n_components: The number of pairs.
        shrinkage: How far the correlations within a view move towards zero, from 0 to 1: one
            value or a pair. "auto" is as in `SparseLDA`, for each view by itself.
        effort: Multiplies the number of restarts.
        tol: As in `sparse_eig`.
        max_steps: As in `sparse_eig`.
        groups: A label for each feature of X, or a pair of such lists, for X and for y; either may
            be None. `n_nonzero` then counts groups of features.
        positive: Allow no negative weight in either view. A direction may then have fewer features.
        always_select: Features of X that every direction holds, by index or column name; or a pair
            of such lists, as for `groups`. They count towards `n_nonzero`.

    Attributes:
        components_, y_components_: A row for each direction, whose score has unit variance.
        correlations_: The correlation of each pair of scores on the training data.
        shrinkage_: The two values in use.
        mean_, y_mean_: The mean of each feature.
        support_, y_support_: Whether any direction uses each feature.
        selected_features_, y_selected_features_: The names of those features.

    Raises:
        ValueError: From `fit`, for bad data or a parameter that is out of range.

    >>> X, Y = np.random.default_rng(0).normal(size=(2, 100, 20))
    >>> Y[:, 5] += X[:, 1] - X[:, 2]
    >>> cca = SparseCCA(n_nonzero=(2, 1)).fit(X, Y)
    >>> print(cca.selected_features_, cca.y_selected_features_)
    ['x1' 'x2'] ['y5']
    """

    positive: bool = False  # for an estimator that was pickled without it

    def __init__(
        self,
        n_nonzero: int | tuple[int, int] = 10,
        n_components: int = 1,
        *,
        shrinkage: float | str | tuple[float | str, float | str] = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_steps: int | None = None,
        groups: Any = None,
        positive: bool = False,
        always_select: Any = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.effort = effort
        self.tol = tol
        self.max_steps = max_steps
        self.groups = groups
        self.positive = positive
        self.always_select = always_select

    def transform(self, X: Any, y: Any = None) -> Any:
        """The scores of X; given y, the pair of both views' scores.

        Args:
            X: A table with the columns that `fit` saw.
            y: The second view of the same samples, or None.

        Returns:
            An array with a column for each component, or a pair of them.
        """
        if y is None:
            return super().transform(X)
        X = self._checked(X)
        return tuple(scores.astype(X.dtype) for scores in self._both_scores(X, y))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean correlation of the pairs of scores. A constant score counts as zero.

        Args:
            X: A table with the columns that `fit` saw.
            y: The second view of the same samples.
            sample_weight: A weight for each row, or None.

        Returns:
            A number, at most 1.
        """
        checked_labels(X=X, y=y, sample_weight=sample_weight)
        both = self._both_scores(self._checked(X), y)
        weights = as_weights(sample_weight, len(both[0]))
        a, b = (weights.deviations(scores[weights.rows]) for scores in both)
        lengths = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
        return float(np.mean(np.sum(a * b, axis=0) / np.where(lengths > 0, lengths, 1.0)))

    def _both_scores(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        y, names = _second_view(y)
        check_consistent_length(X, y)
        if y.shape[1] != len(self.y_mean_):
            raise ValueError(f"y has {y.shape[1]} features, but fit saw {len(self.y_mean_)}.")
        if names and self._y_names and names != self._y_names:
            raise ValueError("y's feature names differ from those in fit. Use the same order.")
        y_scores = project(y, self.y_mean_, self.y_components_)
        return project(X, self.mean_, self.components_), y_scores

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[_Standardised, _Standardised]:
        y, self._y_names = _second_view(y)
        X = validate_data(self, X, ensure_min_samples=2, **TABLE)
        check_consistent_length(X, y)
        weights, dtype = as_weights(sample_weight, X.shape[0]), np.result_type(X.dtype, y.dtype)
        first = _standardised(X.astype(dtype, copy=False), weights, "X")
        second = _standardised(y.astype(dtype, copy=False), weights, "y")
        self.mean_, self.y_mean_ = first.mean, second.mean
        return first, second

    def _views(self, data: tuple[_Standardised, _Standardised]) -> list[tuple[View, np.ndarray]]:
        """Each view, and the indices in its `always_select`."""
        limits = _for_each_view(self.n_nonzero, "n_nonzero")
        shrinkages = _for_each_view(self.shrinkage, "shrinkage")
        labels, lists = map(_lists_for_each_view, (self.groups, self.always_select))
        names = getattr(self, "feature_names_in_", None), self._y_names
        views, positive = [], as_flag(self.positive, "positive")
        for side, table in enumerate(data):
            k, width = as_count(limits[side], "n_nonzero"), len(table.factors)
            groups = None if labels[side] is None else numbered(labels[side], width)
            kept = kept_features(lists[side], k, groups, width, names[side])
            units = np.arange(width) if groups is None else groups
            required = np.isin(units, units[kept])
            fewest, most = features_in(k, groups, width)
            typical, freedom = (fewest + most) // 2, table.weights.freedom()
            shrinkage = chosen_shrinkage(shrinkages[side], typical, table.n_varying, freedom)
            Z, size = table.Z, k if groups is None else most
            B = shrunk_gram(Z.with_empty_column() if positive else Z, shrinkage)
            padded = min(bucket(size), *Z.stored.shape)
            views.append(
                (View(Z, Z, B, shrinkage, size, padded, k, groups, required, positive), kept)
            )
        return views

    def _solve(self, data: tuple[_Standardised, _Standardised], starts: dict[int, Any]) -> None:
        count = as_count(self.n_components, "n_components")
        (x, x_kept), (y, y_kept) = self._views(data)
        effort = self._effort()
        # The starts grow as the root of the effort, and so does each start's own search.
        solve = functools.partial(self._leading_vector, effort=min(effort, effort**0.5))
        most = min(len(data[0].weights.rows) - 1, *(table.n_varying for table in data))
        if count > most:
            raise too_many_components(count, most, f"a centred view has rank {most} at most")
        X, Y = data[0].Z, data[1].Z
        us, vs, correlations = [], [], []
        for index in range(count):
            pair, converged = best_pair(x, y, starts.get(index), solve, effort)
            starts[index] = pair
            if not converged:
                warnings.warn(
                    "SparseCCA did not converge: its supports still changed after "
                    f"{MAX_ALTERNATIONS} turns. Raise shrinkage or lower n_nonzero.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            if pair is None:
                kind = "positive correlation" if x.positive else "correlation"
                cause = f"no {kind} between X and y is left after {index} pairs"
                if len(x_kept) or len(y_kept):
                    cause += " among the features that always_select leaves room for"
                raise too_many_components(count, index, cause)
            a, b = x.whole.times(pair.u), y.whole.times(pair.v)
            sign = np.sign(pair.u[np.argmax(np.abs(pair.u) > 0.999 * np.abs(pair.u).max())])
            us.append(sign * pair.u / np.linalg.norm(a))
            turn = 1 if x.positive else np.copysign(1, a @ b)
            vs.append(sign * turn * pair.v / np.linalg.norm(b))
            correlations.append(turn * a @ b / (np.linalg.norm(a) * np.linalg.norm(b)))
            if index + 1 < count:
                X, Y = X.without(a), Y.without(b)
                x, y = x._replace(left=X), y._replace(left=Y)

        root, dtype = np.sqrt(data[0].weights.divisor()), x.whole.stored.dtype
        self.shrinkage_, self.correlations_ = (x.shrinkage, y.shrinkage), np.array(correlations)
        self.y_components_ = (root * np.array(vs) * data[1].factors).astype(dtype)
        self.y_support_ = self.y_components_.any(axis=0)
        self.y_support_[y_kept] = True
        self.y_selected_features_ = selected_names(self._y_names, self.y_support_, "y")
        self._keep(root * np.array(us) * data[0].factors, dtype, x_kept)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags
