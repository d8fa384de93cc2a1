"""Directions that separate groups of samples: classes for LDA, slices for SIR."""

from typing import Any, NamedTuple

import numpy as np

from ipbc_jax._eig.partners import best_two
from ipbc_jax._jax.inputs import as_count
from ipbc_jax.estimators._base import SparseProjection, as_flag, features_in, too_many_components
from ipbc_jax.estimators._centring import centre, varying
from ipbc_jax.estimators._residuals import Residuals, rounding_level
from ipbc_jax.estimators._shrinkage import chosen_shrinkage, shrunk_gram
from ipbc_jax.estimators._weights import Weights
from ipbc_jax.operators import Gram

# The least variance within groups, as a share of the total. It keeps the ratio of a feature
# that separates perfectly finite, and leaves float64 the digits to weigh other features too.
_LEAST_WITHIN = 1e-8


class Groups(NamedTuple):
    """Grouped samples, with each feature in units of its deviation within the groups."""

    within: Residuals  # its Gram matrix is the pooled covariance
    offsets: np.ndarray  # of the group means from `mean`
    shares: np.ndarray
    mean: np.ndarray  # in the user's units
    factors: np.ndarray  # from the user's units to these; zero for constant features
    freedom: float
    weights: Weights


def grouped(X: Any, weights: Weights, groups: np.ndarray, shares: np.ndarray) -> Groups:
    """Standardise X, whose weighted rows belong to groups numbered from 0, with these `shares`."""
    divisor, centred = weights.divisor(groups), centre(X, weights, groups)
    offsets = centred.means - centred.means[0]  # exactly zero for a constant feature
    mean, offsets = centred.means[0] + shares @ offsets, offsets - shares @ offsets
    within = centred.squares / divisor
    total = within + shares @ offsets**2
    varies = varying(total, mean, X.dtype)
    factors = varies / np.sqrt(np.where(varies, np.maximum(within, _LEAST_WITHIN * total), 1.0))
    residuals = centred.into_residuals(factors / np.sqrt(divisor))
    freedom = weights.freedom(groups)
    return Groups(residuals, offsets * factors, shares, mean, factors, freedom, weights)


class FisherProjection(SparseProjection):
    """Maximises the variance between groups over the shrunk variance within them."""

    shrinkage: float | str
    shared_features: bool = False  # also for an estimator that was pickled without it

    def _directions(self, data: Groups, starts: dict[int, Any], noun: str) -> np.ndarray:
        """A row for each direction, in standardised units."""
        k, dtype = as_count(self.n_nonzero, "n_nonzero"), data.within.dtype
        n_varying, n_groups = int(np.count_nonzero(data.factors)), len(data.shares)
        as_flag(self.shared_features, "shared_features")
        fewest, largest = features_in(k, self.groups, len(data.factors))
        most = min(n_groups - 1, n_varying, largest if self.shared_features else n_varying)
        # A support too small for the directions is passed over, so by default none may be.
        count = min(most, fewest) if self.shared_features else most
        if self.n_components is not None:
            count = as_count(self.n_components, "n_components")
        if count > most:
            cause = f"there are {n_groups} {noun} and {n_varying} varying features"
            cause += f", of which the directions may share only {largest}" * (
                most == largest < n_varying and self.shared_features
            )
            raise too_many_components(count, most, cause)
        self.shrinkage_ = chosen_shrinkage(
            self.shrinkage, (fewest + largest) // 2, n_varying, data.freedom
        )
        B = shrunk_gram(data.within, self.shrinkage_)
        between = np.sqrt(data.shares)[:, None] * data.offsets
        noise = rounding_level(dtype) * (1 + np.linalg.norm(between, axis=0))

        find = self._together if self.shared_features else self._in_turn
        directions = find(data, between, noise, B, k, count, starts)
        if not directions and len(self._kept()) and between.any():
            raise ValueError(
                f"The features in always_select do not separate the {noun}, and leave no room for "
                "others. Raise n_nonzero."
            )
        if not directions:
            raise ValueError(f"All {noun} have the same mean, so no direction separates them.")
        if len(directions) < count and self.n_components is not None:
            cause = f"the means of the {noun} span {len(directions)} dimensions"
            raise too_many_components(count, len(directions), cause)
        return np.array(directions)

    def _in_turn(
        self,
        data: Groups,
        between: np.ndarray,
        noise: np.ndarray,
        B: Any,
        k: int,
        count: int,
        starts: dict[int, Any],
    ) -> list[np.ndarray]:
        """Each separates a contrast of the group means that is orthogonal to the earlier ones."""
        directions, dtype = [], data.within.dtype
        for index in range(count):
            between = between * (np.linalg.norm(between, axis=0) > noise)
            if not between.any():
                break
            start, effort = starts.get(index), self._effort()
            if k == 2 and self.groups is None and not len(self._kept()):
                # The scan of pairs takes the place, and the time, of half of the restarts.
                start, effort = best_two(between, data.within, self.shrinkage_, effort), effort / 2
            x = self._leading_vector(Gram(between.astype(dtype)), B, k, start, dtype, effort=effort)
            x = np.where(data.factors > 0, x, 0.0)
            contrast = between @ x
            if not contrast.any():  # always_select left no room for a feature that separates
                break
            starts[index] = x
            directions.append(x)
            between = between - np.outer(contrast, contrast @ between) / (contrast @ contrast)
        return directions

    def _together(
        self,
        data: Groups,
        between: np.ndarray,
        noise: np.ndarray,
        B: Any,
        k: int,
        count: int,
        starts: dict[int, Any],
    ) -> list[np.ndarray]:
        """Fisher's directions on the one panel of features where their ratios sum highest."""
        between, dtype = between * (np.linalg.norm(between, axis=0) > noise), data.within.dtype
        A = Gram(between.astype(dtype))
        starts[count] = self._leading_vector(A, B, k, starts.get(count), dtype, n_components=count)
        rows = np.where(data.factors > 0, starts[count].T, 0.0)
        return [row for row in rows if np.linalg.norm(between @ row) > noise @ np.abs(row)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
