"""The best two features for a discriminant, by trying every partner of the strongest ones.

A feature that only cancels another's noise has no merit alone, so swaps seldom come upon it.
"""

import math

import numpy as np

from ipbc_jax._eig.table import Table

_ORIGINS = 32  # features whose partners are tried, at an effort of 1


def best_two(between: np.ndarray, within: Table, shrinkage: float, effort: float) -> np.ndarray:
    """An x for the pencil of between'between and the shrunk correlations of `within`."""
    own = np.sum(between**2, axis=0)
    origins = np.argsort(-own, kind="stable")[: math.ceil(_ORIGINS * max(effort, 1))]
    best, x = -np.inf, np.zeros(len(own))
    for some in np.split(origins, range(_ORIGINS, len(origins), _ORIGINS)):
        a, c = own[some, None], between[:, some].T @ between
        r = (1 - shrinkage) * within.back(within.columns(some))
        r[np.arange(len(some)), some] = 1.0
        # The top eigenvalue of each 2 x 2 pencil, once the partner is made uncorrelated.
        unexplained, coupling = 1 - r * r, c - a * r
        unexplained[unexplained < within.rounding] = np.inf
        half_gap = ((own - r * (c + coupling)) / unexplained - a) / 2
        gain = half_gap + np.sqrt(half_gap**2 + coupling**2 / unexplained)
        i, j = np.unravel_index(np.argmax(a + gain), gain.shape)
        if a[i, 0] + gain[i, j] > best:
            best, x[:] = a[i, 0] + gain[i, j], 0.0
            x[j], x[some[i]] = gain[i, j], (coupling[i, j] - gain[i, j] * r[i, j]) or 1.0
    return x
