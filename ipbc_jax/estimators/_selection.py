"""A path over `n_nonzero`, and the choice of a point on it."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._base import SparseProjection
from ipbc_jax.estimators._folds import fold_error, fold_weights, n_rows, weighted_scorer
from ipbc_jax.estimators._weights import checked_weights


def _checked_limits(estimator: Any, n_nonzero: Any) -> list[Any]:
    if not isinstance(estimator, SparseProjection):
        raise TypeError(
            "estimator must be a SparseLDA, SparsePCA, SparseCCA or SparseSIR, got "
            f"{type(estimator).__name__}. Search over a Pipeline with GridSearchCV."
        )
    limits = list(n_nonzero) if np.iterable(n_nonzero) else []
    if not limits:
        raise ValueError(f"n_nonzero must list the values to try, got {n_nonzero!r}.")
    for limit in limits:
        for count in limit if np.iterable(limit) else [limit]:
            as_count(count, "n_nonzero")
    return limits


def sparsity_path(
    estimator: Any, X: Any, y: Any = None, *, n_nonzero: Iterable[Any], sample_weight: Any = None
) -> list[Any]:
    """A fitted copy of the estimator for each value of `n_nonzero`, in the order given.

    The data are prepared once, and each fit tries the one before as a start beside its own.

    Args:
        estimator: One of the sparse estimators. It is cloned.
        X: As in its `fit`.
        y: As in its `fit`.
        n_nonzero: The values to fit.
        sample_weight: As in its `fit`.

    Returns:
        A fitted estimator for each value, in the order given.

    Raises:
        ValueError: For what its `fit` refuses.

    >>> from ipbc_jax.estimators import SparsePCA
    >>> X = [[2.0, 1.0, 0.0], [0.0, 0.0, 0.0], [-2.0, -1.0, 0.0]]
    >>> path = sparsity_path(SparsePCA(), X, n_nonzero=[1, 2])
    >>> [pca.explained_variance_.round(3).item() for pca in path]
    [4.0, 5.0]
    """
    limits, prepared, path = _checked_limits(estimator, n_nonzero), clone(estimator), []
    starts: dict[int, Any] = {}
    checked_labels(X=X, y=y, sample_weight=sample_weight, groups=estimator.groups)
    data = prepared._prepare(X, y, sample_weight)
    for limit in limits:
        path.append(copy.deepcopy(prepared).set_params(n_nonzero=limit))
        path[-1]._solve(data, starts)
    return path


def _if_estimator_has(name: str) -> Callable[[Any], Any]:
    return available_if(lambda self: hasattr(self.estimator, name))


class SparsityCV(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """Choose `n_nonzero` by cross-validation along `sparsity_path`, then fit all the data.

    Args:
        estimator: One of this module's four estimators.
        n_nonzero: The values to try, best given in rising order. Ties go to the first.
        cv: The folds, as in `GridSearchCV`.
        scoring: As in `GridSearchCV`. None is the estimator's `score`.

    Attributes:
        n_nonzero_: The value with the best mean score.
        scores_: The held-out scores, with a row for each value and a column for each fold.
        best_estimator_: The fit to all the data, to which the methods are passed on.

    Raises:
        ValueError: From `fit`, for bad data or a parameter that is out of range.

    >>> from ipbc_jax.estimators import SparseLDA
    >>> X = np.random.default_rng(0).normal(size=(60, 5))
    >>> search = SparsityCV(SparseLDA(), n_nonzero=[1, 2]).fit(X, X[:, 0] > X[:, 3])
    >>> print(search.n_nonzero_, search.best_estimator_.selected_features_)
    2 ['x0' 'x3']
    """

    def __init__(self, estimator: Any, n_nonzero: Any, *, cv: Any = 5, scoring: Any = None) -> None:
        self.estimator = estimator
        self.n_nonzero = n_nonzero
        self.cv = cv
        self.scoring = scoring

    def fit(self, X: Any, y: Any = None, groups: Any = None, sample_weight: Any = None) -> Self:
        """Score every value on every fold, and refit. `groups` goes to the splitter.

        `sample_weight` weights each fold's fit and its score, and the last fit. A fold that
        holds out no weight is skipped.

        Args:
            X: As the estimator takes it.
            y: Likewise.
            groups: A label for each row, for a splitter such as `GroupKFold`.
            sample_weight: A weight for each row, or None.

        Returns:
            The search, with its results filled in.

        Raises:
            ValueError: For NaN, shapes that do not match, or a parameter that is out of range.
        """
        limits = _checked_limits(self.estimator, self.n_nonzero)
        checked_labels(X=X, y=y, groups=groups, sample_weight=sample_weight)
        scorer = weighted_scorer(self.estimator, self.scoring, sample_weight is not None)
        clone(self.estimator)._prepare(X, y, sample_weight)  # to name bad data before any split
        X, y, groups = indexable(X, y, groups)
        weights = checked_weights(sample_weight, n_rows(X))
        splitter, scores = check_cv(self.cv, y, classifier=is_classifier(self.estimator)), []
        for fold, (train, test) in enumerate(splitter.split(X, y, groups)):
            if not weights[test].any():
                continue
            trained = fold_weights(weights, train)
            try:
                path = self._path(limits, X, y, trained)
            except ValueError as error:
                whole = self._path(limits, X, y, weights)[0]  # raises if the fold is not to blame
                raise fold_error(fold, error, whole, y, trained) from error
            scores.append([scorer(model, X, y, weights, test) for model in path])
        if not scores or np.isnan(scores).any():
            raise ValueError("A fold has no score. Choose cv and scoring that suit these data.")
        self.scores_ = np.transpose(scores)
        best = int(self.scores_.mean(axis=1).argmax())
        self.n_nonzero_ = limits[best]
        self.best_estimator_ = self._path(limits[: best + 1], X, y, weights)[-1]
        for name in ("n_features_in_", "feature_names_in_", "classes_"):
            self.__dict__.pop(name, None)
            if hasattr(self.best_estimator_, name):
                setattr(self, name, getattr(self.best_estimator_, name))
        return self

    def _path(self, limits: list[Any], X: Any, y: Any, weights: Any) -> list[Any]:
        return sparsity_path(self.estimator, X, y, n_nonzero=limits, sample_weight=weights)

    def _best(self) -> Any:
        check_is_fitted(self)
        return self.best_estimator_

    def transform(self, X: Any) -> Any:
        """The best estimator's scores of X."""
        return self._best().transform(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The best estimator's score, by `scoring`.

        Args:
            X: A table with the columns that `fit` saw.
            y: As the estimator takes it.
            sample_weight: A weight for each row, or None.

        Returns:
            A number; more is better.
        """
        checked_labels(X=X, y=y, sample_weight=sample_weight)
        best, (X, y) = self._best(), indexable(X, y)
        scorer = weighted_scorer(self.estimator, self.scoring, sample_weight is not None)
        return scorer(best, X, y, checked_weights(sample_weight, n_rows(X)))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of `transform`'s columns."""
        return self._best().get_feature_names_out(input_features)

    @_if_estimator_has("predict")
    def predict(self, X: Any) -> np.ndarray:
        """As in `SparseLDA`."""
        return self._best().predict(X)

    @_if_estimator_has("predict_proba")
    def predict_proba(self, X: Any) -> np.ndarray:
        """As in `SparseLDA`."""
        return self._best().predict_proba(X)

    @_if_estimator_has("predict_log_proba")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """As in `SparseLDA`."""
        return self._best().predict_log_proba(X)

    @_if_estimator_has("decision_function")
    def decision_function(self, X: Any) -> np.ndarray:
        """As in `SparseLDA`."""
        return self._best().decision_function(X)

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)
