"""With a nearly singular B, the answer is right or its status says that it may not be."""

import contextlib
import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import ipbc_jax as ipbc
from benchmarks.round_trips import tracing_for_gpu
from ipbc_jax._eig import pipelines
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax.operators import Gram
from tests.eig.references import enumerated, ratio, top_pair


def nearly_singular(seed, size, least):
    """Two columns of B nearly repeat. In turn A's differ, nearly repeat, or repeat with a ridge."""
    X, Y = np.random.default_rng(seed).normal(size=(2, 2 * size, size)) / (2 * size) ** 0.5
    if seed % 3 == 1:
        for Z in (X, Y):
            Z[:, 1] = Z[:, 0] + (4 * least) ** 0.5 * Z[:, 1]
        return X.T @ X, Y.T @ Y
    Y[:, 1], ridge = Y[:, 0], least * np.eye(size)
    if seed % 3 == 0:
        return X.T @ X, Y.T @ Y + ridge
    X[:, 1] = X[:, 0]  # the best x is their difference, which no other eigenvector hints at
    rest = top_pair(X.T @ X, Y.T @ Y, range(1, size))[0]
    return X.T @ X + 1.12 * rest * ridge, Y.T @ Y + ridge


@pytest.mark.parametrize("k", [3, 8])
@pytest.mark.exhaustive("float64")
def test_a_nearly_singular_b_is_solved_or_reported(k, dtype):
    solve, eps = jax.jit(functools.partial(ipbc.sparse_eig, k=k)), np.finfo(dtype).eps
    for seed in range(12):
        for least in (*(eps * np.array([16, 50, 150, 500])), eps**0.5):
            A, B = (M.astype(dtype) for M in nearly_singular(seed, 8, least))
            r = solve(A, B)
            if r.converged or least == eps**0.5:
                assert r.converged
                assert r.value == pytest.approx(enumerated(A, B, k), rel=0.015)
            else:
                assert r.status.name in ("STALLED", "UNBOUNDED")


@pytest.mark.parametrize("size", [11, CONSTANTS.largest_exchanged + 1])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_swaps_reach_the_optimum_where_b_is_nearly_singular_on_every_support(size, dtype):
    solve = jax.jit(functools.partial(ipbc.sparse_eig, k=4))
    for seed in range(12):
        X, Y = np.split(np.random.default_rng(seed).normal(size=(3, size)), [1])
        Y /= np.linalg.norm(Y, axis=0)
        A, B = (X.T @ X).astype(dtype), (Y.T @ Y + 2e-5 * np.eye(size)).astype(dtype)
        r = solve(A, B)
        assert r.converged
        assert ratio(A, B, r.x) > 0.99 * enumerated(A, B, 4)


@pytest.mark.parametrize("tracing", [contextlib.nullcontext, tracing_for_gpu], ids=["cpu", "gpu"])
@pytest.mark.exhaustive("float64")
def test_a_ridge_makes_up_for_rounding_in_a_gram_matrix_and_for_no_more(tracing, dtype):
    rng, solve = np.random.default_rng(0), jax.jit(lambda A, B: ipbc.sparse_eig(A, B))
    Y = np.c_[np.eye(3)[rng.integers(3, size=200)], rng.normal(size=(200, 5))]
    Y -= Y.mean(axis=0)
    A, B = Y[:3].T @ Y[:3], Y.T @ Y
    expected = scipy.linalg.eigvalsh(A[1:, 1:], B[1:, 1:])[-1]  # without one of the indicators
    rounding = np.finfo(dtype).eps * np.diag(np.diag(B))
    with tracing():
        for count in (0, 5, 7, 20, 69, 150, 300):
            r = solve(A.astype(dtype), (B - count * rounding).astype(dtype))
            assert r.converged
            assert r.value == pytest.approx(expected, rel=1e-3)
        r = solve(A.astype(dtype), (B - 1000 * rounding).astype(dtype))
        assert r.status.name == "NONPOSITIVE_DENOMINATOR"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_products_find_an_eigenvector_along_which_both_matrices_are_small(dtype, monkeypatch):
    monkeypatch.setattr(pipelines, "CONSTANTS", CONSTANTS._replace(largest_formed=0))
    rng, size = np.random.default_rng(0), 302  # no other test compiles this size
    for least, count in itertools.product((1e-3, 1e-4, 2e-5, 3e-6), (1, 1, 80, 80)):
        turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
        ratios = np.r_[2.5, rng.uniform(1, 2, size - 2), 2.8]
        b = np.r_[np.ones(size - count), least * np.linspace(1, 3, count)[::-1]]
        X, Y = ((np.sqrt(values)[:, None] * turn).astype(dtype) for values in (ratios * b, b))
        r = ipbc.sparse_eig(Gram(X), Gram(Y))
        assert r.status.name == ("CONVERGED" if least > 1e-5 else "STALLED")
        assert not r.converged or r.value == pytest.approx(2.8, rel=2e-3)
    Y = (np.geomspace(1, 1e-2, size)[:, None] * turn).astype(dtype)
    cut = ipbc.sparse_eig(Gram(X), Gram(Y), max_steps=5)  # too few for one solve with B
    assert (cut.status.name, cut.num_steps) == ("MAX_STEPS", 1)


