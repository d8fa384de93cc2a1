"""SparseLDA and SparseSIR against enumeration, SciPy and scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from ipbc_jax.estimators import SparseLDA, SparseSIR
from ipbc_jax.estimators._sir import _slice_tops
from tests.estimators.cases import D, K, N, assert_parallel, best_ratio, ratio, scatter, table


@pytest.mark.parametrize("shrinkage", [0.0, 0.4, "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_each_direction_is_the_best_of_all_supports(seed, shrinkage):
    X, y = table(seed)
    lda = SparseLDA(K, shrinkage=shrinkage).fit(X, y)
    A, B = scatter(X, y, lda.shrinkage_)
    assert lda.components_.shape == (2, D)
    for w in lda.components_:
        assert np.count_nonzero(w) == K
        assert_allclose([ratio(w, A, B), w @ B @ w], [best_ratio(A, B), 1])
        A = A - np.outer(A @ w, A @ w) / (w @ A @ w)


@pytest.mark.parametrize("priors", [None, [0.1, 0.2, 0.7]])
def test_probabilities_are_bayes_rule_on_the_scores(priors):
    X, y = table()
    lda = SparseLDA(K, priors=priors).fit(X, y)
    scores, W = lda.transform(X), lda.components_
    covariance = W @ scatter(X, y, lda.shrinkage_)[1] @ W.T
    classes = [stats.multivariate_normal(scores[y == c].mean(axis=0), covariance) for c in range(3)]
    joint = np.transpose([c.pdf(scores) for c in classes]) * (priors or np.bincount(y))
    expected = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(lda.predict_proba(X), expected)
    assert_allclose(special.softmax(X @ lda.coef_.T + lda.intercept_, axis=1), expected)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_without_sparsity_or_shrinkage_it_is_scikit_learns_lda(n_classes):
    X, y = table()
    y = y % n_classes
    priors = np.full(n_classes, 1 / n_classes)
    ours = SparseLDA(D, shrinkage=0, priors=priors).fit(X, y)
    theirs = LinearDiscriminantAnalysis(priors=priors).fit(X, y)
    assert_parallel(ours.components_, theirs.scalings_.T)
    assert_parallel(ours.coef_, theirs.coef_)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    assert_allclose(ours.decision_function(X).ravel(), (X @ ours.coef_.T + ours.intercept_).ravel())


def test_full_shrinkage_picks_the_largest_t_statistics():
    X, y = table()
    t = stats.ttest_ind(X[y == 0], X[y != 0]).statistic
    lda = SparseLDA(K, shrinkage=1).fit(X, y == 0)
    assert set(np.flatnonzero(lda.support_)) == set(np.argsort(-np.abs(t))[:K])


def test_default_shrinkage_is_the_documented_rule():
    m = K * np.log(np.e * D / K)
    for n in (12, N):
        assert_allclose(SparseLDA(K).fit(*table(n=n)).shrinkage_, m / (m + n - 3))


def test_sir_without_sparsity_is_the_classical_eigenproblem():
    X, _ = table()
    y = X[:, 0] ** 3 + X[:, 1]
    between, _ = scatter(X, np.argsort(np.argsort(y)) // (N // 3))
    ratios, vectors = linalg.eigh(between, np.cov(X.T, bias=True))
    sir = SparseSIR(D, 2, n_slices=3, shrinkage=0).fit(X, y)
    assert_parallel(sir.components_, vectors.T[:-3:-1])
    assert_allclose(np.cov(sir.transform(X).T), np.eye(2), atol=1e-9)
    assert_allclose(sir.score(X, y), ratios[-2:].mean())


def test_sir_finds_a_planted_direction_through_any_rising_link():
    X, planted = np.random.default_rng(0).normal(size=(N, D)), np.array([0, 1, 0, 0, -1, 0, 1, 0])
    cubed, exponential = (
        SparseSIR(K, n_slices=3).fit(X, y) for y in ((X @ planted) ** 3, np.exp(X @ planted))
    )
    assert_array_equal(cubed.support_, planted != 0)
    assert_parallel(cubed.components_[0], planted, tol=0.03)
    assert_array_equal(cubed.components_, exponential.components_)


@pytest.mark.parametrize(
    ("y", "tops"),
    [
        (range(12), [3, 7, 11]),
        ([0] * 20 + [1, 2, 3, 4], [0, 2, 4]),
        ([1, 2, 3, 4] + [9] * 20, [3, 4, 9]),
        ([5, 5, 7], [5, 7]),
    ],
)
def test_slices_keep_ties_together_and_none_is_empty(y, tops):
    assert _slice_tops(np.array(y), 3).tolist() == tops
