"""Float32 data, and float64 data on a device that has no float64."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from ipbc_jax._jax.backend import has_float64
from ipbc_jax._jax.versions import is_x64
from ipbc_jax.estimators import SparseLDA, _base
from tests.estimators.cases import KINDS, D, K, N, case, table

each_kind = pytest.mark.parametrize("kind", KINDS)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, N)


@pytest.fixture
def only_float32(monkeypatch):
    """Call it, and from then on a solve or a transfer fails if it could hold a float64."""
    calls = []

    def watched(function):
        def call(*args, **options):
            leaves = jax.tree.leaves((args, options))
            assert not is_x64()  # so no operation is in float64
            assert not [
                a for a in leaves if isinstance(a, np.ndarray | jax.Array) and a.dtype == float
            ]
            calls.append(function)
            return function(*args, **options)

        return call

    def start(backend):
        monkeypatch.setattr(jax, "default_backend", lambda: backend)
        monkeypatch.setattr(jax, "device_put", watched(jax.device_put))
        monkeypatch.setattr(_base, "sparse_eig", watched(_base.sparse_eig))

    yield start
    assert len(set(calls)) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "stored"), [*((kind, np.asarray) for kind in KINDS), ("pca", sparse.csr_array)]
)
@pytest.mark.parametrize(("backend", "precision"), [("tpu", np.float64), ("cpu", np.float32)])
@pytest.mark.exhaustive("cpu-float32-cca", "cpu-float32-pca", "tpu-float64-cca")
def test_no_float64_reaches_the_device(kind, stored, backend, precision, only_float32):
    model, X, y = case(kind)
    expected = clone(model).fit(X, y, WEIGHTS)
    only_float32(backend)
    X, y = X.astype(precision), y.astype(precision) if kind == "cca" else y
    scores = model.fit_transform(stored(X), y, sample_weight=WEIGHTS)
    assert scores.dtype == model.components_.dtype == precision
    assert_array_equal(model.support_, expected.support_)
    assert_allclose(scores, expected.transform(X), atol=1e-4)


@each_kind
@pytest.mark.exhaustive("cca")
@pytest.mark.slow
def test_data_that_float32_cannot_hold_are_scaled_first(kind, only_float32):
    model, X, y = case(kind)
    expected = clone(model).fit(X, y).components_
    only_float32("tpu")
    assert_allclose(
        model.fit((X + 1e9) * 1e100, y).components_ * (1 if kind == "pca" else 1e100),
        expected,
        atol=1e-4,
    )


@pytest.mark.slow
@each_kind
def test_rounding_is_not_taken_for_a_component(kind, only_float32):
    model, X, y = case(kind)
    only_float32("tpu")
    with pytest.raises(ValueError, match="Use n_components=1 or fewer"):
        model.fit(np.outer(X[:, 0], np.arange(1, D + 1)), y)


def test_a_perfect_feature_does_not_hide_the_others_from_float32(only_float32):
    X, y = table()
    X[:, 0], X[:, 1] = 0.1 * (y == 0), X[:, 1] + 20 * y
    only_float32("tpu")
    lda = SparseLDA(K).fit(X, y)
    assert lda.support_[:2].all()
    assert lda.score(X, y) == 1


def test_a_chosen_device_comes_before_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert not has_float64()
    with jax.default_device(jax.devices("cpu")[0]):
        assert has_float64()
