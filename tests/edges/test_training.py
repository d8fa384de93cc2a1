"""Matrices from an accelerator's products, donated buffers, and folds that lack a class."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg
from sklearn.model_selection import KFold

import ipbc_jax as ipbc
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.estimators import SparseLDA, SparsePCA, SparsityCV


def rounded_covariance(rng, size):
    """A weighted covariance in mixed units, with its factors rounded as a TPU rounds them."""
    X = (rng.normal(size=(2 * size, size)) + rng.normal(size=(2 * size, 1))) * np.logspace(
        0, 2, size
    )
    weighted = X * rng.exponential(size=(2 * size, 1))
    left, right = (M.astype(jnp.bfloat16).astype(np.float32) for M in (weighted, X))
    return left.T @ right


@pytest.mark.parametrize(
    ("size", "wrap"),
    [(12, lambda f: f), (12, jax.jit), pytest.param(520, lambda f: f, marks=pytest.mark.slow)],
)
def test_an_accelerators_rounding_is_solved_as_the_symmetric_part(size, wrap):
    rng, solve = np.random.default_rng(0), wrap(functools.partial(ipbc.sparse_eig, k=4))
    with enable_x64(False):
        for _ in range(5):
            A, B = rounded_covariance(rng, size), rounded_covariance(rng, size)
            r = solve(A, B)
            kept = np.ix_(*[np.flatnonzero(r.x)] * 2)
            best = linalg.eigvalsh(*((M + M.T).astype(float)[kept] for M in (A, B)))[-1]
            assert r.converged
            assert r.value == pytest.approx(best, rel=1e-5)
        A[-1, -2] += 0.5 * A[-1, -1]
        assert jax.jit(lambda: ipbc.problems.rayleigh_quotient(A).blocks.args.status)() == (
            ipbc.Status.ASYMMETRIC
        )


def test_an_accelerators_rounding_is_taken_in_a_coupling():
    W = -rounded_covariance(np.random.default_rng(0), 6)
    with enable_x64(False):
        for coupling in (ipbc.couplings.Quadratic(W), ipbc.couplings.MaxOfQuadratics(W[None])):
            assert coupling._status(np.float32) == ipbc.Status.RUNNING


@pytest.mark.parametrize("method", [ipbc.AdaptiveIPBC(), ipbc.IPBC()])
def test_a_training_step_may_donate_x_and_the_state(method):
    problem = ipbc.problems.analytic(2, 10.0)
    optimizer = ipbc.as_optax(problem, method)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def train(x, state):
        updates, state = optimizer.update(None, state, x)
        return optax.apply_updates(x, updates), state

    x = jnp.array([3.0, 0.5])
    own = method.init(problem, x)
    jax.jit(lambda *both: both, donate_argnums=(0, 1))(jnp.copy(x), own)
    state = optimizer.init(x)
    for _ in range(300):
        x, state = train(x, state)
    np.testing.assert_allclose(x, 1, atol=1e-3)


X = np.random.default_rng(0).normal(size=(30, 4))
LABELS = np.array(["a", "b"] * 15, object)
LABELS[14] = "rare"


@pytest.mark.parametrize("options", [{"priors": [0.4, 0.4, 0.2]}, {"n_components": 2}])
def test_a_fold_without_a_class_is_named(options):
    with pytest.raises(ValueError, match=r"^The training rows of fold 1 .*\['rare'\]"):
        SparsityCV(SparseLDA(**options), [2], cv=KFold(3)).fit(X, LABELS)


def test_a_fold_is_blamed_only_if_all_the_data_can_be_fitted():
    with pytest.raises(ValueError, match=r"^n_components"):
        SparsityCV(SparseLDA(n_components=3), [2], cv=KFold(3)).fit(X, LABELS)
    with pytest.raises(ValueError, match=r"fold 0 of cv.*n_components"):
        SparsityCV(SparsePCA(n_components=3), [2], cv=[([0, 1], [2, 3])]).fit(X)
