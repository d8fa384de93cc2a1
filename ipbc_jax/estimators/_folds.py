"""Cross-validation's folds, as weights on the whole table, and their scores."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing


def n_rows(X: Any) -> int:
    """The length of a table that `indexable` has passed."""
    return X.shape[0] if hasattr(X, "shape") else len(X)


def fold_weights(weights: np.ndarray, rows: Any) -> np.ndarray:
    """The weights of these rows, times how often each is listed, and zero for the others."""
    return weights * np.bincount(np.arange(len(weights))[rows], minlength=len(weights))


def fold_error(fold: int, error: Exception, whole: Any, y: Any, weights: np.ndarray) -> ValueError:
    """Why a fold with these weights has no fit or score. `whole` is a fit to all the data."""
    lost = []
    if hasattr(whole, "classes_"):
        lost = np.setdiff1d(whole.classes_, np.ravel(y)[weights > 0]).tolist()
    if lost:
        return ValueError(
            f"The training rows of fold {fold} of cv have no sample of the classes {lost}, so "
            "that fold fails. Give those classes more samples, drop them, or pass as cv "
            "splits that always train on them."
        )
    return ValueError(
        f"All the data can be fitted, but fold {fold} of cv cannot be fitted and scored. Choose a "
        f"cv that trains on more rows. With the held-out rows at weight zero, it said: {error}"
    )


def weighted_scorer(estimator: Any, scoring: Any, is_weighted: bool) -> Callable[..., float]:
    """`scoring` as a function of a model, X, y, the weights and the rows to score."""
    scorer = check_scoring(estimator, scoring)
    metric = estimator.score if scoring is None else getattr(scorer, "_score_func", scorer)
    parameters = inspect.signature(metric).parameters.values() if is_weighted else ()
    takes_weights = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
    if is_weighted and not takes_weights:
        message = f"scoring={scoring!r} takes no sample_weight, so the scores are not weighted."
        warnings.warn(message, UserWarning, stacklevel=3)

    def score(model: Any, X: Any, y: Any, weights: np.ndarray, rows: Any = slice(None)) -> float:
        rows = np.arange(len(weights))[rows]
        rows = rows[weights[rows] > 0]  # a scorer could trip over a class that only others have
        options = {"sample_weight": weights[rows]} if takes_weights else {}
        y = None if y is None else _safe_indexing(y, rows)
        return scorer(model, _safe_indexing(X, rows), y, **options)

    return score
