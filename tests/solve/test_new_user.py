"""Problems that are not among the examples, written as a newcomer would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import ipbc_jax as ipbc
from tests.solve.families import KEY, definite, slsqp


def sharpe(w, market):
    returns, covariance = market
    return returns @ w, jnp.sqrt(w @ covariance @ w)


def ridge(w, market):
    return -0.1 * w @ w


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_sharpe_ratio_with_a_ridge_on_the_simplex(dtype):
    rng = np.random.default_rng(0)
    covariance, mixed = 0.04 * definite(rng, 6), rng.normal(0.05, 0.05, 6)
    for returns in (mixed, -np.abs(mixed)):
        market = returns.astype(dtype), covariance.astype(dtype)
        problem = ipbc.problems.sum_of_ratios(sharpe, ipbc.sets.Simplex(), market, coupling=ridge)
        r = ipbc.multistart(problem, np.ones(6, dtype) / 6, KEY)
        best, value = slsqp(
            lambda w, returns=returns: returns @ w / np.sqrt(w @ covariance @ w) - 0.1 * w @ w,
            [*np.eye(6), *rng.dirichlet(np.ones(6), 10)],
            bounds=[(0, 1)] * 6,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        )
        assert r.converged
        np.testing.assert_allclose(r.value, value, rtol=1e-5)
        np.testing.assert_allclose(r.x, best, atol=1e-3)


@pytest.mark.slow
def test_saturating_returns_under_a_shared_budget(dtype):
    a, b = np.random.default_rng(1).uniform(0.2, 4, (2, 12))

    def at_price(price):
        return np.maximum((np.sqrt(b / price) - b) / a, 0)

    best = at_price(brentq(lambda price: at_price(price).sum() - 2, 1e-6, 1e3))
    problem = ipbc.problems.sum_of_ratios(
        lambda x, _: (x, a.astype(dtype) * x + b.astype(dtype)), ipbc.sets.BudgetBox(0, None, 2)
    )
    r = ipbc.solve(problem, jnp.zeros(12))
    assert r.converged
    np.testing.assert_allclose(r.x, best, atol=1e-3 if dtype is np.float32 else 1e-7)
    np.testing.assert_array_equal(r.x == 0, best == 0)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_minimum_of_two_rayleigh_quotients(dtype):
    rng = np.random.default_rng(2)
    A, B = definite(rng, 2, 5), definite(rng, 2, 5)
    problem = ipbc.problems.sum_of_ratios(
        lambda x, M: (M[0] @ x @ x, M[1] @ x @ x),
        ipbc.sets.Sphere(),
        args=(jnp.asarray(A), jnp.asarray(B)),
        minimize=True,
    )
    r = ipbc.multistart(problem, jnp.ones(5), jax.random.key(0))
    _, value = slsqp(lambda x: -np.sum(A @ x @ x / (B @ x @ x)), rng.normal(size=(20, 5)))
    assert r.converged
    assert r.value.dtype == dtype
    np.testing.assert_allclose(r.value, -value, rtol=1e-5)
