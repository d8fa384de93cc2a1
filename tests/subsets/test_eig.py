"""Groups and shared supports, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from sklearn.datasets import load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import ipbc_jax as ipbc
from benchmarks.supports import enumerated, pencil
from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparseSIR, sparsity_path
from ipbc_jax.operators import Gram
from tests.complex.draws import definite

LABELS = np.array(list("abcabdefcbgghb"))
A, B = pencil(0, 14, 2)


def assert_is_best(A, B, k, count, labels, r, rtol=1e-8):
    labels = np.arange(len(A)) if labels is None else labels
    x = np.asarray(r.x, np.result_type(A, float)).reshape(len(A), -1)
    value = np.trace(np.linalg.solve(x.conj().T @ (x if B is None else B @ x), x.conj().T @ A @ x))
    assert r.converged
    assert r.x.shape == ((len(A), count) if count else (len(A),))
    assert len(set(labels[x.any(axis=1)])) <= k
    np.testing.assert_allclose([r.value, value], enumerated(A, B, k, labels, count or 1), rtol)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "labels"), [(3, None), (None, LABELS)], ids=["shared", "groups"])
@pytest.mark.exhaustive("float64-groups", "float32-shared")
def test_enumeration(count, labels, dtype):
    for seed in range(6):
        A, B = pencil(seed, 14, 1 + seed % 2)
        k, B = 3 + seed % 2, B + 0.1 * np.eye(14)
        r = ipbc.sparse_eig(
            A.astype(dtype), B.astype(dtype), k=k, n_components=count, groups=labels
        )
        assert r.x.dtype == dtype
        assert_is_best(A, B, k, count, labels, r, 3e3 * np.finfo(dtype).eps)


def test_several_directions_on_groups_of_any_symmetric_matrix():
    for matrix in (A, -A, A - B):
        r = ipbc.sparse_eig(matrix, k=3, n_components=2, groups=LABELS)
        assert_is_best(matrix, None, 3, 2, LABELS, r)


@pytest.mark.slow
def test_a_group_too_small_for_the_directions_is_passed_over():
    labels = [("lone", i) if i < 4 else ("set", i % 3) for i in range(14)]
    strong = A + np.diag([99.0] + [0] * 13)
    r = ipbc.sparse_eig(strong, B, k=1, n_components=2, groups=labels)
    assert r.converged
    assert np.isclose(r.value, enumerated(A[4:, 4:], B[4:, 4:], 1, np.arange(4, 14) % 3, 2))


@pytest.mark.slow
def test_hermitian():
    A, B = definite(0, 14), definite(1, 14)
    assert_is_best(A, B, 3, 2, LABELS, ipbc.sparse_eig(A, B, k=3, n_components=2, groups=LABELS))


def test_with_no_limit_they_are_the_leading_eigenvectors():
    r, (values, vectors) = ipbc.sparse_eig(A, B, n_components=2), scipy.linalg.eigh(A, B)
    assert np.isclose(r.value, values[-2:].sum())
    expected = vectors[:, :-3:-1] / np.linalg.norm(vectors[:, -2:], axis=0)[::-1]
    np.testing.assert_allclose(np.abs(r.x), np.abs(expected), atol=1e-9)


def test_duplicate_and_empty_columns_and_a_start():
    X, Y = np.random.default_rng(0).normal(size=(2, 30, 14))
    X[:, 0] *= 9
    X[:, 1:3], Y[:, 1:3] = X[:, :1] * [1, 0], Y[:, :1] * [1, 0]
    r = ipbc.sparse_eig(X.T @ X, Y.T @ Y, k=3, n_components=3)
    kept = np.r_[0, 3:14]
    assert np.isclose(r.value, enumerated(*(M[:, kept].T @ M[:, kept] for M in (X, Y)), 3, kept, 3))
    assert np.isclose(
        ipbc.sparse_eig(X.T @ X, Y.T @ Y, k=3, n_components=3, x0=r.x, effort=0).value, r.value
    )


@pytest.mark.slow
@pytest.mark.parametrize(("count", "labels"), [(2, None), (None, LABELS)], ids=["shared", "groups"])
def test_batched_derivatives_match_differences(count, labels):
    def loss(X):
        r = ipbc.sparse_eig(Gram(X[:5]), Gram(X, 0.1), k=3, n_components=count, groups=labels)
        return r.value + jnp.sum(r.x**3)

    X, change = np.random.default_rng(0).normal(size=(2, 3, 20, 14))
    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    expected = (both(X + 1e-6 * change)[0] - both(X - 1e-6 * change)[0]) / 2e-6
    np.testing.assert_allclose(np.sum(both(X)[1] * change, axis=(1, 2)), expected, rtol=1e-5)


@pytest.mark.slow
def test_planted_groups_among_many_features():
    rng = np.random.default_rng(0)
    labels, X = rng.integers(4000, size=20_000), rng.normal(size=(60, 20_000))
    planted = np.isin(labels, [7, 70, 700])
    X[:, planted] += 2 * rng.normal(size=(60, 2)) @ rng.normal(size=(2, planted.sum()))
    r = ipbc.sparse_eig(Gram(X), k=3, n_components=2, groups=labels)
    np.testing.assert_array_equal(r.x.any(axis=1), planted)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"k": 2, "n_components": 3}, "Raise k"),
        ({"k": 2, "groups": LABELS[1:]}, "a label for each of the 14"),
        ({"k": 2, "groups": [np.nan] * 14}, "missing label"),
        ({"l0": 0.1, "groups": LABELS}, "need the default search"),
        ({"k": 2, "n_components": 2, "method": ipbc.IPBC()}, "need the default search"),
        ({"k": 2, "n_components": 2, "x0": np.ones(14)}, r"shape \(14, 2\)"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        ipbc.sparse_eig(A, B, **options)


@pytest.mark.slow
def test_a_shared_panel_is_fishers_best_and_predicts_as_lda_on_it():
    X, y = load_wine(return_X_y=True)
    means = np.array([X[y == label].mean(axis=0) for label in range(3)])[y]
    between, within = np.cov(means.T), np.cov((X - means).T)
    path = sparsity_path(SparseLDA(shrinkage=0, shared_features=True), X, y, n_nonzero=[1, 4])
    assert [fitted.components_.shape[0] for fitted in path] == [1, 2]
    panel = path[1].support_
    value = scipy.linalg.eigvalsh(*(M[np.ix_(panel, panel)] for M in (between, within))).sum()
    assert np.isclose(value, enumerated(between, within, 4, np.arange(13), 2))
    expected = LinearDiscriminantAnalysis().fit(X[:, panel], y).predict(X[:, panel])
    np.testing.assert_array_equal(path[1].predict(X), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Features", "ignore:invalid value")
@pytest.mark.exhaustive
def test_a_panel_of_pixels_beats_the_best_single_ones():
    X, y = load_digits(return_X_y=True)
    ours = SparseLDA(20, shared_features=True)
    peer = make_pipeline(SelectKBest(k=20), LinearDiscriminantAnalysis())
    assert ours.fit(X, y).support_.sum() == 20
    assert cross_val_score(ours, X, y).mean() > cross_val_score(peer, X, y).mean()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SparseLDA, SparseSIR, SparsePCA, SparseCCA])
def test_every_estimator_finds_the_planted_groups(kind):
    rng, planted = np.random.default_rng(0), np.isin(LABELS, ["b", "g"])
    signal = rng.normal(size=300)
    X = rng.normal(size=(300, 14)) + signal[:, None] * planted
    y = signal > 0 if kind is SparseLDA else signal
    np.testing.assert_array_equal(kind(2, groups=LABELS).fit(X, y).support_, planted)


@pytest.mark.slow
def test_a_shared_panel_may_be_one_lone_variable():
    y, X = np.arange(300) % 3, np.random.default_rng(0).normal(size=(300, 5))
    X[:, 0] += 6 * y
    lda = SparseLDA(1, groups=[0, 1, 1, 2, 2], shared_features=True).fit(X, y)
    assert np.flatnonzero(lda.support_).tolist() == [0]
