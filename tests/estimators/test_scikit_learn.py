"""The estimators as scikit-learn's tools use them, and the choice of sparsity."""

import pickle

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from ipbc_jax import estimators
from ipbc_jax._eig import api
from ipbc_jax.estimators import SparseLDA, SparsityCV, _base, sparsity_path
from tests.estimators.cases import KINDS, D, K, N, case, table

each_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SparseLDA", "SparsePCA", "SparseCCA", "SparseSIR", "SparsityCV"])
@pytest.mark.usefixtures("quick_compiler")
@pytest.mark.filterwarnings("ignore:The least populated class")  # of its tiny tables
def test_check_estimator(name):
    arguments = (SparseLDA(), [10]) if name == "SparsityCV" else ()
    results = check_estimator(getattr(estimators, name)(*arguments), on_skip=None, on_fail=None)
    assert len(results) > 40
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}


@each_kind
def test_a_pickle_needs_no_jax_arrays(kind):
    model, X, y = case(kind)
    saved = pickle.dumps(model.fit(X, y))
    assert b"jax._src" not in saved
    assert_array_equal(pickle.loads(saved).transform(X), model.transform(X))


@pytest.mark.parametrize("kind", ["lda", "pca", "sir"])
def test_grid_search_over_a_pipeline(kind):
    model, (X, y) = case(kind)[0], table()
    grid = {f"sparse{kind}__n_nonzero": [K, D]}
    search = GridSearchCV(make_pipeline(model, LogisticRegression()), grid, error_score="raise")
    assert search.fit(X, y).best_score_ > 0.6
    used = np.count_nonzero(search.best_estimator_[0].components_, axis=1)
    assert_array_equal(used, *search.best_params_.values())


@each_kind
def test_a_path_matches_separate_fits(kind):
    model, X, y = case(kind)
    path = sparsity_path(model, X, y, n_nonzero=[K, D, D + 1])
    assert [fit.n_nonzero for fit in path] == [K, D, D + 1]
    assert not hasattr(model, "mean_")
    for fit in path:
        assert_allclose(fit.components_, clone(fit).fit(X, y).components_, atol=1e-9)


def test_each_fit_of_a_path_starts_from_the_last(monkeypatch):
    starts, solve = [], _base.sparse_eig
    monkeypatch.setattr(
        _base,
        "sparse_eig",
        lambda *a, **options: starts.append(options["x0"]) or solve(*a, **options),
    )
    path = sparsity_path(*case("pca"), n_nonzero=[K, D])
    assert starts[:2] == [None, None]
    assert_array_equal(starts[2:], path[0].components_)


@each_kind
def test_cross_validation_matches_grid_search(kind):
    model, X, y = case(kind)
    ours = SparsityCV(model, [K, D], cv=3).fit(X, y)
    theirs = GridSearchCV(model, {"n_nonzero": [K, D]}, cv=3).fit(X, y)
    assert_allclose(ours.scores_.mean(axis=1), theirs.cv_results_["mean_test_score"])
    assert ours.n_nonzero_ == theirs.best_params_["n_nonzero"]
    assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-9)
    assert hasattr(ours, "predict_proba") == (kind == "lda")


def test_cross_validation_takes_groups_and_scoring():
    model, X, y = case("lda")
    options, groups = {"cv": GroupKFold(3), "scoring": "neg_log_loss"}, np.arange(N) // 7
    search = SparsityCV(model, [K], **options).fit(X, y, groups)
    assert_allclose(search.scores_[0], cross_val_score(model, X, y, groups=groups, **options))
    assert_allclose(search.score(X, y), search.predict_log_proba(X)[np.arange(N), y].mean())


def test_a_path_refuses_what_it_cannot_follow():
    model, X, y = case("lda")
    for limits in ([], 5, [3, 0]):
        with pytest.raises(ValueError, match="n_nonzero must"):
            sparsity_path(model, X, y, n_nonzero=limits)
    with pytest.raises(TypeError, match="estimator must be"):
        SparsityCV(PCA(), [1]).fit(X)


def test_paths_folds_and_grids_share_one_program(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(api, "build_pencil", chex.assert_max_traces(api.build_pencil, n=1))
    X = np.random.default_rng(0).normal(size=(43, 555))
    y, limits = X[:, 0] > 0, [1, 17, 60]
    assert [m.support_.sum() for m in sparsity_path(SparseLDA(), X, y, n_nonzero=limits)] == limits
    assert SparsityCV(SparseLDA(), limits, cv=3).fit(X, y).best_estimator_.support_[0]
    search = GridSearchCV(SparseLDA(), {"n_nonzero": limits}, cv=3, error_score="raise").fit(X, y)
    assert search.best_estimator_.support_[0]
