"""What the estimators share: fitting, solving, and projecting."""

import abc
import warnings
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from ipbc_jax._eig.api import sparse_eig
from ipbc_jax._eig.groups import numbered
from ipbc_jax._eig.required import as_indices, required_mask
from ipbc_jax._jax.inputs import as_count, as_nonnegative, as_scalar
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._device import precision_of
from ipbc_jax.operators import Gram

TABLE: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}


def project(X: Any, mean: np.ndarray, components: np.ndarray) -> np.ndarray:
    """(X - mean) @ components.T in float64, reading only the features in use."""
    used = np.flatnonzero(components.any(axis=0))
    weights = components[:, used].T.astype(float)
    if sparse.issparse(X):
        return X[:, used] @ weights - mean[used] @ weights
    return (X[:, used] - mean[used]) @ weights


def selected_names(names: Any, support: np.ndarray, prefix: str) -> np.ndarray:
    """The names of the features in use; for a table without names, x0, x1 and so on."""
    if names is None:
        return np.array([f"{prefix}{index}" for index in np.flatnonzero(support)], dtype=object)
    return np.asarray(names, dtype=object)[support]


def features_in(k: int, groups: Any, size: int) -> tuple[int, int]:
    """The fewest and the most features that k of these groups hold."""
    sizes = np.ones(size, int) if groups is None else np.sort(np.bincount(numbered(groups, size)))
    return int(sizes[:k].sum()), int(sizes[-k:].sum())


def kept_features(always_select: Any, k: int, groups: Any, size: int, names: Any) -> np.ndarray:
    """The indices of the features in `always_select`, which must fit in k features or groups."""
    if always_select is None:
        return np.zeros(0, np.int32)
    kept = as_indices(always_select, size, names)
    required_mask(
        kept, np.arange(size) if groups is None else numbered(groups, size), k, "n_nonzero"
    )
    return kept


def as_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def too_many_components(asked: int, allowed: int, cause: str) -> ValueError:
    """The error for data that have run out of directions."""
    return ValueError(
        f"n_components={asked} is more than these data allow: {cause}. "
        + (f"Use n_components={allowed} or fewer." if allowed else "There is nothing to fit.")
    )


class SparseProjection(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, metaclass=abc.ABCMeta
):
    """A fit has two halves, so that a path over `n_nonzero` does the first only once."""

    n_nonzero: Any
    n_components: Any
    effort: float
    tol: float | None
    max_steps: int | None
    mean_: np.ndarray
    # These defaults also serve an estimator that was pickled without them.
    groups: Any = None
    always_select: Any = None

    @abc.abstractmethod
    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> Any:
        """Check, centre and weight the data."""

    @abc.abstractmethod
    def _solve(self, data: Any, starts: dict[int, Any]) -> None:
        """Find the components, from their `starts` if any, and leave them there as new starts."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components of X, a dense or sparse table with a row for each sample.

        A whole number in `sample_weight` repeats its row, and zero drops it. A weight below 1
        is one sample that counts for less, so if none exceeds 1, only their ratios matter.

        Args:
            X: An array, a data frame or a SciPy sparse matrix.
            y: The classes, the response or the second view. `SparsePCA` ignores it.
            sample_weight: A weight for each row, or None.

        Returns:
            The estimator.

        Raises:
            ValueError: For NaN, shapes that do not match, or a parameter that is out of range.
        """
        self.__dict__.pop("components_", None)  # a fit that fails must not pass for the last one
        checked_labels(X=X, y=y, sample_weight=sample_weight, groups=self.groups)
        self._solve(self._prepare(X, y, sample_weight), {})
        return self

    def transform(self, X: Any) -> Any:
        """The scores `(X - mean_) @ components_.T`.

        Args:
            X: A table with the columns that `fit` saw.

        Returns:
            A row for each sample, and a column for each component.
        """
        X = self._checked(X)
        return project(X, self.mean_, self.components_).astype(X.dtype, copy=False)

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **TABLE)

    def _effort(self) -> float:
        return float(as_scalar(as_nonnegative(self.effort, "effort"), "effort"))

    def _kept(self) -> np.ndarray:
        """The indices of the features of X that every direction holds."""
        k, names = as_count(self.n_nonzero, "n_nonzero"), getattr(self, "feature_names_in_", None)
        return kept_features(self.always_select, k, self.groups, len(self.mean_), names)

    def _keep(self, components: np.ndarray, dtype: Any, kept: Any = None) -> None:
        self.components_ = components.astype(dtype)
        self.support_ = np.any(self.components_, axis=0)
        self.support_[self._kept() if kept is None else kept] = True
        names = getattr(self, "feature_names_in_", None)
        self.selected_features_ = selected_names(names, self.support_, "x")

    def _leading_vector(
        self, A: Gram, B: Gram | None, k: int, start: Any, dtype: Any, **layout: Any
    ) -> np.ndarray:
        """`sparse_eig` with this estimator's settings, which `layout` may override."""
        layout = {"groups": self.groups, "effort": self.effort} | layout
        if "always_select" not in layout:
            layout["always_select"] = self._kept()
        x0 = None if start is None else start.astype(dtype)
        try:
            with precision_of(dtype):
                result = sparse_eig(
                    A,
                    B,
                    k=k,
                    x0=x0,
                    tol=self.tol,
                    max_steps=self.max_steps,
                    **layout,
                )
        except ValueError as error:
            if B is None or "ridge" not in str(error):
                raise
            raise ValueError(
                "The covariance of some features that fit in n_nonzero is singular, so the "
                "ratio has no maximum. "
                'Raise shrinkage, or leave it at "auto".'
            ) from error
        if result.status.name != "CONVERGED":  # `converged` would compile a comparison
            advice = result.status.message
            if B is not None and result.status.name == "STALLED":
                wider = "" if np.dtype(dtype) == np.float64 else ", or pass the data as float64"
                advice = (
                    "Rounding errors exceed tol, as they do if the covariance of the selected "
                    f"features is nearly singular. Raise shrinkage{wider}."
                )
            message = f"{type(self).__name__} did not converge. {advice}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return np.array(result.x, float)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
