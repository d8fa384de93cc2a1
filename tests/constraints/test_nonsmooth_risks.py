"""Nonsmooth measures of risk, against linear programming."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from ipbc_jax._problem.piecewise import Piecewise


def cvar_rows(R):
    count = len(R)
    return sparse.hstack([-R, -sparse.eye(count), -np.ones((count, 1))]), 20 / count, 1


def shortfall_rows(R):
    return sparse.hstack([-R, -sparse.eye(len(R)), np.zeros((len(R), 1))]), 1 / len(R), 0


def drawdown_rows(R):
    eye, ones = sparse.eye(len(R)), np.ones((len(R), 1))
    falls = sparse.hstack([-R, sparse.eye(len(R), k=-1) - eye, 0 * ones]).tocsr()[1:]
    return sparse.vstack([falls, sparse.hstack([0 * R, eye, -ones])]), 0, 1


RISKS = {
    "top_k": (lambda r: jax.lax.top_k(-r, len(r) // 20)[0].mean(), cvar_rows),
    "sort": (lambda r: -jnp.sort(r)[: len(r) // 20].mean(), cvar_rows),
    "relu": (lambda r: jax.nn.relu(-r).mean(), shortfall_rows),
    "drawdown": (lambda r: jnp.max(jax.lax.cummax(r.cumsum()) - r.cumsum()), drawdown_rows),
}


def returns(seed, assets):
    rng = np.random.default_rng(seed)
    market = rng.standard_t(5, (1000, 1)) * rng.uniform(0.3, 1.2, assets)
    return 0.01 * (market + rng.standard_t(5, (1000, assets))) + rng.uniform(0, 1e-3, assets)


def best_portfolio(name, R):
    risk = RISKS[name][0]
    problem = problems.sum_of_ratios(lambda w, R: ((R @ w).mean(), risk(R @ w)), sets.Simplex(), R)
    return ipbc.solve(problem, np.ones(R.shape[1], R.dtype))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "assets", "dtype"),
    [
        ("top_k", 260, np.float64),
        ("sort", 40, np.float32),
        ("relu", 100, np.float32),
        ("drawdown", 30, np.float64),
    ],
    indirect=["dtype"],
)
@pytest.mark.exhaustive("drawdown", "relu")
def test_mean_over_risk_matches_charnes_and_cooper(name, assets, dtype):
    R, rows = returns(1, assets), RISKS[name][1]
    A, each, level = rows(R)
    costs, mean = (
        np.r_[np.zeros(assets), np.full(1000, each), level],
        np.r_[R.mean(0), np.zeros(1001)],
    )
    best = 1e3 / linprog(costs, A, np.zeros(A.shape[0]), [mean], [1e3], method="highs-ipm").fun
    r = best_portfolio(name, R.astype(dtype))
    assert r.converged
    np.testing.assert_allclose(r.value, best, rtol=1e-6 if dtype is np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_rounding_of_a_thousand_maxima_does_not_hold_up_the_barrier(dtype):
    for seed in range(8):
        r = best_portfolio("relu", returns(seed, 100).astype(dtype))
        assert r.converged
        assert r.num_steps < 70


@pytest.mark.slow
def test_a_solution_on_a_kink_has_derivatives():
    def solved(c):
        def ratio(w, c):
            return jnp.minimum(c * w[0] + w[1], w[0] + 4 * w[1]), 1 + w @ w

        return ipbc.solve(problems.sum_of_ratios(ratio, sets.Box(0, 2), c), np.array([1, 0.1])).x

    def where_the_lines_meet(c):
        return jnp.array([3, c - 1]) / jnp.hypot(3.0, c - 1)

    np.testing.assert_allclose(jax.jacrev(solved)(3.0), jax.jacrev(where_the_lines_meet)(3.0), 1e-5)


@pytest.mark.slow
def test_smoothed_operations_stay_near_the_exact_ones_and_have_the_slopes_of_their_values():
    def outputs(x):
        table = x.reshape(3, 4)
        parts = [
            jnp.clip(x, -0.5, np.inf) + jnp.abs(x),
            table.min(axis=0),
            jax.lax.cummin(table, axis=1, reverse=True),
            jax.lax.cummax(table, axis=0),
            jnp.sort(table, axis=0)[0],
            jax.lax.top_k(table, 2)[0].sum(axis=1),
            jnp.max(jnp.where(table > 0.5, table, -np.inf)),
        ]
        return jnp.concatenate([*map(jnp.ravel, parts)])

    @jax.jit
    def measured(x, step):
        function = Piecewise(outputs, x)
        counts, exact = function.jumps(x, jnp.sum), function.exact_pieces()

        def smoothed(x, width):
            return function(x, exact._replace(width=exact.width + width), counts)[0]

        ahead, behind = (smoothed(x + h * step, 0.05).sum() for h in (1e-6, -1e-6))
        slope = jax.jvp(lambda x: smoothed(x, 0.05).sum(), (x,), (step,))[1]
        errors = [jnp.abs(smoothed(x, width) - outputs(x)).max() for width in (0.0, 1e-9)]
        return errors, slope, (ahead - behind) / 2e-6

    for x, step in np.random.default_rng(0).normal(size=(4, 2, 12)):
        errors, slope, difference = measured(x.round(), step)  # with ties
        assert errors[0] < 1e-14 < errors[1] < 1e-7
        np.testing.assert_allclose(slope, difference, rtol=1e-5, atol=1e-5)
