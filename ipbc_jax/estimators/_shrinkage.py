"""How far a correlation matrix is moved towards the identity."""

import math
import numbers
from typing import Any

from ipbc_jax.estimators._residuals import Residuals
from ipbc_jax.operators import Gram


def chosen_shrinkage(shrinkage: Any, n_nonzero: int, n_features: int, freedom: float) -> float:
    """The user's number, or for "auto" m / (m + freedom), with m = k log(e d / k).

    A search over supports exploits the errors of all d-choose-k blocks of the correlations,
    and it takes of the order of m samples to make those errors small at once. So the identity
    is given the weight of m samples.
    """
    if isinstance(shrinkage, str) and shrinkage == "auto":
        k = min(n_nonzero, n_features)
        needed = k * (1 + math.log(n_features / k))
        return needed / (needed + freedom)
    is_number = isinstance(shrinkage, numbers.Real) and not isinstance(shrinkage, bool)
    if not (is_number and 0 <= shrinkage <= 1):
        raise ValueError(f'shrinkage must be "auto" or a number from 0 to 1, got {shrinkage!r}.')
    return float(shrinkage)


def shrunk_gram(Z: Residuals, shrinkage: float) -> Gram | None:
    """A multiple of (1 - shrinkage) Z'Z with its diagonal raised to 1; None is the identity."""
    if shrinkage == 1:
        return None
    return Z.gram((1 / (1 - shrinkage) - Z.squares).clip(min=0))
