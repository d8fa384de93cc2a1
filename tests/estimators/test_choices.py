"""Signs, kept features, the choice of k, and the best subsets on wider tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV

from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparsityCV
from tests.eig.references import canonical_optimum, constrained_optimum
from tests.estimators.cases import KINDS, D, K, case, ratio, scatter, table


def collinear_views(seed, size):
    """Unrelated views of 30 samples, each with a few strong factors."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(2, 30, 4)) @ rng.normal(size=(2, 4, size))
    return (factors + 0.4 * rng.normal(size=factors.shape)).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("positive", [False, True])
def test_the_canonical_pair_of_collinear_views_is_the_best_of_all(positive):
    for seed in range(4):
        X, Y = collinear_views(seed, 9 if positive else 18)
        cca = SparseCCA((2, 3), shrinkage=0, positive=positive).fit(X, Y)
        assert_allclose(cca.correlations_, canonical_optimum(X, Y, 2, 3, positive), rtol=1e-4)
        assert_allclose(cca.score(X, Y), cca.correlations_[0], rtol=1e-4)
        assert not positive or min(cca.components_.min(), cca.y_components_.min()) >= 0


def test_positive_weights_never_buy_a_negative_correlation():
    X, Y = np.random.default_rng(0).normal(size=(2, 30, 9)).astype(np.float32)
    Y[:, 0] = 0.1 * Y[:, 0] - X[:, 0]
    cca = SparseCCA(9, shrinkage=0, positive=True)
    assert cca.fit(X, Y).score(X, Y) > 0
    assert cca.y_components_[0, 0] * cca.components_[0, 0] == 0
    with pytest.raises(ValueError, match="no positive correlation"):
        cca.fit(X[:, :1], Y[:, 0])


def test_a_feature_that_only_cancels_noise_is_found():
    for seed in range(4):
        rng, y = np.random.default_rng(seed), np.arange(60) % 2
        X = rng.normal(size=(60, 300)).astype(np.float32)
        X[:, :20] += y[:, None]
        X[:, 299] = X[:, 19] - y + 0.2 * X[:, 299]
        assert np.flatnonzero(SparseLDA(2, shrinkage=0).fit(X, y).support_).tolist() == [19, 299]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_direction_holds_the_features_that_are_named(kind):
    model, X, y = case(kind, always_select=["g", 1])
    model.fit(pd.DataFrame(X, columns=[*"abcdefgh"]), y)
    assert model.components_[:, [1, 6]].all()
    assert {"b", "g"} <= set(model.selected_features_)
    assert_array_equal(np.count_nonzero(model.components_, axis=1), K)
    with pytest.raises(ValueError, match="always_select has 'g', but the columns have no names"):
        model.fit(X, y)
    with pytest.raises(ValueError, match=r"always_select holds 4 variables.*n_nonzero=3"):
        model.set_params(always_select=[0, 1, 2, 3]).fit(X, y)


def test_the_other_features_are_the_best_beside_those_kept():
    X, y = table()
    x = SparseLDA(K, 1, shrinkage=0, always_select=[5]).fit(X, y).components_[0]
    assert_allclose(ratio(x, *scatter(X, y)), constrained_optimum(*scatter(X, y), K, False, [5]))


@pytest.mark.parametrize("pair", [(None, ["y4"]), (None, 4), ([0], "y4")])
def test_the_second_view_keeps_its_own_features(pair):
    cca, X, Y = case("cca", always_select=pair)
    cca.fit(X, pd.DataFrame(Y).add_prefix("y"))
    assert cca.y_components_[:, 4].all()
    assert_array_equal(np.count_nonzero(cca.y_components_, axis=1), K)


def test_non_negative_components():
    X, _ = table()
    pca = SparsePCA(K, 2, positive=True).fit(sparse.csr_array(X))
    assert pca.components_.min() == 0
    assert_allclose(pca.explained_variance_[0], constrained_optimum(np.cov(X.T), None, K, True))


@pytest.mark.parametrize("option", [{"positive": True}, {"always_select": [0]}])
def test_orthogonal_components_refuse_both(option):
    with pytest.raises(ValueError, match=f"orthogonal components cannot have {next(iter(option))}"):
        SparsePCA(K, 2, orthogonal=True, **option).fit(table()[0])


def test_inverse_transform_projects_on_the_components():
    pca, X, _ = case("pca", n_nonzero=D - 2)
    scores = pca.fit_transform(X)
    weights = np.linalg.lstsq(pca.components_.T, (X - pca.mean_).T)[0]
    assert_allclose(pca.inverse_transform(scores), pca.mean_ + weights.T @ pca.components_)
    assert pca.inverse_transform(scores.astype(np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match="X has 8 columns, but there are 2 components"):
        pca.inverse_transform(X)


def test_a_search_passes_on_inverse_transform():
    _, X, _ = case("pca")
    search = SparsityCV(SparsePCA(), [K], cv=2).fit(X)
    scores = search.transform(X)
    assert_allclose(search.transform(search.inverse_transform(scores)), scores, atol=1e-4)
    assert not hasattr(SparsityCV(SparseLDA(), [K]), "inverse_transform")


def test_kept_features_are_named_when_they_leave_no_correlation():
    X, Y = collinear_views(0, 9)
    X[:, 0] = 1
    with pytest.raises(ValueError, match="always_select leaves room for"):
        SparseCCA(1, always_select=[0]).fit(X, Y)


def test_the_results_are_those_of_a_grid_search():
    model, X, y = case("lda")
    ours = SparsityCV(model, [1, K, D], cv=3).fit(X, y)
    theirs = GridSearchCV(model, {"n_nonzero": [1, K, D]}, cv=3).fit(X, y)
    assert list(ours.cv_results_) == list(theirs.cv_results_)
    tables = (
        pd.DataFrame(each.cv_results_).filter(regex="param|_score$") for each in (ours, theirs)
    )
    pd.testing.assert_frame_equal(*tables)
    assert (ours.best_index_, ours.best_params_) == (theirs.best_index_, theirs.best_params_)


@pytest.mark.parametrize(("one_se", "chosen"), [(False, 4), (True, 2)])
def test_one_se_takes_the_sparsest_that_is_close_in_any_order(one_se, chosen):
    # The best has a mean of 0.8 and a standard error of 0.1.
    folds = {4: [0.7, 0.9], 3: [0.79, 0.79], 1: [0.4, 0.98], 2: [0.71, 0.71]}
    search = SparsityCV(SparseLDA(), list(folds), cv=2, one_se=one_se)
    search.set_params(scoring=lambda model, X, y: folds[model.n_nonzero].pop()).fit(*table())
    assert search.n_nonzero_ == search.best_estimator_.n_nonzero == chosen
