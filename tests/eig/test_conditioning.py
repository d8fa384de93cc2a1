"""With a nearly singular B, the answer is right or its status says that it may not be."""

import functools

import jax
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax.operators import Gram
from tests.eig.references import enumerated, top_pair


def nearly_singular(seed, size, least):
    """Two columns of B nearly repeat. In turn A's differ, nearly repeat, or repeat with a ridge."""
    X, Y = np.random.default_rng(seed).normal(size=(2, 2 * size, size)) / (2 * size) ** 0.5
    if seed % 3 == 1:
        for Z in (X, Y):
            Z[:, 1] = Z[:, 0] + (4 * least) ** 0.5 * Z[:, 1]
        return X.T @ X, Y.T @ Y
    Y[:, 1], ridge = Y[:, 0], least * np.eye(size)
    if seed % 3 == 0:
        return X.T @ X, Y.T @ Y + ridge
    X[:, 1] = X[:, 0]  # the best x is their difference, which no other eigenvector hints at
    rest = top_pair(X.T @ X, Y.T @ Y, range(1, size))[0]
    return X.T @ X + 1.12 * rest * ridge, Y.T @ Y + ridge


@pytest.mark.parametrize("k", [3, 8])
@pytest.mark.exhaustive("float64")
def test_a_nearly_singular_b_is_solved_or_reported(k, dtype):
    solve, eps = jax.jit(functools.partial(ipbc.sparse_eig, k=k)), np.finfo(dtype).eps
    for seed in range(12):
        for least in (*(eps * np.array([16, 50, 150, 500])), eps**0.5):
            A, B = (M.astype(dtype) for M in nearly_singular(seed, 8, least))
            r = solve(A, B)
            if r.converged or least == eps**0.5:
                assert r.converged
                assert r.value == pytest.approx(enumerated(A, B, k), rel=0.015)
            else:
                assert r.status.name in ("STALLED", "UNBOUNDED")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_products_find_an_eigenvector_along_which_both_matrices_are_small(dtype):
    rng, size = np.random.default_rng(0), CONSTANTS.largest_exact + 1
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    ratios = np.r_[2.5, rng.uniform(1, 2, size - 2), 2.8]
    for least in (1e-3, 1e-4, 3e-6):
        b = np.r_[np.ones(size - 1), least]
        X, Y = ((np.sqrt(values)[:, None] * turn).astype(dtype) for values in (ratios * b, b))
        r = ipbc.sparse_eig(Gram(X), Gram(Y))
        assert r.status.name == ("CONVERGED" if least > 1e-5 else "STALLED")
        assert not r.converged or r.value == pytest.approx(2.8, rel=2e-3)
