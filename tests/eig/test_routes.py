"""Small pencils in a batch, and the answers on both sides of each change of route."""

import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import ipbc_jax as ipbc
from ipbc_jax._eig import pipelines
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax.operators import Gram
from tests.eig.references import enumerated, random_pencil, ratio, top_pair


def mixed_pencil(seed, size):
    """A has rank 1, 3 or full, and is in turn positive, indefinite and negative."""
    A, B = random_pencil(seed, size, rank=(1, 3, size, size, size)[seed % 5])
    return {3: A - random_pencil(seed + 1000, size)[0], 4: -A}.get(seed % 5, A), B


@pytest.mark.parametrize(("size", "k", "misses"), [(8, 3, 0), (14, 4, 1)])
@pytest.mark.exhaustive("float64")
def test_a_batch_of_small_pencils_matches_enumeration(size, k, misses, dtype):
    pencils = [mixed_pencil(seed, size) for seed in range(60)]
    stacks = (np.stack(matrices).astype(dtype) for matrices in zip(*pencils, strict=True))
    r = jax.jit(jax.vmap(functools.partial(ipbc.sparse_eig, k=k)))(*stacks)
    assert r.converged.all()
    assert np.count_nonzero(r.x, axis=1).max() == k
    reached = [ratio(*pencil, x) for pencil, x in zip(pencils, r.x, strict=True)]
    optima = [enumerated(*pencil, k) for pencil in pencils]
    assert np.sum(~np.isclose(reached, optima, rtol=1e-4)) <= misses


@pytest.mark.slow
@pytest.mark.parametrize("size", [9, 12])
def test_one_program_finds_the_optimum_for_every_k(size):
    A, B = random_pencil(0, size, dtype=np.float32)
    for k in range(1, size):
        assert ipbc.sparse_eig(A, B, k=k).value == pytest.approx(enumerated(A, B, k), rel=1e-4)


@pytest.mark.parametrize("size", [9, 12])
def test_duplicate_and_empty_columns_change_no_optimum(size):
    for seed in range(10):
        A, B = random_pencil(seed, size - 3)
        copies = np.eye(size - 3)[:, [*range(size - 3), 0, 1, 1]] * (np.arange(size) < size - 1)
        r = ipbc.sparse_eig(*((copies.T @ M @ copies).astype(np.float32) for M in (A, B)), k=4)
        assert r.converged
        assert r.value == pytest.approx(enumerated(A, B, 4), rel=1e-4)


def test_exchanges_keep_a_start_and_count_their_swaps():
    A, B = random_pencil(1, 12, dtype=np.float32)
    best = ipbc.sparse_eig(A, B, k=5)
    again = ipbc.sparse_eig(A, B, k=5, x0=best.x, effort=0)
    np.testing.assert_allclose(again.x, best.x, atol=1e-5)
    cut = ipbc.sparse_eig(A, B, k=5, max_steps=2)
    assert (cut.status.name, cut.num_steps) == ("MAX_STEPS", 2)


def test_small_matrices_without_b_match_enumeration_and_keep_a_start():
    for seed in range(40):
        A, k = mixed_pencil(seed, 12)[0].astype(np.float32), 1 + seed % 11
        optimum, r = enumerated(A, None, k), ipbc.sparse_eig(A, k=k)
        assert r.value == pytest.approx(optimum, rel=1e-4)
        shifted = ipbc.sparse_eig(A + 5 * np.eye(12, dtype=np.float32), k=k)
        assert shifted.value == pytest.approx(optimum + 5, rel=1e-4)
        assert ipbc.sparse_eig(A, k=k, x0=r.x, effort=0).value == pytest.approx(optimum, rel=1e-4)
        short = ipbc.sparse_eig(A, k=k, x0=np.eye(12, dtype=np.float32)[0], effort=0)
        assert np.count_nonzero(short.x) == k


def test_a_start_does_not_displace_the_best_variable():
    for seed in range(20):
        diagonal, x0 = np.random.default_rng(seed).normal(size=(2, 12)).astype(np.float32)
        r = ipbc.sparse_eig(np.diag(diagonal), k=4, x0=x0)
        assert r.value == pytest.approx(diagonal.max(), rel=1e-5)


