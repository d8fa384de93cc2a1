"""Certificates of sparse eigenproblems, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import linalg

import ipbc_jax as ipbc
from ipbc_jax._certificates import support_bounds, supports
from ipbc_jax.operators import Gram
from ipbc_jax.problems import rayleigh_quotient


def enumerated(A, B, k):
    subsets = np.array([*itertools.combinations(range(len(A)), k)])
    A, B = (M[subsets[:, :, None], subsets[:, None, :]] for M in (A, B))
    inverse = np.linalg.inv(np.linalg.cholesky(B))
    return np.linalg.eigvalsh(inverse @ A @ inverse.conj().mT)[:, -1].max()


def pencil(kind, rng, size, dtype):
    X, Y = rng.normal(size=(2, 2 * size, size)) * 10 ** rng.uniform(-1, 1, size)
    if kind == "complex":
        X, Y = (each + 1j * rng.permuted(each, axis=0) for each in (X, Y))
        dtype = np.result_type(dtype, np.complex64)
    A, B = X.conj().T @ X, Y.conj().T @ Y
    A = {"indefinite": A - 1.5 * B, "negative": -A, "rank one": np.outer(X[0], X[0])}.get(kind, A)
    A, B = (((M + M.conj().T) / 2).astype(dtype) for M in (A, B))
    return (A / np.sqrt(np.outer(A.diagonal(), A.diagonal())), None) if kind == "PCA" else (A, B)


def check(c, A, B, k, is_proved=True):
    A, B = (
        np.asarray(M, np.result_type(M, float)) for M in (A, np.eye(len(A)) if B is None else B)
    )
    best, x = enumerated(A, B, k), np.asarray(c.x, A.dtype)
    assert np.count_nonzero(x) <= k
    np.testing.assert_allclose(c.value, np.vdot(x, A @ x).real / np.vdot(x, B @ x).real, 1e-9)
    assert c.bound >= best - 1e-12 * abs(best)
    assert c.certified or not is_proved
    assert not c.certified or best - c.value <= 1e-3 * abs(c.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["PCA", "definite", "indefinite", "negative", "rank one", "complex"]
)
def test_the_bound_holds_and_closes(kind, dtype):
    rng = np.random.default_rng(0)
    for size, k in zip(rng.integers(9, 15, 8), range(1, 9), strict=True):
        A, B = pencil(kind, rng, size, dtype)
        c = ipbc.certify(rayleigh_quotient(A, B, k=k), np.ones(size, dtype))
        assert c.x.dtype == A.dtype
        check(c, A, B, k)


def test_the_bound_holds_and_falls_when_nodes_run_out():
    A, B = pencil("definite", np.random.default_rng(1), 16, float)
    found = [
        ipbc.certify(rayleigh_quotient(A, B, k=6), np.ones(16), max_nodes=count)
        for count in (0, 1, 5, 20)
    ]
    for c in found:
        check(c, A, B, 6, is_proved=False)
    assert [c.num_nodes for c in found] == [0, 1, 5, 20]
    assert not found[-1].certified
    assert "max_nodes" in found[-1].message
    assert np.all(np.diff([c.bound for c in found]) <= 0)


@pytest.mark.slow
@pytest.mark.parametrize("has_b", [False, True])
def test_large_operators_read_only_their_neighbours(has_b, monkeypatch):
    for name in ("_MOST_DENSE", "_MOST_READ_WHOLE", "_FEWEST_NEIGHBOURS"):
        monkeypatch.setattr(supports, name, 4)
    for seed in range(6):
        X, Y = np.random.default_rng(seed).normal(size=(2, 12, 30))
        A, B = Gram(X), Gram(Y, ridge=4.0) if has_b else None
        c = ipbc.certify(rayleigh_quotient(A, B, k=3), np.ones(30))
        check(c, X.T @ X, Y.T @ Y + 4 * np.eye(30) if has_b else None, 3)


@pytest.mark.parametrize("count", [0, 1, 70, 200])
def test_a_rows_largest_values_are_summed_closely_for_a_large_k(count):
    values = np.random.default_rng(0).exponential(size=(5, 200))
    exact = -np.sort(-values)[:, :count].sum(axis=1)
    found = np.asarray(support_bounds._largest_sums(values, np.zeros(5), count, 200))
    assert np.all(found >= exact * (1 - 1e-12))
    np.testing.assert_allclose(found, exact, 1e-3)


def test_a_hidden_support_is_found():
    """Its variables have the least variance, and no pair of them stands out."""
    A = np.diag(np.r_[np.full(5, 1.0), np.full(11, 1.7)])
    A[:5, :5] += 0.2 * (1 - np.eye(5))
    c = ipbc.certify(rayleigh_quotient(A, k=5), np.eye(16)[15], rtol=1e-8)
    assert c.certified
    np.testing.assert_allclose(c.x, np.r_[np.ones(5), np.zeros(11)] / 5**0.5, atol=1e-12)


def test_with_no_limit_the_eigenvalue_is_proved():
    A, B = pencil("definite", np.random.default_rng(2), 12, float)
    c = ipbc.certify(rayleigh_quotient(A, B), np.ones(12), rtol=1e-8)
    assert c.certified
    assert c.value <= linalg.eigvalsh(A, B)[-1] * (1 + 1e-12) <= c.bound


def test_columns_of_zeros_are_left_out():
    A, B = (np.pad(M, (0, 2)) for M in pencil("definite", np.random.default_rng(3), 8, float))
    c = ipbc.certify(rayleigh_quotient(A, B, k=3), np.ones(10))
    assert c.certified
    assert c.value * (1 - 1e-12) <= enumerated(A[:8, :8], B[:8, :8], 3) <= c.bound


@pytest.mark.parametrize(("coupling", "sign"), [(1.0, 1), (2.0, -1), (1.000001, -1)])
def test_a_denominator_that_vanishes_on_a_support_has_no_bound(coupling, sign):
    B = np.eye(4, dtype=np.float32)
    B[0, 1] = B[1, 0] = coupling
    c = ipbc.certify(rayleigh_quotient(sign * np.eye(4), B, k=2), np.ones(4), max_nodes=100)
    assert c.bound == np.inf
    assert not c.certified
    assert "B " in c.message


def test_b_need_only_be_definite_on_each_support():
    for seed in range(4):
        X, Y = np.random.default_rng(seed).normal(size=(2, 7, 12))
        A, B = np.float32(X.T @ X), np.float32(Y.T @ Y - 0.01 * np.eye(12))
        check(ipbc.certify(rayleigh_quotient(A, B, k=3), np.ones(12)), A, B, 3)


def test_a_start_is_kept_where_b_is_singular_on_its_support():
    Y = np.random.default_rng(0).normal(size=(4, 10))
    x = np.linalg.pinv(Y) @ np.ones(4)
    c = ipbc.certify(rayleigh_quotient(Gram(Y.sum(axis=0)[None]), Gram(Y)), x, max_nodes=0)
    np.testing.assert_allclose(c.value, 4)


def test_a_penalty_is_refused_by_name():
    with pytest.raises(TypeError, match="l0 or l1 penalty"):
        ipbc.certify(rayleigh_quotient(np.eye(3), l0=0.1), np.ones(3))


@pytest.mark.slow
def test_the_published_cases(data_dir):
    files = [np.load(path) for path in sorted(data_dir.glob("*.npz"))]
    cases = [
        (f["A"], *pair)
        for f in files
        if "A" in f
        for pair in zip(f["k"], f["published"], strict=True)
    ]
    assert len(cases) == 27
    for A, k, published in cases:
        c = ipbc.certify(rayleigh_quotient(A, k=int(k)), np.ones(len(A)))
        assert c.certified
        assert c.bound >= published * (1 - 2e-4)
