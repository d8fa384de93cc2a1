"""Simulated markets."""

import numpy as np


def returns(assets: int, samples: int) -> np.ndarray:
    """Daily, from three factors, with heavy tails."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0.6, 0.4, (3, assets)) * np.array([[1.0], [0.3], [0.3]])
    own = rng.standard_t(5, (samples, assets)) * rng.uniform(0.008, 0.025, assets)
    return 0.01 * rng.standard_t(5, (samples, 3)) @ loadings + own + rng.uniform(0, 1e-3, assets)


def sectors(count: int, assets: int) -> np.ndarray:
    """A row for each sector, which marks its assets."""
    return np.arange(count)[:, None] == np.arange(assets) % count
