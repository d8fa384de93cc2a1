"""Small data sets of one shape, and references written with dense matrices."""

import itertools

import numpy as np
from scipy import linalg

from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparseSIR

N, D, K = 60, 8, 3
KINDS = ["lda", "pca", "cca", "sir"]


def table(seed=0, n=N):
    """Correlated features, and three classes of unequal size."""
    rng = np.random.default_rng(seed)
    y = rng.permutation(np.resize([0, 1, 2, 0, 1, 0], n))
    mixing = np.eye(D) + 0.3 * rng.normal(size=(D, D))
    return rng.normal(size=(n, D)) @ mixing + rng.normal(size=(3, D))[y] + 2, y


def case(kind, seed=0, n=N, **settings):
    """An estimator with two components of K features, and its X and y."""
    X, y = table(seed, n)
    settings = {"n_nonzero": K, "n_components": 2} | settings
    noise = np.random.default_rng(seed + 1000).normal(size=X.shape)
    if kind == "cca":
        return SparseCCA(**settings), X, X[:, ::-1] + 2 * noise
    if kind == "sir":
        return SparseSIR(n_slices=3, **settings), X, np.exp(y + 0.5 * noise[:, 0])
    return (SparseLDA(**settings), X, y) if kind == "lda" else (SparsePCA(**settings), X, None)


def scatter(X, y, shrinkage=0.0):
    """The covariance between the classes, and the shrunk one within them."""
    fitted = np.array([X[y == label].mean(axis=0) for label in y])
    within = (X - fitted).T @ (X - fitted) / (len(y) - len(set(y)))
    return np.cov(fitted.T, bias=True), shrunk(within, shrinkage)


def shrunk(covariance, shrinkage):
    return (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))


def supports(size, k=K):
    return [list(support) for support in itertools.combinations(range(size), k)]


def best_ratio(A, B, k=K):
    """max x'Ax / x'Bx, by trying every support."""
    blocks = [np.ix_(support, support) for support in supports(len(A), k)]
    return max(linalg.eigvalsh(A[block], B[block])[-1] for block in blocks)


def ratio(x, A, B):
    return (x @ A @ x) / (x @ B @ x)


def assert_parallel(rows, others, tol=1e-9):
    cosines = np.sum(rows * others, -1) / linalg.norm(rows, axis=-1) / linalg.norm(others, axis=-1)
    np.testing.assert_allclose(np.abs(cosines), 1, atol=tol, rtol=0)
