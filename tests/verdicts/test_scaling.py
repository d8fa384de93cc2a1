"""Fits whose columns differ by many orders, where a small gradient says little of the gain left."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ipbc_jax as ipbc
from benchmarks import references
from ipbc_jax import penalties, problems, sets

pytestmark = pytest.mark.slow


def squared_error(x, data):
    return jnp.sum((data[0] @ x - data[1]) ** 2), 1.0


def cost(x, X, y):
    return np.sum((X.astype(float) @ np.asarray(x, float) - y) ** 2)


def with_a_year(seed, dtype):
    """An intercept, a calendar year and two ordinary columns."""
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(80), rng.integers(1990, 2020, 80), rng.normal(size=(80, 2))]
    y = 0.3 * (X[:, 1] - 2005) + X[:, 2] + rng.normal(size=80)
    return X.astype(dtype), y.astype(dtype)


def in_mixed_units(seed, dtype):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, 60))
    y = X @ rng.normal(size=60) + rng.normal(size=300)
    return (X * 10 ** rng.uniform(-5, 5, 60)).astype(dtype), y.astype(dtype)


@pytest.mark.parametrize(("draw", "lower"), [(with_a_year, -np.inf), (in_mixed_units, 0.0)])
def test_least_squares_converge_to_scipys_fit(draw, lower, dtype):
    allowed = sets.Box(lower, np.inf)
    for seed in range(6):
        X, y = draw(seed, dtype)
        problem = problems.sum_of_ratios(squared_error, allowed, (X, y), minimize=True)
        result = ipbc.solve(problem, np.ones(X.shape[1], dtype))
        scaled = X / np.linalg.norm(X.astype(float), axis=0)
        best = optimize.lsq_linear(scaled, y.astype(float), (lower, np.inf), "bvls")
        assert result.converged
        assert cost(result.x, X, y) <= 2 * best.cost * (1 + 1e-3)


def test_a_fit_within_a_ball_is_right_or_not_converged(dtype):
    for seed in range(4):
        X, y = with_a_year(seed, dtype)
        problem = problems.sum_of_ratios(squared_error, sets.Ball(1e4), (X, y), minimize=True)
        result = ipbc.solve(problem, np.zeros(4, dtype))
        best = np.linalg.lstsq(X.astype(float), y.astype(float))[0]
        assert np.linalg.norm(best) < 1e4
        assert result.converged == (cost(result.x, X, y) <= cost(best, X, y) * (1 + 1e-3))


def test_a_ridge_fit_has_the_closed_forms_derivative(dtype):
    @jax.jit
    @jax.jacrev
    def slope(ridge, X, y):
        def ridged(x, _):
            return squared_error(x, (X, y))[0] + ridge * x @ x, 1.0

        return ipbc.solve(
            problems.sum_of_ratios(ridged, None, minimize=True), jnp.zeros(5, dtype)
        ).x

    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(50, 5)) * np.logspace(-1, 4, 5), rng.normal(size=50)
        inverse = np.linalg.inv(X.T @ X + np.eye(5))
        right = -inverse @ inverse @ X.T @ y
        found = slope(dtype(1), X.astype(dtype), y.astype(dtype))
        assert np.linalg.norm(found - right) <= 1e-2 * np.linalg.norm(right)


def test_absolute_errors_with_an_l1_penalty_match_the_linear_programme(dtype):
    def absolute_error(x, data):
        return jnp.sum(jnp.abs(data[0] @ x - data[1])), 1.0

    def value(weight, data):
        block = ipbc.Block(absolute_error, penalty=penalties.L1(weight), args=data)
        problem = ipbc.Problem(block, minimize=True)
        result = ipbc.solve(problem, jnp.zeros(6, dtype), multipliers=True)
        return result.value, result.converged

    differentiated = jax.jit(jax.value_and_grad(value, has_aux=True))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(40, 6)).astype(dtype), rng.normal(size=40).astype(dtype)
        costs = np.r_[np.full(12, 2.0), np.ones(80)]
        equalities = np.c_[X, -X, np.eye(40), -np.eye(40)]
        best = references.linear_programme(costs, A_eq=equalities, b_eq=y, bounds=(0, None))
        (found, converged), slope = differentiated(dtype(2), (X, y))
        assert converged
        np.testing.assert_allclose(found, best.fun, rtol=1e-4)
        np.testing.assert_allclose(slope, best.x[:12].sum(), rtol=1e-2, atol=1e-4)


def uncentred(seed, size):
    rng = np.random.default_rng(seed)
    standard = rng.normal(size=(2 * size + 40, size))
    X = (standard + 10 ** rng.uniform(0, 2, size)) * 10 ** rng.uniform(-1, 2, size)
    X[:, 0] = 1
    y = 1 + standard[:, 1:] @ rng.normal(size=size - 1) / size**0.5 + 0.2 * standard[:, 0]
    return np.float32(X), np.float32(y)


def in_a_wide_ball(X, y):
    problem = problems.sum_of_ratios(squared_error, sets.Ball(1e3), (X, y), minimize=True)
    return ipbc.solve(problem, jnp.zeros(X.shape[1]))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_many_collinear_features_converge_only_at_the_optimum(dtype):
    cases, solve = [uncentred(seed, 200) for seed in range(12)], jax.jit(in_a_wide_ball)
    runs = [(solve(X, y), X.astype(float), y.astype(float)) for X, y in cases]
    converged = [(np.asarray(r.x, float), X, y) for r, X, y in runs if r.converged]
    assert len(converged) >= 10
    for x, X, y in converged:
        assert cost(x, X, y) < 1.001 * cost(np.linalg.lstsq(X, y)[0], X, y)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_fit_that_newton_cg_finishes_has_derivatives(dtype):
    designs, targets = map(np.stack, zip(*(uncentred(seed, 8) for seed in range(12)), strict=True))
    jacobian = jax.jacrev(lambda X, y: X @ in_a_wide_ball(X, y).x, argnums=1)
    for X, found in zip(designs, jax.jit(jax.vmap(jacobian))(designs, targets), strict=True):
        basis = np.linalg.qr(X.astype(float))[0]
        assert np.linalg.norm(found - basis @ basis.T) < 0.02 * 8**0.5
