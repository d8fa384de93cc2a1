"""SparsePCA and SparseCCA against enumeration and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.decomposition import PCA

from tests.estimators.cases import D, K, assert_parallel, best_ratio, case, shrunk, supports


@pytest.mark.parametrize("seed", range(3))
def test_each_principal_component_adds_the_most_variance(seed):
    pca, X, _ = case("pca", seed)
    A = np.cov(X.T)
    for w, variance in zip(pca.fit(X).components_, pca.explained_variance_, strict=True):
        assert np.count_nonzero(w) == K
        assert_allclose([w @ A @ w, variance], best_ratio(A, np.eye(D)))
        A = A - np.outer(A @ w, A @ w) / (w @ A @ w)


def test_explained_variance_counts_nothing_twice():
    pca, X, _ = case("pca")
    covariance = np.cov(pca.fit_transform(X).T)
    assert pca.explained_variance_.sum() < 0.999 * np.trace(covariance)
    assert_allclose(pca.explained_variance_, np.diag(linalg.cholesky(covariance)) ** 2)
    assert_allclose(pca.explained_variance_ratio_ * np.trace(np.cov(X.T)), pca.explained_variance_)
    assert_allclose(pca.score(X), pca.explained_variance_ratio_.sum())


def test_without_sparsity_it_is_scikit_learns_pca():
    pca, X, _ = case("pca", n_nonzero=100, n_components=D)
    theirs = PCA().fit(X)
    assert_allclose(pca.fit_transform(X), theirs.transform(X), atol=1e-8)
    assert_allclose(pca.explained_variance_ratio_, theirs.explained_variance_ratio_)


def test_without_sparsity_or_shrinkage_it_is_classical_cca():
    cca, X, Y = case("cca", n_nonzero=D, n_components=4, shrinkage=0)
    angles = linalg.subspace_angles(X - X.mean(axis=0), Y - Y.mean(axis=0))
    expected = np.cos(angles[::-1][:4])
    assert_allclose(cca.fit(X, Y).correlations_, expected)
    blocks = [[np.eye(4), np.diag(expected)], [np.diag(expected), np.eye(4)]]
    assert_allclose(np.cov(np.hstack(cca.transform(X, Y)).T), np.block(blocks), atol=1e-8)
    assert_allclose(cca.score(X, Y), expected.mean())


def _share_of_the_best_pair(seed):
    cca, X, Y = case("cca", seed, n_components=1, shrinkage=(0.1, 0.5))
    C = np.cov(X.T, Y.T)
    Bx, By, cross = shrunk(C[:D, :D], 0.1), shrunk(C[D:, D:], 0.5), C[:D, D:]

    def whiteners(B):
        picks = np.eye(D)[supports(D)]
        return np.linalg.solve(np.linalg.cholesky(picks @ B @ picks.mT), picks)

    best = np.linalg.norm(whiteners(Bx)[:, None] @ cross @ whiteners(By).mT, 2, axis=(2, 3)).max()
    u, v = cca.fit(X, Y).components_[0], cca.y_components_[0]
    assert np.count_nonzero(u) == np.count_nonzero(v) == K
    return u @ cross @ v / np.sqrt((u @ Bx @ u) * (v @ By @ v)) / best


@pytest.mark.slow
def test_the_canonical_pair_is_usually_the_best_of_all_pairs_of_supports():
    shares = np.array([_share_of_the_best_pair(seed) for seed in range(20)])
    assert np.mean(np.abs(shares - 1) < 1e-9) >= 0.9
    assert shares.min() > 0.95


@pytest.mark.slow
def test_each_view_has_its_own_limit_and_later_pairs_find_new_signal():
    cca, X, Y = case("cca", n_nonzero=(K, 1))
    X, Y = np.random.default_rng(0).normal(size=(2, *X.shape))
    Y[:, 6] = X[:, 0] + X[:, 2] - X[:, 4] + 0.1 * Y[:, 6]
    Y[:, 1] = X[:, 1] - X[:, 3] + X[:, 5] + 0.8 * Y[:, 1]
    cca.fit(X, Y)
    assert [np.flatnonzero(u).tolist() for u in cca.components_] == [[0, 2, 4], [1, 3, 5]]
    assert [np.flatnonzero(v).tolist() for v in cca.y_components_] == [[6], [1]]


def test_cca_with_one_target_is_least_squares():
    cca, X, Y = case("cca", n_nonzero=D, n_components=1, shrinkage=0)
    slopes = linalg.lstsq(X - X.mean(axis=0), Y[:, 0])[0]
    assert_parallel(cca.fit(X, Y[:, 0]).components_[0], slopes)
