"""Hermitian pencils, against enumeration and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import ipbc_jax as ipbc
from ipbc_jax.operators import Gram, MatVec
from tests.complex.draws import definite, in_precision, normal

X, Y = normal(0, 3, 10), normal(1, 20, 10) * np.logspace(-1, 1, 10)
A, B = X.conj().T @ X, Y.conj().T @ Y


def top(A, B, support):
    block = np.ix_(support, support)
    return scipy.linalg.eigh(A[block], B[block], eigvals_only=True)[-1]


def enumerated(A, B, k):
    return max(top(A, B, support) for support in itertools.combinations(range(len(A)), k))


def assert_is_answer(r, A, B, value, rtol=1e-7):
    x = np.asarray(r.x)
    assert r.converged
    assert np.isclose(r.value, value, rtol=rtol)
    assert np.isclose((x.conj() @ A @ x / (x.conj() @ B @ x)).real, value, rtol=rtol)
    assert x[np.argmax(np.abs(x))] == np.max(np.abs(x))
    assert np.isclose(np.linalg.norm(x), 1)


@pytest.mark.exhaustive("float64")
@pytest.mark.slow
def test_antenna_selection_matches_enumeration(dtype):
    for seed, rank, k in itertools.product(range(3), (1, 10), (1, 3, 5)):
        A, B = definite(seed, 10, rank), definite(seed + 9, 10)
        r = ipbc.sparse_eig(in_precision(dtype, A), in_precision(dtype, B), k=k)
        assert (r.x.dtype, r.value.dtype) == (in_precision(dtype, A).dtype, dtype)
        assert np.count_nonzero(r.x) == k
        assert_is_answer(r, A, B, enumerated(A, B, k), rtol=1e3 * np.finfo(dtype).eps)


FORMS = {
    "no B": lambda: (A, None, A, np.eye(10)),
    "real A": lambda: (A.real, B, A.real, B),
    "real B": lambda: (A, B.real, A, B.real),
    "data": lambda: (Gram(X), Gram(Y, 0.5), A, B + 0.5 * np.eye(10)),
    "sparse": lambda: (scipy.sparse.csr_array(A), Gram(scipy.sparse.csr_array(Y)), A, B),
    "products": lambda: (lambda x: A @ x, MatVec(lambda x, B: B @ x, 10, B), A, B),
}


@pytest.mark.parametrize("form", [pytest.param(each, marks=pytest.mark.slow) for each in FORMS])
@pytest.mark.exhaustive("real A", "sparse", "no B")
def test_every_form_of_matrix(form):
    given_A, given_B, A, B = FORMS[form]()
    assert_is_answer(ipbc.sparse_eig(given_A, given_B, k=3), A, B, enumerated(A, B, 3))


@pytest.mark.slow
@pytest.mark.parametrize("as_data", [False, True])
def test_turning_each_variable_of_a_large_real_pencil_changes_nothing(as_data):
    data = ipbc.datasets.sfda(jax.random.key(0), n_features=1100, n_samples=200)
    turns, real = np.exp(1j * np.arange(1100)), [np.asarray(M.X) for M in data.operators()]
    turned = [Gram(X * turns) if as_data else (X * turns).conj().T @ (X * turns) for X in real]
    expected = ipbc.sparse_eig(*map(Gram, real), k=8)
    found = ipbc.sparse_eig(*turned, k=8)
    assert np.isclose(found.value, expected.value)
    np.testing.assert_allclose(np.abs(found.x), np.abs(expected.x), atol=1e-7)


def test_no_sparsity():
    assert_is_answer(ipbc.sparse_eig(A, B), A, B, top(A, B, range(10)))


@pytest.mark.slow
def test_a_price_on_each_antenna():
    best = max(enumerated(A, B, k) - 0.3 * k for k in range(1, 11))
    assert np.isclose(ipbc.sparse_eig(A, B, l0=0.3).value, best)


@pytest.mark.slow
def test_l1_on_one_channel_is_the_real_problem_of_its_magnitudes():
    h = X[0]
    found, expected = (ipbc.sparse_eig(np.outer(v, v.conj()), l1=1.5) for v in (h, np.abs(h)))
    assert np.isclose(found.value, expected.value)
    np.testing.assert_allclose(np.abs(found.x), expected.x, atol=1e-6)


@pytest.mark.parametrize("method", [ipbc.IPBC(), ipbc.TRFM(), ipbc.AdaptiveIPBC()])
@pytest.mark.slow
def test_each_method_ends_at_the_top_of_its_support(method):
    B = definite(3, 10)
    r = ipbc.sparse_eig(A, B, k=4, method=method, tol=1e-8)
    assert_is_answer(r, A, B, top(A, B, np.flatnonzero(r.x)))


def test_the_ready_problem_is_complex_from_a_real_start():
    r = ipbc.solve(ipbc.problems.rayleigh_quotient(A), np.ones(10))
    assert np.isclose(r.value, np.linalg.eigvalsh(A)[-1])


@pytest.mark.slow
def test_derivatives_match_differences():
    def loss(X):
        r = ipbc.sparse_eig(Gram(X), B, k=3)
        return r.value + jnp.sum((r.x * normal(5, 10)).real)

    change, value = normal(4, *X.shape), jax.jit(loss)
    expected = (value(X + 1e-6 * change) - value(X - 1e-6 * change)) / 2e-6
    assert np.isclose(jnp.sum(jax.grad(loss)(X) * change).real, expected, rtol=1e-5)


def test_operators_multiply():
    x = normal(2, 10)
    np.testing.assert_allclose(Gram(X, 2.0) @ x, A @ x + 2 * x)
    np.testing.assert_allclose(Gram(X) @ x.real, A @ x.real)
    np.testing.assert_allclose(Gram(X.real) @ x, X.real.T @ X.real @ x)


@pytest.mark.parametrize("wrong", [X.T @ X, A + 1j * np.eye(10), scipy.sparse.csr_array(X.T @ X)])
@pytest.mark.slow
def test_a_matrix_that_is_not_hermitian_is_refused(wrong):
    with pytest.raises(ValueError, match="A is not Hermitian"):
        ipbc.sparse_eig(wrong, B, k=3)
