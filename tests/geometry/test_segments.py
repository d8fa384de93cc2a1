import jax
import numpy as np
import pytest
from scipy import sparse

import ipbc_jax as ipbc
from ipbc_jax._jax import fast_paths
from ipbc_jax._linalg import segments
from ipbc_jax.operators import Gram


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(segments, "by_platform", lambda cpu, other, *args: other(*args))
    monkeypatch.setattr(fast_paths, "is_cpu", lambda: False)


@pytest.mark.parametrize(("size", "count"), [(0, 3), (1, 1), (64, 1), (65, 2), (300, 400)])
def test_sums_match_numpy(size, count):
    rng = np.random.default_rng(size)
    terms, labels = rng.normal(size=size), rng.integers(0, count + 1, size)
    found = jax.jit(segments.sum_by_label, static_argnums=2)(terms, labels, count)
    np.testing.assert_allclose(found, np.bincount(labels, terms, count)[:count], atol=1e-13)


@pytest.mark.slow
def test_a_sparse_table_gives_the_dense_answer():
    X = sparse.random(30, 12, 0.3, random_state=0)
    found, expected = (ipbc.sparse_eig(Gram(table), k=4) for table in (X, X.toarray()))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-12)
