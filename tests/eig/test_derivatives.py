"""Derivatives against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import ipbc_jax as ipbc
from ipbc_jax.operators import Gram
from tests.eig.references import random_pencil, top_pair

RNG = np.random.default_rng(0)
M, X, READOUT = RNG.normal(size=(2, 12)), RNG.normal(size=(30, 12)) / 5, RNG.normal(size=12)

LAYERS = {
    "dense, low rank": lambda M, X, t: ipbc.sparse_eig(M.T @ M, X.T @ X + t * jnp.eye(12), k=4),
    "gram": lambda M, X, t: ipbc.sparse_eig(Gram(M), Gram(X, t), k=4),
    "closed over": lambda M, X, t: ipbc.sparse_eig(lambda x: M @ x @ M, Gram(X, t), k=4),
    "sparse": lambda M, X, t: ipbc.sparse_eig(sparse.BCOO.fromdense(t * M.T @ M, nse=144), k=4),
    "l0": lambda M, X, t: ipbc.sparse_eig(Gram(M), Gram(X, 0.1), l0=3 * t),
    "l1": lambda M, X, t: ipbc.sparse_eig(Gram(M), Gram(X, 0.1), l1=20 * t, tol=1e-12),
    "no sparsity": lambda M, X, t: ipbc.sparse_eig(Gram(M), Gram(X, t)),
    "ipbc": lambda M, X, t: ipbc.sparse_eig(
        Gram(M), Gram(X, t), k=4, method=ipbc.IPBC(), tol=1e-13
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("layer", LAYERS.values(), ids=LAYERS)
@pytest.mark.exhaustive("gram", "sparse", "l0")
def test_both_modes_match_finite_differences(layer):
    inputs = (M, X, np.float64(0.2))
    rng = np.random.default_rng(1)
    direction = tuple(rng.normal(size=np.shape(value)) for value in inputs)

    def outputs(*inputs):
        r = layer(*inputs)
        return jnp.stack([r.value, r.x @ READOUT])

    @jax.jit
    def at(step):
        moved = [value + step * change for value, change in zip(inputs, direction, strict=True)]
        found, forward = jax.linearize(outputs, *moved)
        gradients = jax.vmap(jax.linear_transpose(forward, *moved))(jnp.eye(2))
        reverse = sum(
            jnp.tensordot(g, d, d.ndim) for g, d in zip(gradients, direction, strict=True)
        )
        return found, forward(*direction), reverse

    difference = (at(1e-5)[0] - at(-1e-5)[0]) / 2e-5
    for derivative in at(0.0)[1:]:
        np.testing.assert_allclose(derivative, difference, rtol=1e-5, atol=1e-6)


@pytest.mark.exhaustive("float64")
def test_the_gradient_of_the_value_has_its_closed_form(dtype):
    def value(A, B):
        r = ipbc.sparse_eig(A, B, k=4)
        return r.value, r

    A, B = random_pencil(0, 12, dtype=dtype)
    (by_a, by_b), r = jax.grad(value, (0, 1), has_aux=True)(A, B)
    expected = np.outer(r.x, r.x) / (r.x @ B @ r.x)
    np.testing.assert_allclose(by_a, expected, atol=1e-4)
    np.testing.assert_allclose(by_b, -r.value * expected, atol=1e-3)


@pytest.mark.slow
def test_a_large_eigenvector_matches_perturbation_theory():
    A, change = random_pencil(0, 300, rank=5)[0], random_pencil(1, 300)[0]
    x, found = jax.jvp(lambda A: ipbc.sparse_eig(A, tol=1e-11).x, (A,), (change,))
    values, vectors = np.linalg.eigh(A)
    rest = vectors[:, :-1]
    np.testing.assert_allclose(
        found, rest / (values[-1] - values[:-1]) @ rest.T @ change @ x, atol=1e-9
    )


def test_a_repeated_eigenvalue_gives_a_finite_gradient():
    gradient = jax.grad(lambda A: ipbc.sparse_eig(A, k=4).x @ READOUT)(jnp.eye(12))
    assert np.isfinite(gradient).all()


def test_an_ill_conditioned_b_has_the_right_derivative_in_float32():
    X, Y = np.split(np.random.default_rng(0).normal(size=(12, 30)).astype(np.float32), [2])
    slope = jax.jit(jax.grad(lambda ridge: ipbc.sparse_eig(Gram(X), Gram(Y, ridge)).value))
    for ridge in (1e-1, 1e-2, 3e-3):
        B = Y.T.astype(float) @ Y + ridge * np.eye(30)
        rho, x = top_pair(X.T.astype(float) @ X, B)
        assert slope(np.float32(ridge)) == pytest.approx(-rho * (x @ x) / (x @ B @ x), rel=1e-2)
