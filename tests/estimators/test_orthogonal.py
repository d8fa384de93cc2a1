"""Orthogonal sparse components, against enumeration, ordinary PCA and published shares."""

import itertools
import pickle
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, sparse
from sklearn.base import clone
from sklearn.decomposition import PCA

from ipbc_jax.estimators import SparsePCA, SparsityCV, sparsity_path
from tests.estimators.cases import D, K, N, assert_parallel, supports, table

X = table()[0]


def model(k=K, count=3, effort=0.125):
    """With few restarts, for tests that are not about the quality of the search."""
    return SparsePCA(k, count, orthogonal=True, effort=effort)


def total(fit, data=X):
    """tr(U'CU), once U is seen to be feasible."""
    U = fit.components_.astype(float)
    tol = 1e-12 if fit.components_.dtype == np.float64 else 3e-7
    assert_allclose(U @ U.T, np.eye(fit.n_components), atol=tol, rtol=0)
    assert np.count_nonzero(U, axis=1).max() <= fit.n_nonzero
    return np.var(data @ U.T, axis=0, ddof=1).sum()


def best_pair(C):
    """The optimum for two components of three features, over all supports and a grid for one."""
    up, around = np.meshgrid(np.linspace(0, np.pi / 2, 31), np.linspace(0, 2 * np.pi, 121))
    u = np.stack([np.sin(up) * np.cos(around), np.sin(up) * np.sin(around), np.cos(up)], axis=-1)
    u, best = u.reshape(-1, 3), 0.0
    for first, second in itertools.combinations_with_replacement(supports(len(C)), 2):
        normals = (u @ np.equal.outer(first, second)).round(12)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)
        P = np.eye(3) - normals[:, :, None] * normals[:, None, :]
        others = np.linalg.eigvalsh(P @ C[np.ix_(second, second)] @ P)[:, -1]
        best = max(best, np.max(np.sum(u @ C[np.ix_(first, first)] * u, axis=1) + others))
    return best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_two_components_match_enumeration(seed):
    data = table(seed)[0]
    data[:, 5:] = 1.0  # leaves few supports, in a shape that is compiled already
    reference = best_pair(np.cov(data[:, :5].T))
    assert reference * (1 - 1e-9) <= total(model(3, 2, 1.0).fit(data), data) <= reference * 1.002


def test_no_feasible_direction_gains_on_the_supports():
    U = model(5).fit(X).components_
    normals = []
    for i, j in itertools.combinations_with_replacement(range(len(U)), 2):
        normals.append(np.zeros_like(U))
        normals[-1][[i, j]] = U[[j, i]]
    tangents = linalg.null_space(np.array(normals)[:, U != 0])
    assert np.abs((U @ np.cov(X.T))[U != 0] @ tangents).max() < 1e-5


def test_order_signs_and_explained_variance():
    fit = model().fit(X)
    U, covariance = fit.components_, np.cov(fit.transform(X).T)
    assert (np.diff(np.diag(covariance)) < 0).all()
    assert_array_equal(U.max(axis=1), np.abs(U).max(axis=1))
    assert_allclose(fit.explained_variance_, np.diag(np.linalg.cholesky(covariance)) ** 2)
    assert_allclose(fit.explained_variance_ratio_.sum(), fit.score(X))
    assert_array_equal(clone(fit).fit(X).components_, U)


def test_one_feature_each_takes_the_largest_variances():
    assert_array_equal(model(1).fit(X).components_, np.eye(D)[np.argsort(-X.var(axis=0))[:3]])


@pytest.mark.parametrize("k", [D, D + 5])
def test_no_limit_gives_ordinary_pca(k):
    ours, theirs = model(k).fit(X), PCA(3).fit(X)
    assert_parallel(ours.components_, theirs.components_)
    assert_allclose(ours.explained_variance_, theirs.explained_variance_)


def test_one_component_is_the_default():
    assert_array_equal(model(K, 1).fit(X).components_, SparsePCA(K).fit(X).components_)


def test_weights_repeat_rows():
    counts = np.arange(N) % 3
    weighted, repeated = model().fit(X, sample_weight=counts), model().fit(X.repeat(counts, axis=0))
    assert_allclose(weighted.components_, repeated.components_, atol=1e-6)
    assert_allclose(weighted.explained_variance_, repeated.explained_variance_, rtol=1e-6)


@pytest.mark.slow
def test_float32():
    fit = model().fit(X.astype(np.float32))
    assert fit.components_.dtype == np.float32
    assert_allclose(total(fit), total(model().fit(X)), rtol=1e-5)


