"""The default with a limit on the non-zeros, against enumeration and published optima."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_wine

import ipbc_jax as ipbc
from tests.eig.references import enumerated, random_pencil, ratio, top_pair

PUBLISHED = ["pitprops", "arrhythmia_corr"] + [
    f"{name}_{kind}" for name in ("wine", "miniboone", "communities") for kind in ("corr", "cov")
]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_optima(name, data_dir):
    case = np.load(data_dir / f"{name}.npz")
    for k, published in zip(case["k"], case["published"], strict=True):
        r = ipbc.sparse_eig(case["A"], k=k)
        assert r.converged
        assert np.count_nonzero(r.x) <= k
        assert ratio(case["A"], None, r.x) >= published * (1 - 2e-4)


@pytest.mark.parametrize("k", [5, 10])
@pytest.mark.parametrize("matrix", [np.corrcoef, np.cov])
def test_wine_matches_enumeration(matrix, k):
    A = matrix(load_wine().data.T)
    assert ipbc.sparse_eig(A, k=k).value == pytest.approx(enumerated(A, None, k), rel=1e-10)


def indefinite(seed):
    A, B = random_pencil(seed, 20)
    return A - random_pencil(seed + 1000, 20)[0], B


FAMILIES = {
    "full rank": lambda seed: random_pencil(seed, 20),
    "rank one": lambda seed: random_pencil(seed, 20, rank=1),
    "indefinite": indefinite,
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@pytest.mark.slow
def test_small_pencils_match_enumeration(family):
    pencils = [family(seed) for seed in range(40)]
    shares = np.array([ipbc.sparse_eig(A, B, k=5).value / enumerated(A, B, 5) for A, B in pencils])
    assert np.mean(shares > 1 - 1e-8) >= 0.95
    assert 0.9 < shares.min() <= shares.max() < 1 + 1e-8


@pytest.mark.slow
def test_the_answer_is_the_signed_eigenvector_of_its_support(dtype):
    A, B = random_pencil(0, 20, dtype=dtype)
    r = ipbc.sparse_eig(A, B, k=5)
    value, x = top_pair(A.astype(float), B.astype(float), np.flatnonzero(r.x))
    assert r.converged
    assert r.x.dtype == r.value.dtype == dtype
    assert r.value == pytest.approx(enumerated(A, B, 5), rel=1e-5)
    assert r.value == pytest.approx(value, rel=100 * float(np.finfo(dtype).eps))
    np.testing.assert_allclose(r.x, x, atol=200 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(r.x, ipbc.sparse_eig(A, B, k=5).x)


@pytest.mark.parametrize("scales", [(1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12), (1e12, 1e-12)])
def test_units_do_not_matter(scales, dtype):
    A, B = random_pencil(1, 20, dtype=dtype)
    plain, scaled = (ipbc.sparse_eig(dtype(a) * A, dtype(b) * B, k=5) for a, b in ((1, 1), scales))
    assert scaled.converged
    np.testing.assert_allclose(scaled.x, plain.x, atol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("size", [20, 250])
def test_no_sparsity_gives_the_top_eigenpair(size):
    A, B = random_pencil(2, size, rank=4)
    value, x = top_pair(A, B)
    for r in (ipbc.sparse_eig(A, B), ipbc.sparse_eig(A, B, k=size + 3)):
        assert r.converged
        assert r.value == pytest.approx(value, rel=1e-12)
        np.testing.assert_allclose(r.x, x, atol=1e-9)


def test_a_start_is_never_made_worse_and_effort_helps():
    A, B = random_pencil(3, 60)
    x0 = np.zeros(60)
    x0[:8] = 1
    alone, usual, thorough = (
        ipbc.sparse_eig(A, B, k=8, x0=x0, key=jax.random.key(0), effort=effort)
        for effort in (0, 0.5, 20)
    )
    assert top_pair(A, B, range(8))[0] <= alone.value <= usual.value <= thorough.value
    assert alone.num_steps < usual.num_steps < thorough.num_steps
    again = ipbc.sparse_eig(A, B, k=8, x0=thorough.x, key=jax.random.key(1), effort=0)
    np.testing.assert_allclose(again.x, thorough.x, atol=1e-12)


@pytest.mark.slow
def test_the_default_beats_the_printed_method_on_the_simulation():
    gains = []
    for seed in range(3):
        A, B = ipbc.datasets.sfda(jax.random.key(seed), 400, 300).matrices()
        printed = ipbc.sparse_eig(A, B, k=30, x0=np.arange(400) < 30, method=ipbc.IPBC())
        gains.append(ipbc.sparse_eig(A, B, k=30).value / printed.value)
    assert min(gains) > 1


@pytest.mark.slow
def test_a_large_k_is_solved_by_steps():
    A, _ = random_pencil(4, 600, rank=2)
    r = ipbc.sparse_eig(A, k=550)
    assert r.converged
    assert np.count_nonzero(r.x) == 550
    assert r.value == pytest.approx(top_pair(A, None, np.flatnonzero(r.x))[0], rel=1e-10)
    assert r.value > 0.99 * top_pair(A, None)[0]
