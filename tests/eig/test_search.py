"""One search for every k and every device: its programs, its waits and its middle sizes."""

import functools

import chex
import jax
import numpy as np
import pytest

import ipbc_jax as ipbc
from benchmarks import genes
from benchmarks.round_trips import round_trips, tracing_for_gpu
from ipbc_jax._eig import api
from ipbc_jax._linalg.leading import leading_eigenvector
from ipbc_jax.operators import Gram
from tests.eig.references import enumerated, random_pencil, ratio, top_pair


@pytest.mark.parametrize("gap", [1.0, 1e-3, 1e-9, 0.0])
@pytest.mark.parametrize("offset", [0.0, -5.0])
def test_squaring_finds_the_leading_eigenvector(gap, offset, dtype):
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    values = offset + np.r_[1, 1 - gap, rng.uniform(-3, 0, 28)]
    matrix = np.pad(vectors * values @ vectors.T, (0, 10), constant_values=7.0)
    x = np.asarray(jax.jit(leading_eigenvector)(matrix.astype(dtype), np.arange(40) < 30)[0], float)
    assert not x[30:].any()
    miss = np.linalg.norm(matrix[:30] @ x - values[0] * x[:30]) / np.linalg.norm(x)
    assert miss < 200 * np.finfo(dtype).eps


def test_one_program_serves_every_k_start_key_and_effort(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(api, "build_pencil", chex.assert_max_traces(api.build_pencil, n=1))
    rng = np.random.default_rng(0)
    shift, B = rng.normal(size=601), rng.uniform(1, 2, 601)
    solve = functools.partial(ipbc.sparse_eig, Gram(shift[None]), Gram(np.zeros((1, 601)), B))
    extras = [{}, {"x0": np.ones(601)}, {"key": jax.random.key(1)}, {"effort": 2}]
    for k, extra in zip((1, 7, 33, 64), extras, strict=True):
        r = solve(k=k, **extra)
        assert np.count_nonzero(r.x) == k
        np.testing.assert_allclose(r.value, np.sort(shift**2 / B)[-k:].sum(), rtol=1e-12)
    with pytest.raises(AssertionError, match="traced"):
        solve(k=65)


def test_a_diagonal_matrix_gives_its_largest_entry():
    diagonal = np.random.default_rng(0).normal(size=300)
    for k in (1, 5):
        r = ipbc.sparse_eig(np.diag(diagonal), k=k)
        assert r.converged
        np.testing.assert_allclose(r.x, np.eye(300)[diagonal.argmax()], atol=1e-12)


def test_no_swap_improves_a_discriminant():
    A, B = random_pencil(0, 120, rank=1)
    r = ipbc.sparse_eig(A, B, k=6)
    support = np.flatnonzero(r.x)
    others = np.setdiff1d(np.arange(120), support)
    swapped = [top_pair(A, B, [*np.delete(support, i), j])[0] for i in range(6) for j in others]
    assert max(swapped) < r.value


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [{"k": 4}, {"l0": 0.2}], ids=str)
def test_the_widths_of_an_accelerator_match_enumeration(sparsity):
    with tracing_for_gpu():
        for seed in range(8):
            A, B = random_pencil(seed, 10, rank=1 + seed)
            by_size = np.array([enumerated(A, B, k) for k in range(1, 11)])
            best = by_size[3] if "k" in sparsity else np.max(by_size - 0.2 * np.arange(1, 11))
            r = ipbc.sparse_eig(A, B, x0=np.ones(10) * (seed % 2), **sparsity)
            assert r.converged
            np.testing.assert_allclose(r.value, best, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("has_b", [False, True])
def test_a_gpu_would_seldom_wait(has_b):
    matrices = random_pencil(0, 400)[: 1 + has_b]
    counts = round_trips(functools.partial(ipbc.sparse_eig, k=30), *matrices)
    assert 0 < counts["round_trips"] <= 100
    assert has_b <= counts["factorisations"] <= 30
    assert not counts["eigh"]


@pytest.mark.slow
@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize("name", genes.NAMES)
@pytest.mark.exhaustive("colon", "Khan")
def test_gene_data_come_close_to_a_long_search(name):
    for A, B in genes.pencils(name).values():
        dense = [None if M is None else M @ np.eye(2000) for M in (A, B)]
        for k in (25, 60):
            r = ipbc.sparse_eig(A, B, k=k)
            long = ipbc.sparse_eig(A, B, k=k, key=jax.random.key(k), effort=8)
            assert ratio(*dense, r.x) > 0.98 * long.value


@pytest.mark.parametrize("k", [2, 10])
def test_one_correlated_pair_is_found_in_a_canonical_pencil(k):
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(600, 240))
        X[:, 5] += 0.7 * X[:, 200]
        C = X.T @ X / 600
        B = C * np.kron(np.eye(2), np.ones((120, 120)))
        assert {5, 200} <= set(np.flatnonzero(ipbc.sparse_eig(C - B, B, k=k).x))


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_smallest_pencils_are_solved_exactly(size):
    for seed in range(20):
        A, B = random_pencil(seed, size, rank=1)
        r = ipbc.sparse_eig(A, B)
        assert r.converged
        np.testing.assert_allclose(r.x, top_pair(A, B)[1], atol=1e-12)
