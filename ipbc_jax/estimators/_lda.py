"""Sparse linear discriminant analysis."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from ipbc_jax._jax.inputs import as_nonnegative
from ipbc_jax._jax.labels import check_order, checked_labels
from ipbc_jax.estimators._base import TABLE, project
from ipbc_jax.estimators._fisher import FisherProjection, Groups, grouped
from ipbc_jax.estimators._weights import as_weights, checked_weights


class SparseLDA(ClassifierMixin, FisherProjection):
    """Fisher's discriminant with at most `n_nonzero` features in each direction.

    It classifies by Bayes' rule for Gaussian classes in the space of the directions.
    The features' units do not matter.

    Args:
        n_nonzero: The most features in a direction.
        n_components: The number of directions, for `predict` as well as `transform`. None is
            as many as the class means span: at most one fewer than the classes.
        shrinkage: How far the within-class correlations move towards zero, from 0 to 1. "auto"
            is m / (m + samples - classes), where m = k log(e d / k) for k of d features.
        priors: The probability of each class, in sorted order. None is its share of the weight.
        effort: Multiplies the number of restarts, as in `sparse_eig`.
        tol: As in `sparse_eig`.
        max_steps: As in `sparse_eig`.
        groups: A label for each feature. `n_nonzero` then counts groups of features.
        shared_features: Use the same `n_nonzero` features for all directions together.
        always_select: Features that every direction holds, by index or column name. They count
            towards `n_nonzero`.

    Attributes:
        components_: A row for each direction, with unit shrunk variance within the classes.
        coef_, intercept_: `decision_function` is `X @ coef_.T + intercept_`.
        classes_, priors_, shrinkage_: The values in use.
        mean_: The class means averaged by the priors.
        support_: Whether any direction uses each feature.
        selected_features_: The names of those features.

    Raises:
        ValueError: From `fit`, for bad data or a parameter that is out of range.

    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> lda = SparseLDA(n_nonzero=2).fit(X, y)
    >>> lda.transform(X).shape, lda.predict(X[::50]).tolist()
    ((150, 2), [0, 1, 2])
    """

    def __init__(
        self,
        n_nonzero: int = 10,
        n_components: int | None = None,
        *,
        shrinkage: float | str = "auto",
        priors: Any = None,
        effort: float = 1.0,
        tol: float | None = None,
        max_steps: int | None = None,
        groups: Any = None,
        shared_features: bool = False,
        always_select: Any = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.priors = priors
        self.effort = effort
        self.tol = tol
        self.max_steps = max_steps
        self.groups = groups
        self.shared_features = shared_features
        self.always_select = always_select

    def decision_function(self, X: Any) -> np.ndarray:
        """Log-probabilities up to a constant; for two classes, the log-odds of the second.

        Args:
            X: A table with the columns that `fit` saw.

        Returns:
            A row for each sample, and a column for each class; for two classes, a vector.
        """
        evidence = self._evidence(X)
        return evidence[:, 1] - evidence[:, 0] if len(self.classes_) == 2 else evidence

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each sample.

        Args:
            X: A table with the columns that `fit` saw.

        Returns:
            A label for each sample.
        """
        best = self._evidence(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`.

        Args:
            X: A table with the columns that `fit` saw.

        Returns:
            A row for each sample, and a column for each class.
        """
        return special.softmax(self._evidence(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, accurate where that underflows.

        Args:
            X: A table with the columns that `fit` saw.

        Returns:
            A row for each sample, and a column for each class.
        """
        return special.log_softmax(self._evidence(X), axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the samples, or of their weight, that `predict` gets right.

        Args:
            X: A table with the columns that `fit` saw.
            y: The true classes.
            sample_weight: A weight for each row, or None.

        Returns:
            A number from 0 to 1.
        """
        checked_labels(X=X, y=y, sample_weight=sample_weight)
        predicted = self.predict(X)
        weights = checked_weights(sample_weight, len(predicted))
        return float(accuracy_score(y, predicted, sample_weight=weights))

    def _evidence(self, X: Any) -> np.ndarray:
        return project(self._checked(X), self.mean_, self._slopes) + self._levels

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Groups:
        X, y = validate_data(self, X, y, ensure_min_samples=2, **TABLE)
        check_classification_targets(y)
        weights = as_weights(sample_weight, len(y))
        y = y[weights.rows]
        self.classes_, labels = np.unique(y, return_inverse=True)
        counts = np.bincount(labels, weights.counts)
        if len(counts) == 1:
            which = "" if sample_weight is None else " with a sample_weight above zero"
            raise ValueError(f"y has only one class{which}, {y[0]}. Give samples of two or more.")
        if len(counts) == len(y) and sample_weight is None:
            raise ValueError(
                "Every class in y has one sample, so the variance within classes is unknown. "
                "Give some class a second sample."
            )
        self.priors_ = counts / weights.total if self.priors is None else self._checked_priors()
        data = grouped(X, weights, labels, self.priors_)
        self.mean_ = data.mean
        return data

    def _checked_priors(self) -> np.ndarray:
        check_order(self.priors, "priors", self.classes_, "classes_")
        priors = np.array(as_nonnegative(self.priors, "priors", strict=True), float)
        if priors.shape != self.classes_.shape or abs(priors.sum() - 1) > 1e-5:
            raise ValueError(
                f"priors must be {len(self.classes_)} numbers that sum to 1, one for each of the "
                f"classes {self.classes_}; got {self.priors}."
            )
        return priors / priors.sum()

    def _solve(self, data: Groups, starts: dict[int, Any]) -> None:
        directions = self._directions(data, starts, "classes")
        scores, kept = data.within.times(directions.T), 1 - self.shrinkage_
        ridge = 1 - kept * data.within.squares
        covariance = kept * scores.T @ scores + (directions * ridge) @ directions.T
        deviations = np.sqrt(np.diag(covariance))
        directions = directions / deviations[:, None]
        centres = data.offsets @ directions.T
        coefficients = np.linalg.solve(covariance / np.outer(deviations, deviations), centres.T).T

        components = directions * data.factors
        self._slopes = coefficients @ components
        self._levels = np.log(self.priors_) - np.sum(coefficients * centres, axis=1) / 2
        self.coef_, self.intercept_ = self._slopes, self._levels - self._slopes @ self.mean_
        if len(self.classes_) == 2:
            self.coef_, self.intercept_ = np.diff(self.coef_, axis=0), np.diff(self.intercept_)
        self._keep(components, data.within.stored.dtype)
