"""Input with no right answer gets a message that names the cause."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from ipbc_jax.estimators import SparseLDA, SparseSIR
from tests.estimators.cases import KINDS, D, K, N, case, table

each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (0.0, "Every feature of X is constant"),
        (np.nan, "X contains NaN"),
        (1e200, "overflows or underflows"),
        (1e-200, "overflows or underflows"),
    ],
)
def test_bad_values(kind, stored, factor, message):
    model, X, y = case(kind)
    with pytest.raises(ValueError, match=message):
        model.fit(stored(X * factor), y)


@pytest.mark.parametrize("kind", ["lda", "cca", "sir"])
def test_a_missing_target(kind):
    model, X, y = case(kind)
    y = y.astype(float)
    y[3] = np.nan
    with pytest.raises(ValueError, match="y contains NaN"):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("kind", "setting", "value"),
    [
        *[(kind, "n_nonzero", value) for kind in KINDS for value in (0, 0.5, None)],
        *[(kind, "n_components", value) for kind in KINDS for value in (0, D + 1)],
        *[("lda", "shrinkage", value) for value in (-0.1, 1.1, np.nan, "none", None)],
        *[("lda", "priors", p) for p in ([0.5, 0.5], [0.5] * 3, [1, 1, -1], [1, 0, 0])],
        ("lda", "n_components", 3),
        ("lda", "effort", -1),
        ("pca", "tol", -1),
        ("pca", "max_steps", -1),
        ("sir", "n_slices", 1),
        ("cca", "n_nonzero", (1, 2, 3)),
        ("cca", "n_nonzero", (1, 0)),
        ("cca", "shrinkage", ("auto", 2)),
    ],
)
def test_bad_settings_are_named(kind, setting, value):
    model, X, y = case(kind)
    with pytest.raises((ValueError, TypeError), match=setting):
        model.set_params(**{setting: value}).fit(X, y)


@each_kind
@pytest.mark.slow
def test_more_components_than_the_rank(kind):
    model, X, y = case(kind)
    model.fit(X, y)
    with pytest.raises(ValueError, match="Use n_components=1 or fewer"):
        model.fit(np.outer(X[:, 0], np.arange(1, D + 1)), y)
    with pytest.raises(NotFittedError):
        model.transform(X)


def test_by_default_lda_stops_at_the_rank_of_the_means():
    X, y = table()
    X = X - np.array([X[y == label].mean(axis=0) for label in y]) + y[:, None]
    assert SparseLDA(K).fit_transform(X, y).shape == (N, 1)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (SparseLDA(K), ["a"] * 6, "only one class"),
        (SparseLDA(K), list("abcdef"), "Every class in y has one sample"),
        (SparseLDA(K), [0, 0, 1, 1, 2, 2], "same mean"),
        (SparseSIR(K), [1.5] * 6, "y is constant"),
        (SparseSIR(K), list("abcdef"), "Every label in y has one sample"),
        (SparseSIR(K), [1, 2, 3, 4, 5, None], "y has missing"),
    ],
)
def test_targets_that_cannot_be_learnt(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.tile(table()[0][:2], (3, 1)), y)


def test_a_singular_covariance_names_shrinkage_as_the_cure():
    X, y = table()
    X[:, 1] = X[:, 0] + y
    with pytest.raises(ValueError, match=r"singular.*Raise shrinkage"):
        SparseLDA(K, shrinkage=0).fit(X, y)
    assert SparseLDA(K).fit(X, y).score(X, y) > 0.8


@each_kind
def test_an_unmet_tolerance_warns(kind):
    model, X, y = case(kind, tol=1e-300)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model.fit(X, y)


def test_a_nearly_singular_covariance_warns_with_the_remedies():
    X, y = table()
    X[:, 1] = X[:, 0] + 1e-2 * X[:, 0].std() * np.random.default_rng(1).normal(y, 0.3)
    with pytest.warns(ConvergenceWarning, match="Raise shrinkage, or pass the data as float64"):
        SparseLDA(K, shrinkage=0).fit(X.astype(np.float32), y)
    SparseLDA(K, shrinkage=0).fit(X, y)


def test_without_scikit_learn_the_import_names_the_extra():
    code = "import sys; sys.modules['sklearn'] = None; import ipbc_jax.estimators"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.stderr.splitlines()[-1].startswith("ImportError: ipbc_jax.estimators needs")
    assert "`sklearn` extra" in run.stderr