def test_constant_and_duplicate_features():
    data = np.where(np.arange(D) < 3, X, 1.0)
    fit = model(2).fit(data)
    assert_allclose(total(fit, data), data.var(axis=0, ddof=1).sum())
    assert not fit.support_[3:].any()
    data = X[:, [0, 0, 0, 1, 1, 1, 2, 2]]
    assert total(model().fit(data), data) >= data.var(axis=0, ddof=1).sum() * 0.9


def test_faint_components_are_optimised_beside_a_huge_one():
    data = X * np.r_[1e9, np.ones(D - 1)]
    left = X[:, 1:] - X[:, :1] * np.polyfit(X[:, 0], X[:, 1:], 1)[0]
    singles = np.sort(left.var(axis=0, ddof=1))[-2:].sum()
    assert model().fit(data).explained_variance_[1:].sum() > 1.2 * singles


def test_a_path_never_loses_variance_as_the_limit_rises():
    values = [total(fit) for fit in sparsity_path(model(), X, n_nonzero=[1, 2, 4, D, 2])]
    assert (np.diff(values[:-1]) > 0).all()
    search = SparsityCV(model(count=2, effort=0), [1, K], cv=2).fit(X)
    assert search.n_nonzero_ == K
    total(search.best_estimator_)


@pytest.mark.slow
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.exhaustive("asarray")
def test_wide_tables_form_no_covariance(stored, compilations):
    """Two planted components share two features. A d x d matrix would take 200 MB."""
    rng, planted = np.random.default_rng(0), np.zeros((2, 5000))
    planted[0, [1, 2, 70, 4000]], planted[1, [1, 2, 9, 300]] = [1, 1, 1, 1], [1, -1, 1, 1]
    scores = np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 2))]))[0][:, 1:]
    data = scores * [60, 40] @ planted + (rng.random((40, 5000)) < 0.01)
    fit = model(4, 2, effort=0).fit(stored(data))
    assert_parallel(fit.components_, planted, tol=1e-3)
    assert total(fit, data) >= np.var(data @ planted.T / 2, axis=0, ddof=1).sum()
    compilations.clear()
    tracemalloc.start()
    try:
        total(model(3, 2, effort=0).fit(stored(data)), data)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
    assert not compilations


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_both_forms_of_the_penalised_matrix(stored):
    data = np.where(np.arange(D) == 2, 0.0, X.clip(min=2) - 2)
    Z, rng = SparsePCA()._prepare(stored(data), None, None).Z, np.random.default_rng(0)
    rows = rng.normal(size=(4, D)) * data.any(axis=0)
    off, directions = linalg.orth(rows[:2].T).T, rows[2:]
    C, P = np.cov(data.T), np.eye(D) - off.T @ off
    expected = P @ C @ P / C.max() - directions.T @ directions
    dense, A = Z.condensed().penalised_gram(off, directions), Z.penalised_gram(off, directions)
    A = jax.device_put(A)
    assert_allclose(dense, expected / np.abs(expected).max(), atol=1e-12)
    whole, some, values = np.array(A @ np.eye(D)), np.array([5, 0, 3], np.int32), np.arange(3.0)
    assert_allclose(whole / np.abs(whole).max(), dense, atol=1e-12)
    assert_allclose(A._diagonal(float), np.diag(whole), atol=1e-12)
    assert_allclose(A._rows(some, float), whole[some], atol=1e-12)
    assert_allclose(A._block(some, float), whole[np.ix_(some, some)], atol=1e-12)
    assert_allclose(A._times_sparse(some, values), whole[:, some] @ values, atol=1e-12)


@pytest.mark.parametrize("value", ["yes", 1, None])
def test_orthogonal_must_be_a_boolean(value):
    with pytest.raises(ValueError, match="orthogonal must be True or False"):
        SparsePCA(orthogonal=value).fit(X)


def test_more_components_than_the_rank_are_refused():
    with pytest.raises(ValueError, match="Use n_components=2 or fewer"):
        model().fit(X[:, [0, 1] * 4])


def test_a_pickle_without_the_attribute():
    old = SparsePCA(K, 3).fit(X)
    del old.orthogonal
    loaded = pickle.loads(pickle.dumps(old))
    assert repr(loaded) == "SparsePCA(n_components=3, n_nonzero=3)"
    assert_array_equal(clone(loaded).fit(X).components_, loaded.fit(X).components_)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key", "count", "k", "published"),
    [("pitprops", "matrix_mspca", 6, 4, 0.791), ("snp500", "matrix", 4, 10, 0.065967)],
)
def test_published_shares(data_dir, name, key, count, k, published):
    C = np.load(data_dir / f"mspca_{name}.npz")[key]
    root = np.linalg.cholesky(C).T * np.sqrt(len(C) - 0.5)
    data = np.vstack([root, -root])
    assert total(model(k, count).fit(data), data) / np.trace(C) >= published
