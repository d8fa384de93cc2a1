"""Wide and sparse tables, and what is compiled for them."""

import tracemalloc

import jax
import numpy as np
import pytest
from scipy import sparse

from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA, SparsityCV, _base
from tests.estimators.cases import KINDS, D, K, case

PLANTED = [7, 1234, 199_999]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_folds_of_similar_size_share_a_compilation(kind, compilations):
    model, X, y = case(kind)
    model.fit(X, y)
    compilations.clear()
    for n in (47, 48, 49):
        model.fit(X[:n], y if y is None else y[:n])
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_every_fold_hands_the_solver_the_shapes_of_the_whole_table(kind, stored, monkeypatch):
    model, X, y = case(kind, n=150, n_components=1)
    X = (X - np.linspace(-1, 4, D)).clip(min=0)  # from mostly zero to nearly full
    shapes, solve = set(), _base.sparse_eig

    def spy(*matrices, **options):
        leaves, structure = jax.tree.flatten(matrices)
        shapes.add((structure, *map(np.shape, leaves)))
        return solve(*matrices, **options)

    monkeypatch.setattr(_base, "sparse_eig", spy)
    model.fit(stored(X), y)
    whole = set(shapes)
    folds = [(np.arange(start, 150), np.arange(start)) for start in (10, 50, 110)]
    SparsityCV(model, [K], cv=folds).fit(stored(X), y)
    assert shapes == whole != set()


@pytest.mark.slow
def test_far_more_features_than_samples():
    """A 200,000 x 200,000 matrix would take 320 GB."""
    X, y = np.random.default_rng(0).normal(size=(40, 200_000)), np.arange(40) % 2
    X[:, PLANTED] += 5 * y[:, None]
    assert np.flatnonzero(SparseLDA(K).fit(X, y).support_).tolist() == PLANTED


@pytest.mark.slow
@pytest.mark.parametrize("model", [SparseLDA(K), SparsePCA(K), SparseCCA(K)], ids=str)
@pytest.mark.exhaustive("PCA")
def test_sparse_input_stays_sparse(model, compilations):
    """Dense, this table would take 32 GB."""
    rng, shape = np.random.default_rng(0), (20_000, 200_000)
    X, y = sparse.random_array(shape, density=2e-5, rng=rng), np.arange(shape[0]) % 2
    rows, columns = np.repeat(np.flatnonzero(y), K), np.tile(PLANTED, shape[0] // 2)
    X = X + sparse.coo_array((rng.uniform(1, 2, len(rows)), (rows, columns)), shape)
    tracemalloc.start()
    try:
        scores = model.fit_transform(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2e8
    assert np.flatnonzero(model.support_).tolist() == PLANTED
    assert abs(np.corrcoef(scores[:, 0], y)[0, 1]) > 0.95
    assert compilations
    compilations.clear()
    model.fit(X[:-5], y[:-5])
    assert not compilations
