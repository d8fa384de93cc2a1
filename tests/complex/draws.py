"""Seeded complex data."""

import numpy as np


def normal(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def definite(seed, size, rank=None):
    X = normal(seed, rank or 2 * size, size)
    return X.conj().T @ X / len(X)


def in_precision(dtype, array):
    return array.astype(np.result_type(dtype, np.complex64))
