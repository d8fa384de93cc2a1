"""Every way of giving a matrix leads to the dense answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse

import ipbc_jax as ipbc
from ipbc_jax.operators import Gram, MatVec
from ipbc_jax.operators._base import Scaled
from ipbc_jax.operators._convert import as_operator
from tests.eig.references import top_pair

RNG = np.random.default_rng(0)
M, X = (RNG.integers(-3, 4, (n, 20)) * (RNG.random((n, 20)) < 0.4) * 1.0 for n in (4, 30))
A, B = M.T @ M, X.T @ X + np.eye(20)


def product(x, matrix):
    return matrix @ x


def read_only(matrix):
    matrix = np.asfortranarray(matrix)
    matrix.flags.writeable = False
    return matrix


OPERATORS = {
    "gram": lambda: (Gram(M), Gram(X, ridge=1)),
    "sparse gram": lambda: (Gram(M), Gram(scipy.sparse.csr_array(X), ridge=np.ones(20))),
    "scipy": lambda: (scipy.sparse.csc_matrix(A), scipy.sparse.coo_array(B)),
    "jax sparse": lambda: (sparse.BCOO.fromdense(A, nse=400), sparse.BCSR.fromdense(B)),
    "matvec": lambda: (MatVec(product, 20, A), MatVec(product, 20, B, diagonal=np.diag(B))),
    "function": lambda: (A, lambda x: jnp.asarray(B) @ x),
}
ARRAYS = {
    "lists": lambda: (A.tolist(), B.tolist()),
    "integers": lambda: (A.astype(np.int8), B.astype(int)),
    "read-only Fortran": lambda: (read_only(A), read_only(B)),
    "frames": lambda: (pd.DataFrame(A), pd.DataFrame(B)),
}


@pytest.mark.slow
@pytest.mark.parametrize("make", (OPERATORS | ARRAYS).values(), ids=OPERATORS | ARRAYS)
def test_the_form_of_the_input_does_not_matter(make):
    r = ipbc.sparse_eig(*make(), k=5)
    assert r.converged
    np.testing.assert_allclose(r.x, ipbc.sparse_eig(A, B, k=5).x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(OPERATORS)[:-1])
def test_each_part_of_an_operator(name):
    scale, values, indices = np.linspace(1, 2, 20), jnp.array([1.0, -2, 3]), jnp.array([7, 0, 19])
    dense = scale[:, None] * B * scale

    @jax.jit
    def parts(matrix):
        return (
            matrix @ np.eye(20),
            matrix._diagonal(float),
            matrix._rows(indices, float),
            matrix._block(indices, float),
            matrix._times_sparse(indices, values),
        )

    rows = dense[np.asarray(indices)]
    expected = dense, np.diag(dense), rows, rows[:, indices], values @ rows
    found = parts(Scaled(as_operator(OPERATORS[name]()[1], "B"), scale))
    for part, reference in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, reference, atol=1e-11)


@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize("each_column", [False, True])
def test_a_gram_times_several_sparse_vectors(size, each_column):
    rng = np.random.default_rng(size)
    X, ridge = rng.normal(size=(6, size)), rng.uniform(size=size if each_column else ())
    indices, x = np.array([[7, 0, 19], [3, 7, 4]]), np.zeros((2, size))
    np.put_along_axis(x, indices, rng.normal(size=(2, 3)), axis=1)
    found = jax.jit(Gram._times_sparse_rows)(Gram(X, ridge), x, indices)
    np.testing.assert_allclose(found, x @ X.T @ X + ridge * x, atol=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_wide_planted_support_is_found(dtype):
    rng = np.random.default_rng(1)
    samples, shift = rng.normal(size=(400, 20_000)).astype(dtype), np.zeros(20_000, dtype)
    planted = np.sort(rng.choice(20_000, 5, replace=False))
    shift[planted] = 3
    between = Gram((shift + 0.2 * samples[0])[None])
    r = ipbc.sparse_eig(between, Gram(samples / 20, ridge=0.1), k=5)
    assert r.converged
    np.testing.assert_array_equal(np.flatnonzero(r.x), planted)


def test_a_large_product_needs_no_diagonal():
    spike = np.zeros(9000)
    spike[[5, 70, 8000]] = [3, -2, 2]
    r = ipbc.sparse_eig(MatVec(lambda x, v: x + v * (v @ x), 9000, spike), k=3)
    np.testing.assert_allclose(r.x, spike / np.linalg.norm(spike), atol=1e-10)


def test_a_large_operator_without_sparsity():
    rng = np.random.default_rng(2)
    left, right = rng.normal(size=(3, 300)), rng.normal(size=(100, 300))
    r = ipbc.sparse_eig(Gram(left), Gram(right, ridge=20.0))
    value, x = top_pair(left.T @ left, right.T @ right + 20 * np.eye(300))
    assert r.converged
    assert r.value == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(r.x, x, atol=1e-5)


@pytest.mark.parametrize(
    "options", [{"k": 5}, {"l0": 0.1}, {"l1": 0.1}, {}, {"k": 5, "method": ipbc.IPBC()}], ids=str
)
def test_no_square_array_is_formed(options):
    data = jax.ShapeDtypeStruct((30, 7001), float)
    solve = jax.jit(lambda left, right: ipbc.sparse_eig(Gram(left), Gram(right, 1.0), **options))
    text = solve.lower(data, data).as_text()
    assert "30x7001" in text
    assert "7001x7001" not in text


@pytest.mark.slow
def test_a_wide_gram_has_the_dense_diagonal_and_shows_a_nan():
    wide = np.random.default_rng(1).normal(size=(23, 300))
    np.testing.assert_allclose(Gram(wide, 0.5)._diagonal(float), np.diag(wide.T @ wide) + 0.5)
    wide[22, 7] = np.nan
    with pytest.raises(ValueError, match="B holds NaN"):
        ipbc.sparse_eig(Gram(np.ones((1, 300))), Gram(wide, 0.5), k=2)
