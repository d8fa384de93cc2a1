"""Sparse principal components."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from threadpoolctl import threadpool_limits  # type: ignore[import-untyped]

from ipbc_jax._eig.orthogonal import orthogonal_components
from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax.estimators._base import TABLE, SparseProjection, as_flag, project, too_many_components
from ipbc_jax.estimators._centring import centre, varying
from ipbc_jax.estimators._residuals import Residuals
from ipbc_jax.estimators._weights import as_weights

_ALL_COMPONENTS = -1  # the key of a path's last orthogonal fit among its starts


class _Scaled(NamedTuple):
    """The covariance is `unit` times Z'Z."""

    Z: Residuals
    unit: float
    largest_rank: int


class SparsePCA(SparseProjection):
    """Principal components with at most `n_nonzero` features each.

    Each component maximises the variance that is left after regression on the earlier scores.
    Features are centred and not scaled.

    Args:
        n_nonzero: The most features in a component.
        n_components: The number of components.
        groups: A label for each feature. `n_nonzero` then counts groups of features.
        orthogonal: Instead, find orthonormal components together, to maximise the sum of their
            scores' variances. They come in falling order of those variances.
        effort: Multiplies the number of restarts, as in `sparse_eig`.
        tol: As in `sparse_eig`.
        max_steps: As in `sparse_eig`.
        positive: Allow no negative loading. A component may then have fewer features.
        always_select: Features that every component holds, by index or column name. They count
            towards `n_nonzero`.

    Attributes:
        components_: A row of unit length for each component.
        explained_variance_: The variance that each score adds to the earlier ones, so that
            correlated components count nothing twice.
        explained_variance_ratio_: The same, over the total variance.
        mean_: The mean of each feature.
        support_: Whether any component uses each feature.
        selected_features_: The names of those features.

    Raises:
        ValueError: From `fit`, for bad data or a parameter that is out of range.

    >>> from sklearn.datasets import load_wine
    >>> from sklearn.preprocessing import scale
    >>> pca = SparsePCA(n_nonzero=5).fit(scale(load_wine().data))
    >>> print(pca.selected_features_, pca.explained_variance_ratio_.round(3))
    ['x5' 'x6' 'x7' 'x8' 'x11'] [0.265]
    """

    # For estimators that were pickled without them.
    orthogonal: bool = False
    positive: bool = False

    def __init__(
        self,
        n_nonzero: int = 10,
        n_components: int = 1,
        *,
        groups: Any = None,
        orthogonal: bool = False,
        effort: float = 1.0,
        tol: float | None = None,
        max_steps: int | None = None,
        positive: bool = False,
        always_select: Any = None,
    ) -> None:
        self.n_nonzero = n_nonzero
        self.n_components = n_components
        self.groups = groups
        self.orthogonal = orthogonal
        self.effort = effort
        self.tol = tol
        self.max_steps = max_steps
        self.positive = positive
        self.always_select = always_select

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples nearest to `mean_` that have these scores.

        After `transform`, this projects each sample on the span of the components. If they are
        orthogonal, it is `X @ components_ + mean_`.

        Args:
            X: Scores, with a column for each component.

        Returns:
            A row for each sample, and a column for each feature.
        """
        check_is_fitted(self)
        X = check_array(X, input_name="X", dtype=TABLE["dtype"])
        if X.shape[1] != len(self.components_):
            raise ValueError(
                f"X has {X.shape[1]} columns, but there are {len(self.components_)} components. "
                "Pass scores, as transform returns them."
            )
        duals = np.zeros(self.components_.shape)
        duals[:, self.support_] = np.linalg.pinv(self.components_[:, self.support_].T.astype(float))
        return (X @ duals + self.mean_).astype(X.dtype, copy=False)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of X's variance that the components explain, counting nothing twice.

        Args:
            X: A table with the columns that `fit` saw.
            y: Ignored.
            sample_weight: A weight for each row, or None.

        Returns:
            A number from 0 to 1.
        """
        checked_labels(X=X, y=y, sample_weight=sample_weight)
        X = self._checked(X)
        weights = as_weights(sample_weight, X.shape[0])
        total = centre(X, weights).squares.sum()
        if total == 0:
            raise ValueError("X has no variance to explain. Score on two or more distinct samples.")
        scores = project(X, self.mean_, self.components_)[weights.rows]
        added = np.diag(np.linalg.qr(weights.deviations(scores), mode="r"))
        return float(added @ added / total)

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> _Scaled:
        X = validate_data(self, X, ensure_min_samples=2, **TABLE)
        weights = as_weights(sample_weight, X.shape[0])
        divisor, centred = weights.divisor(), centre(X, weights)
        self.mean_ = centred.means[0]
        varies = varying(centred.squares / divisor, self.mean_, X.dtype)
        peak = centred.squares[varies].max()
        Z = centred.into_residuals(varies / np.sqrt(peak))
        return _Scaled(Z, peak / divisor, min(len(weights.rows) - 1, varies.sum()))

    def _solve(self, data: _Scaled, starts: dict[int, Any]) -> None:
        k = as_count(self.n_nonzero, "n_nonzero")
        count = as_count(self.n_components, "n_components")
        positive, kept = as_flag(self.positive, "positive"), self._kept()
        if as_flag(self.orthogonal, "orthogonal") and count > 1:
            given = {
                "groups": self.groups is not None,
                "positive": positive,
                "always_select": len(kept),
            }
            for name in filter(given.get, given):
                raise ValueError(f"orthogonal components cannot have {name}. Drop one of the two.")
        if count > data.largest_rank:
            cause = f"centred X has rank {data.largest_rank} at most"
            raise too_many_components(count, data.largest_rank, cause)
        Z, rank = data.Z, len(data.Z.loadings) + count - 1
        components, variances = np.zeros((count, len(Z.squares))), np.zeros(count)
        for index in range(count):
            if not Z.squares.any():
                raise too_many_components(count, index, f"centred X has rank {index}")
            A = Z.normalised_gram(rank)
            x = self._leading_vector(A, None, k, starts.get(index), Z.dtype, positive=positive)
            components[index] = starts[index] = np.where(Z.squares > 0, x, 0.0)
            score = Z.times(components[index])
            if not score.any():
                cause = "always_select fills n_nonzero with features that have no variance left"
                raise too_many_components(count, index, cause)
            variances[index] = score @ score
            if index + 1 < count:
                Z = Z.without(score)
        if self.orthogonal and count > 1:
            components = self._together(data.Z, k, components, starts.get(_ALL_COMPONENTS))
            starts[_ALL_COMPONENTS] = components
            variances = np.diag(np.linalg.qr(data.Z.times(components.T), mode="r")) ** 2
        self.explained_variance_ = data.unit * variances
        self.explained_variance_ratio_ = variances / data.Z.squares.sum()
        self._keep(components, Z.stored.dtype)

    def _together(self, Z: Residuals, k: int, greedy: np.ndarray, earlier: Any) -> np.ndarray:
        def search(A: Any, start: np.ndarray) -> np.ndarray:
            return self._leading_vector(A, None, k, start, Z.dtype)

        # On a busy machine, BLAS's threads slow the many tiny products by orders of magnitude.
        with threadpool_limits(1, "blas"), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the solves only propose supports
            return orthogonal_components(
                Z.condensed(), search, k, greedy, earlier, float(self.effort)
            )
