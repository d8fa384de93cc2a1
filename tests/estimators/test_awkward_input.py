"""Tables that have broken similar tools: each gets the right answer."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.estimators import SparseLDA, SparseSIR
from tests.estimators.cases import KINDS, D, K, N, best_ratio, case, ratio, scatter, table

each_kind = pytest.mark.parametrize("kind", KINDS)
each_format = pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])


def counts(X):
    """Whole numbers, most of them zero in some columns and none in others."""
    return np.round(2 * X - np.linspace(-8, 5, D)).clip(min=0).astype(int)


@each_kind
@pytest.mark.parametrize("level", [0.1, -7e12])
@pytest.mark.slow
def test_a_constant_column_is_ignored(kind, level):
    model, X, y = case(kind)
    X[:, 2] = 0
    expected = clone(model).fit(X, y).components_
    X[:, 2] = level
    X[::2, 2] = np.nextafter(level, 1)
    assert not model.fit(X, y).support_[2]
    assert_allclose(model.components_, expected, atol=1e-9)


@each_kind
def test_fewer_varying_columns_than_nonzeros(kind):
    model, X, y = case(kind)
    X[:, 2:] = 0.3
    assert model.fit(X, y).selected_features_.tolist() == ["x0", "x1"]


@pytest.mark.parametrize("shrinkage", [0, "auto"])
@pytest.mark.parametrize("fault", ["duplicate", "constant sum"])
def test_dependent_columns_leave_the_best_discriminant(fault, shrinkage):
    X, y = table()
    X[:, 0] += 3 * y
    X[:, 1] = X[:, 0] if fault == "duplicate" else 100 - X[:, 0] - X[:, 2]
    lda = SparseLDA(K, shrinkage=shrinkage).fit(X, y)
    A, B = scatter(X, y, lda.shrinkage_)
    assert_allclose(ratio(lda.components_[0], A, B), best_ratio(A, B + 1e-8 * np.eye(D)), 1e-6)


@pytest.mark.parametrize("kind", ["lda", "cca", "sir"])
@pytest.mark.parametrize("fault", ["duplicate", "constant sum"])
def test_a_dependent_column_adds_nothing_to_a_full_fit(kind, fault):
    model, X, y = case(kind, n_nonzero=D, shrinkage=0)
    X[:, 0] = 0
    expected = clone(model).fit_transform(X, y)
    X[:, 0] = X[:, 1] if fault == "duplicate" else 100 - X.sum(axis=1)
    assert_allclose(np.abs(model.fit_transform(X, y)), np.abs(expected), atol=1e-6)


def test_duplicates_share_a_principal_component():
    pca, X, _ = case("pca")
    X[:, :K] = 10 * X[:, :1]
    assert_allclose(pca.fit(X).components_[0], (np.arange(D) < K) / K**0.5, atol=1e-9)


@pytest.mark.parametrize("kind", ["lda", "cca", "sir"])
def test_units_and_offsets_do_not_matter(kind):
    model, X, y = case(kind)
    expected = clone(model).fit_transform(X, y)
    assert_allclose(model.fit_transform((X + 1e5) * np.logspace(-9, 9, D), y), expected, atol=1e-8)


@each_format
def test_pca_sees_past_a_feature_1e9_times_larger(stored):
    pca, X, _ = case("pca")
    X = counts(X).astype(float)
    C = np.cov(X.T)
    partial = (C - np.outer(C[-1], C[-1]) / C[-1, -1])[:-1, :-1]
    X[:, -1] *= 1e9
    expected = [1e18 * C[-1, -1], best_ratio(partial, np.eye(D - 1))]
    assert_allclose(pca.fit(stored(X)).explained_variance_, expected)


@pytest.mark.slow
@each_kind
def test_integers_frames_and_sparse_matrices_match_floats(kind):
    model, X, y = case(kind)
    X = counts(X)
    expected = clone(model).fit_transform(X.astype(float), y)
    read_only = np.asfortranarray(X, float)
    read_only.flags.writeable = False
    for given in (X, X.tolist(), read_only, pd.DataFrame(X), sparse.csc_matrix(X)):
        assert_allclose(model.fit_transform(given, y), expected, atol=1e-9)


def test_features_are_selected_by_name():
    cca, X, Y = case("cca")
    X, Y = pd.DataFrame(X, columns=list("abcdefgh")), pd.DataFrame(Y, columns=list("stuvwxyz"))
    cca.set_output(transform="pandas").fit(X, Y)
    assert_array_equal(cca.selected_features_, X.columns[cca.components_.any(axis=0)])
    assert_array_equal(cca.y_selected_features_, Y.columns[cca.y_components_.any(axis=0)])
    assert cca.transform(X).columns.tolist() == ["sparsecca0", "sparsecca1"]
    with pytest.raises(ValueError, match="y's feature names differ"):
        cca.score(X, Y.iloc[:, ::-1])


def test_string_labels():
    X, y = table()
    names = np.array(["yew", "ash", "oak"])
    predicted = SparseLDA(K).fit(X, pd.Series(names[y])).predict(X)
    assert_array_equal(predicted, names[SparseLDA(K).fit(X, y).predict(X)])
    sir = SparseSIR(K).fit(X, names[y])
    assert_allclose(sir.score(X, names[y]), SparseSIR(K).fit(X, y).score(X, y))
    with pytest.raises(ValueError, match="labels that fit did not see"):
        sir.score(X, ["elm"] * N)


def test_a_class_with_one_sample():
    X, y = table()
    y = y % 2
    y[0], X[0] = 2, X[0] + 10
    lda = SparseLDA(K).fit(X, y)
    A, B = scatter(X, y, lda.shrinkage_)
    assert_allclose(ratio(lda.components_[0], A, B), best_ratio(A, B))
    assert_array_equal(lda.predict(X) == 2, y == 2)


@each_format
def test_no_variance_within_classes(stored):
    X, y = table()
    X = np.array([X[y == label][0] for label in y])
    assert_allclose(SparseLDA(K).fit(stored(X), y).predict_proba(X), np.eye(3)[y], atol=1e-12)


def test_a_feature_that_splits_off_one_class_does_not_hide_the_others():
    X, y = table()
    X[:, 0], X[:, 1] = 0.1 * (y == 0), X[:, 1] + 20 * y
    lda = SparseLDA(K).fit(X, y)
    assert lda.support_[:2].all()
    assert lda.score(X, y) == 1


@each_kind
def test_signs_do_not_depend_on_the_run_or_the_order_of_samples(kind):
    model, X, y = case(kind)
    first = clone(model).fit(X, y).components_
    assert_array_equal(model.fit(X, y).components_, first)
    assert_allclose(model.fit(-X[::-1], y if y is None else y[::-1]).components_, first, atol=1e-9)


@pytest.mark.slow
@each_kind
def test_precision_follows_the_data_and_not_jax(kind):
    model, X, y = case(kind)
    expected = clone(model).fit_transform(X, y)
    with enable_x64(False):
        assert_array_equal(model.fit_transform(X, y), expected)
        single = model.fit_transform(np.float32(X), np.float32(y) if kind == "cca" else y)
        assert not jax.config.jax_enable_x64
    assert single.dtype == model.components_.dtype == np.float32
    assert_allclose(single, expected, atol=1e-4)
