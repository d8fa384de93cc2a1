"""`multistart` over supports, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ipbc_jax as ipbc
from ipbc_jax import problems, sets

KEY = jax.random.key(0)
SPREADS = np.array([0.20, 0.18, 0.10, 0.04, 0.35, 0.15])
MARKET = (
    np.array([0.12, 0.10, 0.07, 0.03, 0.15, 0.09]),
    np.outer(SPREADS, SPREADS) * (0.3 + 0.7 * np.eye(6)),
)


def sharpe(w, market):
    return market[0] @ w, jnp.sqrt(w @ market[1] @ w)


def holdings(market, k, cap, floor=0.0, subject_to=None, **rows):
    within = sets.Polyhedron(
        A_eq=np.ones(len(market[0]), market[0].dtype), b_eq=1.0, lower=0.0, upper=cap, **rows
    )
    return problems.sum_of_ratios(
        sharpe, sets.Sparse(k, within, floor), market, subject_to=subject_to
    )


def enumerated(market, k, cap, floor=0.0, room=lambda w: 1.0):
    def on(support):
        def whole(v):
            return v @ np.eye(len(market[0]))[list(support)]

        run = scipy.optimize.minimize(
            lambda v: -(market[0] @ whole(v)) / np.sqrt(whole(v) @ market[1] @ whole(v)),
            np.full(len(support), 1 / len(support)),
            bounds=[(floor, cap)] * len(support),
            constraints=[
                {"type": "eq", "fun": lambda v: v.sum() - 1},
                {"type": "ineq", "fun": lambda v: room(whole(v))},
            ],
            tol=1e-12,
        )
        return -run.fun if run.success else -np.inf

    sizes = [n for n in range(1, k + 1) if n * floor <= 1 <= n * cap]
    return max(on(s) for n in sizes for s in itertools.combinations(range(len(market[0])), n))


def simulated(seed, size):
    rng = np.random.default_rng(seed)
    exposures = rng.normal(size=(4, size))
    return rng.normal(0.5, 0.5, size), exposures.T @ exposures + np.diag(rng.uniform(0.1, 2, size))


@pytest.mark.exhaustive("float64")
@pytest.mark.slow
def test_few_holdings(dtype):
    market = tuple(each.astype(dtype) for each in MARKET)
    r = ipbc.multistart(holdings(market, 3, 0.4), np.ones(6, dtype) / 6, KEY)
    assert r.converged
    assert np.isclose(r.value, 0.900552, rtol=2e-6)
    assert np.count_nonzero(r.x) == 3
    assert 0 <= r.x.min() <= r.x.max() <= dtype(0.4)
    assert abs(r.x.sum() - 1) <= 4 * np.finfo(dtype).eps
    assert r.value >= r.runs.value.max() * (1 - 1e-5)


@pytest.mark.slow
def test_floors_caps_and_contradictions_in_a_batch_and_the_price_of_a_cap():
    def best(market, cap, floor):
        r = ipbc.multistart(holdings(market, 3, cap, floor), np.ones(12), KEY, 8)
        return r.value, r

    limits = [(0.4, 0.1), (0.6, 0.3), (1.0, 0.45), (0.45, 0.25), (0.3, 0.1), (0.45, 0.4)]
    markets = [simulated(seed, 12) for seed in range(6)]
    solve = jax.vmap(jax.value_and_grad(best, 1, has_aux=True))
    (_, r), prices = solve(tuple(map(np.stack, zip(*markets, strict=True))), *np.transpose(limits))
    assert r.status.name.tolist() == ["CONVERGED"] * 4 + ["EMPTY_SET"] * 2
    for i, (cap, floor) in enumerate(limits[:4]):
        expected, x = enumerated(markets[i], 3, cap, floor), np.asarray(r.x[i])
        assert np.isclose(r.value[i], expected, rtol=1e-8)
        assert np.all((x == 0) | ((floor <= x) & (x <= cap)))
        assert np.isclose(r.runs.value[i].max(), r.value[i])
        slope = (expected - enumerated(markets[i], 3, cap - 1e-5, floor)) / 1e-5
        assert np.isclose(prices[i], slope, rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_solve_fills_a_support_that_has_room():
    r = ipbc.solve(holdings(MARKET, 6, 1.0), np.eye(6)[0])
    plain = ipbc.solve(problems.sum_of_ratios(sharpe, sets.Simplex(), MARKET), np.ones(6))
    assert np.isclose(r.value, plain.value)
    market = np.array([1.0, -1.0, -1.0, 1.0]), np.eye(4)
    np.testing.assert_allclose(
        ipbc.solve(holdings(market, 2, 1.0), np.eye(4)[0]).x, [0.5, 0, 0, 0.5]
    )


@pytest.mark.slow
def test_sector_limits():
    sectors, market = np.arange(3)[:, None] == np.arange(9) // 3, simulated(1, 9)
    r = ipbc.multistart(holdings(market, 3, 0.6, 0.1, A_ub=sectors, b_ub=0.45), np.ones(9), KEY)
    assert np.isclose(r.value, enumerated(market, 3, 0.6, 0.1, lambda w: 0.45 - sectors @ w))


@pytest.mark.slow
def test_a_risk_cap_beside_few_holdings():
    cap = ipbc.Constraint(lambda w, market: sharpe(w, market)[1], upper=0.047)
    r = ipbc.multistart(holdings(MARKET, 3, 0.9, 0.05, cap), np.ones(6), KEY, 8)
    assert np.isclose(
        r.value, enumerated(MARKET, 3, 0.9, 0.05, lambda w: 0.047**2 - w @ MARKET[1] @ w), rtol=1e-5
    )


def revenues(x, shop):
    appeal, prices = shop
    return (appeal * prices[None, :]) @ x, 1 + appeal @ x


def shops(count, size):
    rng = np.random.default_rng(0)
    return rng.lognormal(0, 2, (count, 6, size)), rng.uniform(1, 10, (count, size))


def best_assortment(appeal, prices, allowed):
    corners = np.array([*itertools.product((0, 1), repeat=len(prices))])
    corners = corners[allowed(corners)]
    return np.max(np.sum(corners @ (appeal * prices).T / (1 + corners @ appeal.T), axis=1))


@pytest.mark.slow
def test_assortments():
    def best(shop, most):
        problem = problems.sum_of_ratios(revenues, sets.Binary(2, most), shop)
        return ipbc.multistart(problem, np.zeros(14), KEY)

    cases, limits = shops(21, 14), np.array([3, 5, 14] * 6 + [4, 7, 1])
    r = jax.vmap(best)(cases, limits)
    assert r.status.name.tolist() == ["CONVERGED"] * 20 + ["EMPTY_SET"]
    assert np.isin(r.x[:20], (0, 1)).all()
    expected = [
        best_assortment(*case, lambda c, most=most: (c.sum(axis=1) >= 2) & (c.sum(axis=1) <= most))
        for *case, most in zip(*cases, limits[:20], strict=False)
    ]
    np.testing.assert_allclose(r.value[:20], expected)


@pytest.mark.slow
def test_an_assortment_on_a_shelf():
    shop, widths = tuple(each[0] for each in shops(1, 14)), np.linspace(1, 3, 14)

    def best(shelf):
        fits = ipbc.Constraint(lambda x, _: widths @ x, lower=shelf - 0.2, upper=shelf)
        problem = problems.sum_of_ratios(revenues, sets.Binary(), shop, subject_to=fits)
        return ipbc.multistart(problem, np.ones(14), KEY)

    r = jax.vmap(best)(np.array([5.0, 0.5]))
    assert r.status.name.tolist() == ["CONVERGED", "INFEASIBLE"]
    assert np.isclose(
        r.value[0], best_assortment(*shop, lambda c: abs(c @ widths - 4.9) <= 0.1 + 1e-12)
    )


@pytest.mark.slow
def test_a_plain_sparse_set_is_searched_too():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(15, 14)) + 2 * rng.normal(size=(15, 1)), rng.normal(size=15)
    problem = problems.sum_of_ratios(
        lambda b, _: (jnp.sum((X @ b - y) ** 2), 1.0), sets.Sparse(4), minimize=True
    )
    expected = min(np.linalg.lstsq(X[:, s], y)[1][0] for s in itertools.combinations(range(14), 4))
    assert np.isclose(ipbc.multistart(problem, np.ones(14), KEY).value, expected)


@pytest.mark.slow
def test_a_stack_keeps_each_block_in_its_set():
    block = ipbc.Block(
        lambda x, c: (c @ x, 1.0), sets.Sparse(2, sets.Simplex(), 0.25), np.eye(3)[:2]
    )
    r = ipbc.solve(ipbc.Problem(ipbc.Stack(block)), np.array([[0.5, 0.5, 0], [0, 0.5, 0.5]]))
    np.testing.assert_allclose(r.x, [[0.75, 0.25, 0], [0, 0.75, 0.25]])


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_floor_of_zero_in_a_batch_is_no_floor():
    def best(floor):
        return ipbc.solve(holdings(MARKET, 6, 1.0, floor), np.eye(6)[0]).value

    np.testing.assert_allclose(
        jax.vmap(best)(np.array([0, 0.1])), [enumerated(MARKET, 6, 1.0), 0.6]
    )


@pytest.mark.slow
def test_holding_nothing_does_not_spoil_a_neutral_portfolio():
    neutral = sets.Polyhedron(A_eq=np.ones(6), b_eq=0.0, lower=-0.5, upper=0.5)
    r = ipbc.multistart(
        problems.sum_of_ratios(sharpe, sets.Sparse(2, neutral, 0.2), MARKET), np.ones(6), KEY
    )
    pairs = itertools.permutations(np.eye(6), 2)
    assert np.isclose(
        r.value, max(np.divide(*sharpe(long - short, MARKET)) for long, short in pairs)
    )


def test_a_budget_that_is_met_to_rounding_counts_as_met(dtype):
    costs, budget = (
        (np.array([0.1, 0.6], dtype), 0.7) if dtype is np.float32 else (np.array([0.1, 0.2]), 0.3)
    )
    limit = ipbc.Constraint(lambda x, _: costs @ x - budget, upper=0.0)
    problem = problems.sum_of_ratios(lambda x, _: (x, 1.0), sets.Binary(), subject_to=limit)
    assert ipbc.solve(problem, np.ones(2, dtype)).value == 2


@pytest.mark.slow
def test_a_large_constant_that_is_switched_off_excuses_no_excess():
    def rows(x, M):
        return jnp.stack([x[0] + x[1] + M * (1 - x[2]), 600_000 * x[3] + 400_001 * x[4]])

    def status(x, M):
        limit = ipbc.Constraint(rows, upper=np.float32([1, 1e6]))
        problem = problems.sum_of_ratios(lambda x, _: (x, 1.0), sets.Binary(), M, subject_to=limit)
        return ipbc.solve(problem, np.float32(x)).status

    points = [0, 1, 1, 1, 0], [1, 1, 1, 0, 0], [0, 0, 1, 1, 1]
    found = [jax.vmap(lambda M, x=x: status(x, M))(np.float32([1e3, 1e7, 1e12])) for x in points]
    assert [set(each.name) for each in found] == [{"CONVERGED"}, {"INFEASIBLE"}, {"INFEASIBLE"}]


def test_a_floor_is_data():
    def structure(floor):
        return jax.tree.structure(sets.Sparse(3, sets.Simplex(), floor))

    traced = []
    jax.eval_shape(lambda floor: traced.append(structure(floor)), 0.1)
    assert structure(np.array([0.1, 0.1])) == structure(np.array([0, 0.1])) == traced[0]
