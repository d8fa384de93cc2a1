"""Derivatives at nonsmooth points, and beside a trial that failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import ipbc_jax as ipbc
from benchmarks import backtest, families, references
from ipbc_jax import problems, sets

slow = pytest.mark.slow


@pytest.mark.parametrize("limits", [{}, backtest.LIMITS], ids=["cost", "cost_and_caps"])
def test_the_closed_form_agrees_with_differences(limits):
    months = backtest.history(1)
    mean, rest = months["mean"][0], (months["cov"][0], backtest.EQUAL, backtest.COST)
    step = 1e-5 * np.random.default_rng(0).normal(size=mean.shape)
    up, down = (references.rebalanced(mean + move, *rest, **limits) for move in (step, -step))
    predicted = references.rebalancing_jacobian(mean, *rest, **limits) @ step
    assert np.linalg.norm((up - down) / 2 - predicted) < 2e-3 * np.linalg.norm(predicted)


@pytest.mark.parametrize("limited", [False, pytest.param(True, marks=slow)])
def test_jacobians_under_a_cost_agree_with_the_closed_form(limited, dtype):
    errors = backtest.jacobian_errors(12, limited)
    assert np.all(errors <= (backtest.JACOBIAN_ERROR if dtype is np.float32 else 1e-4)), errors


@slow
def test_a_small_holding_is_not_taken_for_a_nonsmooth_point(data_dir, dtype):
    with np.load(data_dir / "orlib_portfolio.npz") as markets:
        data = {"mean": markets["port1_mean"], "cov": markets["port1_cov"]}
    data |= {"held": np.full(31, 1 / 31), "cost": 0.001}
    np.testing.assert_allclose(references.rebalancing_jacobian(**data)[1, 1], 247.28, rtol=1e-4)

    def weight(mean):
        problem = problems.sum_of_ratios(families.net_sharpe, sets.Simplex(), data | {"mean": mean})
        return ipbc.solve(problem, data["held"]).x[1]

    np.testing.assert_allclose(jax.grad(weight)(data["mean"].astype(dtype))[1], 247.28, rtol=1e-2)


@slow
def test_every_month_of_a_backtest_is_right_and_leaves_untraded_assets_alone(dtype):
    months = backtest.history(12)
    right, moved = backtest.checked_months(months, *backtest.backtest(months))
    assert right.all()
    assert moved == 0


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_jacobians_beside_cash_agree_with_the_closed_form(dtype):
    """The curvatures span eight decades, and an asset that is not held has a huge column."""

    def weights(mean, cov):
        problem = problems.sum_of_ratios(
            families.sharpe, sets.Simplex(), {"mean": mean, "cov": cov}
        )
        return ipbc.solve(problem, jnp.ones_like(mean)).x

    jacobian, n = jax.jit(jax.jacrev(weights)), 12
    for seed in range(60):
        rng, riskless = np.random.default_rng(seed), np.arange(n) <= 2 * (seed >= 30)
        risk = np.where(riskless, 1e-4, np.r_[0, rng.uniform(0.05, 0.3, n - 1)])
        factors = rng.normal(size=(n, 2 * n))
        cov = (np.corrcoef(factors) * np.outer(risk, risk)).astype(dtype).astype(float)
        mean = (risk * np.r_[0.5, rng.normal(0.2, 0.3, n - 1)]).astype(dtype).astype(float)
        root = np.linalg.cholesky(cov)
        y = optimize.nnls(root.T, np.linalg.solve(root, mean))[0]
        held, inverse = np.ix_(y > 0, y > 0), np.zeros((n, n))
        inverse[held] = np.linalg.inv(cov[held])
        right = (inverse - np.outer(y / y.sum(), inverse.sum(axis=0))) / y.sum()
        assert np.linalg.norm(jacobian(mean, cov) - right) < 0.02 * np.linalg.norm(right), seed

    # Here rounding hides the best weights, so the point that was found has no derivative to give.
    cov, mean = np.diag(np.r_[1e-16, np.ones(n - 1)]), np.r_[3e-8, np.ones(n - 1)]
    assert np.isnan(jacobian(dtype(mean), dtype(cov))).all()


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_start_at_the_optimum_spoils_no_derivative(dtype):
    """No step has then seen any curvature. By the envelope theorem the gradient is x."""

    def value(c, x0):
        block = ipbc.Block(
            lambda x, c: (c @ x - x @ x / 2, 1.0), sets.Simplex(), c, gradient=lambda x, c: c - x
        )
        return ipbc.solve(ipbc.Problem(block), x0).value

    c = np.random.default_rng(0).uniform(0.9, 1.1, (60, 3)).astype(dtype)
    x = c - (c.sum(axis=1, keepdims=True) - 1) / 3
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(c, x), x, atol=1e-3)


def hump(x, level):
    return x, level + x**2


def peak(x, level):
    return x, level + x**2 + jnp.abs(x - 2)


def crosstalk(p, level):
    return p, level + p[::-1]


def _solve(ratio, allowed, level, **options):
    return ipbc.solve(problems.sum_of_ratios(ratio, allowed, level, **options), jnp.ones(2))


def _multistart(allowed, level):
    problem = problems.sum_of_ratios(hump, allowed, level)
    return ipbc.multistart(problem, jnp.ones(2), jax.random.key(0), 4)


def _pencil(level, top):
    """Its largest eigenvalue is 0.3 times the level, on the first two variables."""
    return level * jnp.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]), top * jnp.eye(3)


def _below(top):
    return ipbc.Constraint(lambda x, _: x.sum(), upper=top)


# Each solves at a level of 4 and a top of 10, and has this derivative by the level.
ROUTES = {
    "box": (lambda level, top: _solve(hump, sets.Box(0, top), level), -1 / 16),
    "sparse_eig": (lambda level, top: ipbc.sparse_eig(*_pencil(level, top), k=2), 0.3),
    "polyhedron": (
        lambda level, top: _solve(hump, sets.Polyhedron([[1, 1], [1, -1]], top, lower=0), level),
        -1 / 16,
    ),
    "subject_to": (
        lambda level, top: _solve(hump, sets.Box(0, 10), level, subject_to=_below(top)),
        -1 / 16,
    ),
    "nonsmooth": (lambda level, top: _solve(peak, sets.Box(0, top), level), -1 / 16),
    "penalty": (
        lambda level, top: _solve(
            hump, sets.Box(0, 10), level, penalty=ipbc.penalties.L0(top / 100)
        ),
        -1 / 16,
    ),
    "max_min": (
        lambda level, top: ipbc.solve(
            problems.max_min_of_ratios(crosstalk, sets.BudgetBox(0, None, top), level), jnp.ones(2)
        ),
        -5 / 81,
    ),
    "sphere": (
        lambda level, top: ipbc.solve(
            problems.rayleigh_quotient(*_pencil(level, top)), jnp.ones(3)
        ),
        0.3,
    ),
    "sum_rate": (
        lambda level, top: ipbc.solve(
            problems.sum_rate([[0.6, 0.8j]], top, level), jnp.ones((2, 1))
        ),
        1 / 14 - 1 / 4,
    ),
    "multistart": (lambda level, top: _multistart(sets.Box(0, top), level), -1 / 16),
    "cardinality": (
        lambda level, top: _multistart(sets.Sparse(1, within=sets.Box(0, top)), level),
        -1 / 32,
    ),
    "dense_eig": (lambda level, top: ipbc.sparse_eig(*_pencil(level, top)), 0.3),
}


@pytest.mark.parametrize(
    "route",
    [name if name in ("box", "sparse_eig") else pytest.param(name, marks=slow) for name in ROUTES],
)
@pytest.mark.exhaustive("float64")
def test_a_masked_failure_leaves_the_gradient_of_the_other_trials(route, dtype):
    trial, slope = ROUTES[route]

    def loss(level):
        results = jax.vmap(trial, (None, 0))(level, jnp.array([10, -1, jnp.nan], dtype))
        return jnp.where(results.converged, results.value, 0).sum(), results.converged

    gradient, converged = jax.jit(jax.grad(loss, has_aux=True))(dtype(4))
    np.testing.assert_array_equal(converged, [True, False, False])
    np.testing.assert_allclose(gradient, slope, rtol=2e-3)
