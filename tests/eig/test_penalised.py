"""The default with an l0 or l1 penalty."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ipbc_jax as ipbc
from tests.eig.references import enumerated, penalty, random_pencil, ratio, top_pair


@pytest.mark.slow
def test_l0_matches_enumeration(dtype):
    misses = 0
    for seed in range(10):
        A, B = random_pencil(seed, 10, rank=1 + seed, dtype=dtype)
        by_size = np.array([enumerated(A, B, k) for k in range(1, 11)])
        for l0 in (0.0, 0.03, 0.3, 1.0, 100.0):
            r = ipbc.sparse_eig(A, B, l0=l0)
            assert r.converged
            assert r.value == pytest.approx(ratio(A, B, r.x) - penalty(r.x, l0=l0), rel=1e-4)
            misses += float(r.value) < np.max(by_size - l0 * np.arange(1, 11)) - 1e-4
    assert misses <= 1


def best_of_slsqp(A, B, l1):
    """Over x = p - q with p, q >= 0, where the objective is smooth."""

    def loss(parts):
        x = np.subtract(*parts.reshape(2, -1))
        return l1 * parts.sum() / np.linalg.norm(x) - ratio(A, B, x)

    starts = np.random.default_rng(0).uniform(size=(12, 2 * len(A))) ** 4
    bounds = [(0, 1)] * (2 * len(A))
    return -min(scipy.optimize.minimize(loss, s, method="SLSQP", bounds=bounds).fun for s in starts)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_l1_is_no_worse_than_restarted_slsqp(dtype):
    for seed, l1 in enumerate([0.0, 0.2, 1.0, 3.0, 100.0]):
        A, B = random_pencil(seed, 10, rank=3, dtype=dtype)
        r = ipbc.sparse_eig(A, B, l1=l1)
        assert r.converged
        assert np.linalg.norm(r.x) == pytest.approx(1, rel=1e-5)
        assert r.value == pytest.approx(ratio(A, B, r.x) - penalty(r.x, l1=l1), rel=1e-4)
        assert r.value >= best_of_slsqp(A, B, l1) - 1e-4


@pytest.fixture(scope="module")
def simulation():
    return ipbc.datasets.sfda(jax.random.key(0), 400, 600).matrices()


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [{"l0": 0.05}, {"l1": 1.0}], ids=str)
@pytest.mark.exhaustive("l1")
def test_the_default_passes_the_printed_method(simulation, sparsity):
    A, B = map(np.asarray, simulation)
    r = ipbc.sparse_eig(A, B, **sparsity)
    printed = ipbc.sparse_eig(A, B, x0=np.arange(400) < 50, method=ipbc.IPBC(), **sparsity)
    planted = top_pair(A, B, range(41))[1]
    assert r.converged
    assert r.value >= printed.value - 1e-6
    assert r.value > ratio(A, B, planted) - penalty(planted, **sparsity)


@pytest.mark.slow
def test_a_support_may_outgrow_the_search(simulation):
    A, B = map(np.asarray, simulation)
    r = ipbc.sparse_eig(A, B, l0=1e-4)
    assert r.converged
    assert np.count_nonzero(r.x) > 200
    assert r.value == pytest.approx(top_pair(A, B)[0] - 400 * 1e-4, rel=1e-4)


@pytest.mark.slow
def test_a_singular_b_is_reported_and_a_ridge_cures_it():
    data = ipbc.datasets.sfda(jax.random.key(0), 400, 300)
    A, B = map(np.asarray, data.matrices())
    with pytest.warns(RuntimeWarning, match="unbounded.*ridge"):
        ipbc.sparse_eig(A, B, l0=3.0)
    with pytest.raises(ValueError, match=r"unbounded.*ridge"):
        ipbc.sparse_eig(A, B, l0=0.01)  # cheap enough that the search reaches a singular support
    assert ipbc.sparse_eig(A, B + 0.1 * np.eye(400), l0=0.3).converged


@pytest.mark.slow
def test_l0_finds_features_that_pay_only_together():
    A, B = ipbc.datasets.sfda(jax.random.key(0), 300, 1000).matrices()
    planted = np.ix_(np.arange(41), np.arange(41))
    together = scipy.linalg.eigvalsh(np.asarray(A)[planted], np.asarray(B)[planted])[-1]
    for price in (0.15, 0.24):
        assert ipbc.sparse_eig(A, B, l0=price).value >= together - 41 * price - 1e-9