@pytest.mark.parametrize(
    "size", [8, pytest.param(CONSTANTS.largest_exact + 1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_least_variance_in_mixed_units_is_found(size, dtype):
    for seed, spread in itertools.product(range(5), (1, 30, 1e3, 1e4)):
        X = np.random.default_rng(seed).normal(size=(3 * size, size))
        X *= np.geomspace(1, spread, size)
        A = (-X.T @ X).astype(dtype)
        r = ipbc.sparse_eig(A)
        assert r.converged
        assert r.value == pytest.approx(np.linalg.eigvalsh(A.astype(float))[-1], rel=1e-3)


@pytest.mark.parametrize(
    "size", [8, pytest.param(CONSTANTS.largest_exact + 1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_value_beside_a_far_larger_negative_eigenvalue_is_right_or_reported(size, dtype):
    for seed, large in itertools.product(range(5), (1e3, 1e5, 1e6, 1e7, 1e8)):
        X = np.random.default_rng(seed).normal(size=(3 * size, size))
        for u in (X[0] / np.linalg.norm(X[0]), np.eye(size)[1]):
            A = (X.T @ X / len(X) - large * np.outer(u, u)).astype(dtype)
            r = ipbc.sparse_eig(A)
            assert r.converged or (r.status.name == "STALLED" and large > 1e3 and u[1] != 1)
            if r.converged:
                assert r.value == pytest.approx(np.linalg.eigvalsh(A.astype(float))[-1], rel=0.01)


@pytest.mark.parametrize(("size", "k"), [(10, 4), pytest.param(24, 6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_support_in_any_units_is_solved_and_enumeration_finds_the_best(size, k, dtype):
    for seed, spread in itertools.product(range(10), (1e4, 1e6)):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3 * size, size)) * rng.permutation(np.geomspace(1, spread, size))
        A = (-X.T @ X).astype(dtype).astype(float)
        r = ipbc.sparse_eig(A.astype(dtype), k=k)
        assert r.converged
        supports = [np.flatnonzero(r.x)] if size > 10 else itertools.combinations(range(size), k)
        # The inverse's largest eigenvalue is accurate in any units.
        top = max(np.linalg.eigvalsh(np.linalg.inv(-A[np.ix_(S, S)]))[-1] for S in supports)
        assert r.value == pytest.approx(-1 / top, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_complex_matrix_in_mixed_units_is_solved(dtype):
    for seed, spread in itertools.product(range(4), (1, 1e4)):
        X = np.random.default_rng(seed).normal(size=(18, 6, 2)) @ [1, 1j]
        X *= np.geomspace(1, spread, 6)
        A = (-X.conj().T @ X).astype(np.complex64)
        r = ipbc.sparse_eig(A)
        assert r.converged
        assert r.value == pytest.approx(np.linalg.eigvalsh(A.astype(complex))[-1], rel=1e-3)


@pytest.mark.parametrize("k", [None, 4])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_constant_columns_have_a_variance_of_exactly_zero(k, dtype):
    for seed in range(4):
        X = np.random.default_rng(seed).normal(size=(30, 10)) * (np.arange(10) % 5 != seed)
        r = ipbc.sparse_eig((-X.T @ X).astype(dtype), k=k)
        assert r.converged
        assert abs(r.value) < 1e-10


@pytest.mark.parametrize(
    ("size", "spread", "dtype"),
    [(10, 1e5, np.float64), (20, 1e3, np.float32), (21, 1e3, np.float32)],
    indirect=["dtype"],
)
def test_every_route_finds_the_least_sparse_variance_in_mixed_units(size, spread, dtype):
    shortfalls = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(3 * size, size)) * rng.permutation(np.geomspace(1, spread, size))
        A = (-X.T @ X).astype(dtype)
        shortfalls.append(ipbc.sparse_eig(A, k=4).value / enumerated(A.astype(float), None, 4) - 1)
    assert max(shortfalls) < 0.01


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_repeated_top_eigenvalue_on_a_support_is_solved(dtype):
    for seed in range(12):
        v, Y = np.split(np.random.default_rng(seed).normal(size=(121, 40)), [1])
        B = Y.T @ Y / len(Y)
        for top in (0, 1):
            r = ipbc.sparse_eig((top * B - v.T @ v).astype(dtype), B.astype(dtype), k=5)
            # A repeated zero cannot be told from small eigenvalues that rounding hides.
            assert r.status.name == ("CONVERGED" if top else "STALLED")
            assert r.value == pytest.approx(top, abs=1e-5)


@pytest.mark.parametrize(
    "size", [8, pytest.param(CONSTANTS.largest_exact + 1, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_top_eigenvalue_of_zero_is_converged(size, dtype):
    for seed in range(5):
        X = np.random.default_rng(seed).normal(size=(3 * size, size))
        for singular in (X - X.mean(axis=1, keepdims=True), X * (np.arange(size) != seed)):
            A = (-singular.T @ singular).astype(dtype)
            r = ipbc.sparse_eig(A)
            assert r.converged
            assert abs(r.value) < 1e-6 * np.abs(A).max()


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_enumeration_finds_a_support_whose_value_is_zero(dtype):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(24, 8))
        X[:, :3] -= X[:, :3].mean(axis=1, keepdims=True)
        r = ipbc.sparse_eig((-X.T @ X).astype(dtype), k=3)
        assert np.flatnonzero(r.x).tolist() == [0, 1, 2]


@pytest.mark.parametrize("fault", ["diagonal", "zero column", "duplicate"])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_enumeration_in_mixed_units_is_not_misled_by_structure(fault, dtype):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X, Y = rng.normal(size=(24, 7)) * 10 ** rng.uniform(-3, 3, 7), rng.normal(size=(24, 7))
        A, B = (M.astype(dtype).astype(float) for M in (-X.T @ X, Y.T @ Y))
        if fault == "diagonal":
            A, B = np.diag(np.diag(A)), np.diag(np.diag(B))
        blocks = [np.ix_(S, S) for S in itertools.combinations(range(7), 3)]
        best = -1 / max(scipy.linalg.eigh(B[S], -A[S])[0][-1] for S in blocks)
        columns = np.c_[np.eye(7), np.eye(7)[:, 0] * (fault != "zero column")]
        r = ipbc.sparse_eig(*((columns.T @ M @ columns).astype(dtype) for M in (A, B)), k=3)
        assert r.converged or fault != "zero column"
        assert not r.converged or r.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_value_is_right_though_a_wide_gap_shows_at_once_that_x_is_close(dtype):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(24, 3)) * [1e3, 1e3, 10 ** rng.uniform(-3.5, -2)]
        Y = rng.normal(size=(24, 3))
        A, B = (M.astype(dtype) for M in (-X.T @ X, Y.T @ Y))
        best = -1 / scipy.linalg.eigh(B.astype(float), -A.astype(float))[0][-1]
        r = ipbc.sparse_eig(A, B)
        assert r.converged
        assert r.value == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_swaps_find_the_top_of_a_negative_diagonal_in_any_units(transform, dtype):
    solve = transform(lambda A: ipbc.sparse_eig(A, k=8))
    for seed in range(30):
        diagonal = -(10 ** np.random.default_rng(seed).uniform(-6, 6, 21)).astype(dtype)
        r = solve(np.diag(diagonal))
        assert r.converged
        assert r.value == pytest.approx(diagonal.max(), rel=1e-3)


@pytest.mark.parametrize(
    ("size", "has_b"), [(21, False), pytest.param(33, True, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_search_finds_the_tightest_cluster_of_a_graph_as_enumeration_does(size, has_b, dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        edges = np.triu((rng.random((size, size)) < 3 / size) + np.eye(size, k=1), 1)
        W = edges * 10 ** rng.uniform(-2, 2, (size, size))
        D = np.diag(np.sum(W + W.T, axis=1))
        A, B = W + W.T - D, D if has_b else np.eye(size)
        r = ipbc.sparse_eig(A.astype(dtype), B.astype(dtype) if has_b else None, k=2)
        assert r.value == pytest.approx(enumerated(A, B, 2), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["l0", "groups"])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_value_of_a_least_variance_in_mixed_units_is_that_of_its_support(option, dtype):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(60, 30)) * 10 ** rng.uniform(-2, 2, 30)
        X[:, seed] *= option != "l0"
        A = (-X.T @ X / len(X)).astype(dtype)
        options = {"l0": 1e-4} if option == "l0" else {"k": 3, "groups": np.arange(30) // 2}
        r = ipbc.sparse_eig(A, **options)
        (S,) = np.nonzero(r.x)
        top = np.linalg.eigvalsh(A[np.ix_(S, S)].astype(float))[-1]
        assert r.converged
        assert r.value == pytest.approx(top - options.get("l0", 0) * S.size, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_gradient_of_a_least_variance_is_right_in_any_units(dtype):
    gradient = jax.jit(jax.grad(lambda A: ipbc.sparse_eig(A).value))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        units = 10 ** rng.uniform(-3, 3, 8)
        X = rng.normal(size=(24, 8)) * units
        A = (-X.T @ X).astype(dtype)
        x = np.linalg.eigh(np.linalg.inv(-A.astype(float)))[1][:, -1] * units
        error = gradient(A) * np.outer(units, units) - np.outer(x, x)
        assert np.linalg.norm(error) < 1e-3 * (x @ x)