@pytest.mark.parametrize("k", [2, 3])
def test_the_best_block_of_a_block_diagonal_correlation_is_found(k):
    for seed in range(20):
        correlations = np.corrcoef(np.random.default_rng(seed).normal(size=(12, 24)))
        A = (correlations * np.kron(np.eye(6), np.ones((2, 2)))).astype(np.float32)
        assert ipbc.sparse_eig(A, k=k).value == pytest.approx(enumerated(A, None, k), rel=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_products_find_the_top_eigenpair_at_any_condition(dtype):
    rng, size = np.random.default_rng(0), CONSTANTS.largest_exact + 1
    A, turn = random_pencil(0, size, 20, dtype)[0], np.linalg.qr(rng.normal(size=(size, size)))[0]
    steps = []
    for condition in (1e8 if dtype == np.float64 else 1e4, 1.1):
        Z = (np.geomspace(1, condition**-0.5, size)[:, None] * turn).astype(dtype)
        r = ipbc.sparse_eig(A, Gram(Z))
        B = Z.T.astype(float) @ Z
        assert r.converged
        assert ratio(A, B, r.x) == pytest.approx(top_pair(A.astype(float), B)[0], rel=1e-4)
        steps.append(int(r.num_steps))
    assert 1 == steps[0] < steps[1]  # the exact solve, and then LOBPCG
    assert ipbc.sparse_eig(A, Gram(Z), max_steps=5).status.name == "MAX_STEPS"


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 1, 3])
def test_a_negative_definite_matrix_is_searched_as_widely_past_the_exchanges(shift):
    size = CONSTANTS.largest_exchanged_without_b + 1
    factors = np.random.default_rng(0).normal(size=(20, size, size)).astype(np.float32)
    cases = [-X.T @ X for X in factors]
    optima = [enumerated(A.astype(float), np.eye(size), 4) for A in cases]
    multiple = shift * 4 * size * np.eye(size, dtype=np.float32)  # from 1, A is about definite
    reached = [ratio(A, None, ipbc.sparse_eig(A + multiple, k=4).x) for A in cases]
    assert np.isclose(reached, optima, 1e-3).sum() >= 18


def test_products_do_not_stop_at_a_lower_eigenvector():
    size = CONSTANTS.largest_exact + 1
    for seed in range(4):
        A = random_pencil(seed, size, size, np.float32)[0]
        values, vectors = np.linalg.eigh(A)
        for x0 in vectors.T[[-1, -2, 0]]:
            r = ipbc.sparse_eig(A, x0=x0)
            assert r.converged
            assert r.value == pytest.approx(values[-1], rel=1e-5)
        assert ipbc.sparse_eig(A, x0=vectors[:, -1], max_steps=1).value >= 0.99999 * values[-1]


@pytest.mark.slow
def test_products_find_a_complex_eigenpair_of_a_wide_gram():
    X = (np.random.default_rng(0).normal(size=(30, 5000, 2)) @ [1, 1j]).astype(np.complex64)
    r = ipbc.sparse_eig(Gram(X))
    assert r.converged
    assert np.linalg.norm(X @ np.asarray(r.x)) == pytest.approx(scipy.linalg.norm(X, 2), rel=1e-5)


@pytest.mark.slow
def test_a_k_past_the_slots_is_no_worse():
    k = CONSTANTS.most_slots
    for seed in range(3):
        A = Gram(np.random.default_rng(seed).normal(size=(40, 1000)).astype(np.float32))
        within, past = ipbc.sparse_eig(A, k=k), ipbc.sparse_eig(A, k=k + 1)
        assert past.converged
        assert np.count_nonzero(past.x) == k + 1
        assert past.value > within.value


