"""A path over `n_nonzero`, and the choice of a point on it."""

import copy
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, clone, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._base import SparseProjection, as_flag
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
    return list(_fits(estimator, _checked_limits(estimator, n_nonzero), X, y, sample_weight))


def _fits(estimator: Any, limits: list[Any], X: Any, y: Any, sample_weight: Any) -> Iterator[Any]:
    prepared = clone(estimator)
    starts: dict[int, Any] = {}
    checked_labels(X=X, y=y, sample_weight=sample_weight, groups=estimator.groups)
    data = prepared._prepare(X, y, sample_weight)
    for limit in limits:
        model = copy.deepcopy(prepared).set_params(n_nonzero=limit)
        model._solve(data, starts)
        yield model


def _timed(items: Iterable[Any]) -> tuple[list[Any], np.ndarray]:
    """The items, and the seconds that each took to come."""
    listed, clock = [], [time.perf_counter()]
    for item in items:
        listed.append(item)
        clock.append(time.perf_counter())
    return listed, np.diff(clock)


def _results(
    limits: list[Any], scores: np.ndarray, fit_times: Any, score_times: Any
) -> dict[str, Any]:
    """The table of `GridSearchCV`, from arrays with a row for each limit."""
    results: dict[str, Any] = {}
    for name, times in ("fit_time", fit_times), ("score_time", score_times):
        results |= {f"mean_{name}": times.mean(axis=1), f"std_{name}": times.std(axis=1)}
    values = np.fromiter(limits, object if any(map(np.iterable, limits)) else int)
    results["param_n_nonzero"] = np.ma.MaskedArray(values, mask=False)
    results["params"] = [{"n_nonzero": limit} for limit in limits]
    results |= {f"split{fold}_test_score": each for fold, each in enumerate(scores.T)}
    means = scores.mean(axis=1)
    ranks = 1 + np.sum(means > means[:, None], axis=1, dtype=np.int32)
    return results | {
        "mean_test_score": means,
        "std_test_score": scores.std(axis=1),
        "rank_test_score": ranks,
    }


def _sparsest_within_one_se(limits: list[Any], scores: np.ndarray) -> int:
    """The one-standard-error rule. A pair of limits counts as their mean."""
    means, folds = scores.mean(axis=1), scores.shape[1]
    error = scores[means.argmax()].std(ddof=1) / np.sqrt(folds) if folds > 1 else 0.0
    close = np.flatnonzero(~(means < means.max() - error))
    return int(min(close, key=lambda index: (np.mean(limits[index]), -means[index])))


def _if_estimator_has(name: str) -> Callable[[Any], Any]:
    return available_if(lambda self: hasattr(self.estimator, name))


class SparsityCV(MetaEstimatorMixin, TransformerMixin, BaseEstimator):
    """Choose `n_nonzero` by cross-validation along `sparsity_path`, then fit all the data.

    Args:
        estimator: One of this module's four estimators.
        n_nonzero: The values to try, best given in rising order. Ties go to the first.
        cv: The folds, as in `GridSearchCV`.
        scoring: As in `GridSearchCV`. None is the estimator's `score`.
        one_se: Choose the sparsest value whose mean score is within one standard error of the
            best. That error is the best value's, over the folds.

    Attributes:
        n_nonzero_: The value chosen: without `one_se`, the one with the best mean score.
        cv_results_: Scores, ranks and times under `GridSearchCV`'s keys, for a data frame.
        best_index_, best_params_, best_score_: The chosen value's row, parameters and mean score.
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

    one_se: bool = False  # for a search that was pickled without it

    def __init__(
        self,
        estimator: Any,
        n_nonzero: Any,
        *,
        cv: Any = 5,
        scoring: Any = None,
        one_se: bool = False,
    ) -> None:
        self.estimator = estimator
        self.n_nonzero = n_nonzero
        self.cv = cv
        self.scoring = scoring
        self.one_se = one_se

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
        one_se = as_flag(self.one_se, "one_se")
        checked_labels(X=X, y=y, groups=groups, sample_weight=sample_weight)
        scorer = weighted_scorer(self.estimator, self.scoring, sample_weight is not None)
        clone(self.estimator)._prepare(X, y, sample_weight)  # to name bad data before any split
        X, y, groups = indexable(X, y, groups)
        weights = checked_weights(sample_weight, n_rows(X))
        splitter, folds = check_cv(self.cv, y, classifier=is_classifier(self.estimator)), []
        for fold, (train, test) in enumerate(splitter.split(X, y, groups)):
            if not weights[test].any():
                continue
            trained = fold_weights(weights, train)
            try:
                path, fit_times = _timed(_fits(self.estimator, limits, X, y, trained))
                scores, score_times = _timed(scorer(each, X, y, weights, test) for each in path)
            except ValueError as error:
                whole = self._path(limits, X, y, weights)[0]  # raises if the fold is not to blame
                raise fold_error(fold, error, whole, y, trained) from error
            folds.append((scores, fit_times, score_times))
        if not folds or np.isnan(folds).any():
            raise ValueError("A fold has no score. Choose cv and scoring that suit these data.")
        self.scores_, *times = np.transpose(folds, (1, 2, 0))
        self.cv_results_ = _results(limits, self.scores_, *times)
        means = self.cv_results_["mean_test_score"]
        best = _sparsest_within_one_se(limits, self.scores_) if one_se else int(means.argmax())
        self.n_nonzero_, self.best_params_ = limits[best], {"n_nonzero": limits[best]}
        self.best_index_, self.best_score_ = best, float(means[best])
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

    @_if_estimator_has("inverse_transform")
    def inverse_transform(self, X: Any) -> np.ndarray:
        """As in `SparsePCA`."""
        return self._best().inverse_transform(X)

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