@pytest.mark.slow
@pytest.mark.parametrize("may_form", [True, False])
def test_rounding_in_b_does_not_pass_for_convergence(may_form, monkeypatch):
    """A wide discriminant with a small ridge, whose second eigenvector is a plateau."""
    size = 300 + may_form  # a program for each route
    if not may_form:
        monkeypatch.setattr(pipelines, "CONSTANTS", CONSTANTS._replace(largest_formed=0))
    for seed in range(4):
        X, Y = np.split(np.random.default_rng(seed).normal(size=(52, size)), [2])
        optimum = top_pair(X.T @ X, Y.T @ Y + 3e-3 * np.eye(size))[0]
        r = ipbc.sparse_eig(Gram(X.astype(np.float32)), Gram(Y.astype(np.float32), 3e-3))
        assert r.converged
        assert r.value == pytest.approx(optimum, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_plateau_of_eigenvalues_does_not_hide_the_one_above_it(dtype):
    size = CONSTANTS.largest_exact + 1
    spectrum = np.r_[1.0003, np.ones(size // 2), np.linspace(0, 0.9, size // 2)]
    for seed in range(40):
        Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
        r = ipbc.sparse_eig(((Q * spectrum) @ Q.T).astype(dtype))
        assert r.converged
        assert r.value == pytest.approx(1.0003, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_strong_pair_is_found_just_past_the_size_that_is_read_whole(dtype):
    size = round(CONSTANTS.screened_entries**0.5) + 1
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A = rng.normal(0, 0.01, (size, size)) + np.eye(size) / 2
        A[tuple(rng.choice(size, 2, replace=False))] = 0.9
        assert ipbc.sparse_eig((A + A.T).astype(dtype), np.eye(size, dtype=dtype), k=5).value > 1.8


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_useless_variable_past_the_exact_size_costs_a_penalised_search_nothing(dtype):
    for seed in range(3):
        samples = np.random.default_rng(seed).normal(size=(2, 300, CONSTANTS.largest_exact))
        A, B = samples.mT @ samples / 300
        wider = scipy.linalg.block_diag(A, 0), scipy.linalg.block_diag(B, 1)
        within, past = (ipbc.sparse_eig(*np.asarray(p, dtype), l0=0.02) for p in ((A, B), wider))
        assert np.count_nonzero(within.x) > CONSTANTS.penalised_slots
        assert past.value >= within.value * (1 - 5e-4)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.slow
def test_a_negative_matrix_just_past_the_small_sizes_matches_enumeration(dtype):
    size, shortfalls = CONSTANTS.largest_exchanged_without_b + 1, []
    for seed in range(60):
        X = np.random.default_rng(seed).normal(size=(2 * size, size))
        best = enumerated(-X.T @ X, None, 5)
        shortfalls.append(ipbc.sparse_eig((-X.T @ X).astype(dtype), k=5).value / best - 1)
    assert max(shortfalls) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_effort_multiplies_the_work_on_a_covariance(dtype):
    tables = np.random.default_rng(0).normal(size=(5, 120, 60)).astype(dtype)
    half, once, thrice = (
        sum(int(ipbc.sparse_eig(X.T @ X, k=3, effort=effort).num_steps) for X in tables)
        for effort in (0.5, 1, 3)
    )
    assert 1.5 < once / half < 2.7
    assert 2 < thrice / once < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_k_past_the_slots_converges_with_an_ill_conditioned_b(dtype):
    size, rng = CONSTANTS.most_slots + 2, np.random.default_rng(0)
    a, Y = rng.normal(size=size), rng.normal(size=(size + 40, size))
    inverse = np.linalg.inv(Y.T @ Y)
    weights = inverse @ a  # as in regression, dropping a variable has a closed form
    optimum = a @ weights - np.min(weights**2 / np.diag(inverse))
    r = ipbc.sparse_eig(np.outer(a, a).astype(dtype), (Y.T @ Y).astype(dtype), k=size - 1)
    assert r.converged
    assert r.value == pytest.approx(optimum, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_useless_variable_past_the_size_that_is_padded_costs_nothing(dtype):
    size, shares = CONSTANTS.padded_sizes[0], []
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(2 * size, size)).astype(dtype)
        A = -X.T @ X
        wider = scipy.linalg.block_diag(A, 2 * A.min()).astype(dtype)
        shares.append(ipbc.sparse_eig(wider, k=8).value / ipbc.sparse_eig(A, k=8).value)
    assert np.mean(shares) < 1.01
