"""Smooth ratios without `subject_to`, from where they are level to the working precision."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls

import ipbc_jax as ipbc
from ipbc_jax import sets

pytestmark = pytest.mark.exhaustive("float64")
SETS = {
    "free": None,
    "ball": sets.Ball(1e11),
    "own": sets.Projection(lambda x, _: jnp.clip(x, -1e14, 1e14)),
}


def peak(x, data):
    """By Cauchy and Schwarz, its maximum is the length of (c, k)."""
    return data["c"] @ (x - data["h"]) + data["k"], jnp.sqrt(1 + jnp.sum((x - data["h"]) ** 2))


def drawn(rng, size=8):
    data = {"c": rng.normal(size=size) / size**0.5, "h": rng.random(size), "k": rng.uniform(1, 5)}
    return data, np.hypot(np.linalg.norm(data["c"]), data["k"])


def solved(kind, data, x0, **options):
    return ipbc.solve(ipbc.problems.sum_of_ratios(peak, SETS[kind], data), x0, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "size"), [("free", 200), ("ball", 8), ("own", 8)])
def test_a_batch_comes_back_from_any_distance(kind, size, dtype):
    rng, distances = np.random.default_rng(0), np.repeat([1, 1e3, 1e5, 1e7, 1e9], 12)
    data, optima = zip(*(drawn(rng, size) for _ in distances), strict=True)
    data = jax.tree.map(lambda *rows: np.array(rows, dtype), *data)
    x0 = (distances[:, None] * rng.random((distances.size, size))).astype(dtype)
    r = jax.jit(jax.vmap(functools.partial(solved, kind)))(data, x0)
    assert r.converged.mean() >= (0.8 if kind == "own" else 1)
    np.testing.assert_allclose(r.value[r.converged], np.array(optima)[r.converged], rtol=1e-3)


def test_a_restart_is_part_of_the_history_and_of_the_step_limit(dtype):
    rng = np.random.default_rng(0)
    for _ in range(6):
        (data, optimum), x0 = drawn(rng), (1e12 * rng.random(8)).astype(dtype)
        r = solved("free", data, x0, history=True, max_steps=500)
        assert r.converged
        assert r.value == pytest.approx(optimum, rel=1e-4)
        values = r.history.value[np.isfinite(r.history.value)]
        assert values.size == r.num_steps + 1
        assert values[0] == pytest.approx(np.divide(*peak(x0, data)), rel=1e-4)
        assert values[-1] == pytest.approx(optimum, rel=1e-4)


@pytest.mark.slow
def test_a_supremum_at_infinity_is_not_unbounded_and_one_part_may_come_back_alone(dtype):
    def ratios(x, data):
        near, far = peak(x[:8], data), peak(x[8:], data)
        return jnp.stack([near[0], far[0]]), jnp.stack([near[1], far[1]])

    def linear(x, data):
        return data["c"] @ x + data["k"], 1 + data["a"] @ x

    rng = np.random.default_rng(0)
    for distance in np.repeat([1, 1e6, 1e9, 1e13], 6):
        (data, optimum), u = drawn(rng), rng.random(8).astype(dtype)
        r = ipbc.solve(ipbc.problems.sum_of_ratios(ratios, None, data), np.r_[u, u * distance])
        assert r.converged
        assert r.value == pytest.approx(2 * optimum, rel=1e-4)
        data |= {"a": rng.uniform(0.1, 0.5, 8)}
        r = ipbc.solve(ipbc.problems.sum_of_ratios(linear, sets.Box(0, None), data), u * distance)
        assert r.value == pytest.approx(max(data["k"], *data["c"] / data["a"]), rel=1e-3)


@pytest.mark.parametrize("limit", ["set", pytest.param("subject_to", marks=pytest.mark.slow)])
def test_the_noise_of_a_cash_account_is_no_gain(limit, dtype):
    def sharpe(w, R):
        gains = (R + 2e-4) @ w + (1 - w.sum()) * 2e-4
        return gains.mean() - 2e-4, gains.std()

    def solve(R):
        budget = ipbc.Constraint(lambda w, R: w.sum(), upper=1.0)
        within, budget = (
            (sets.BudgetBox(0, 1, 1), None) if limit == "set" else (sets.Box(0, 1), budget)
        )
        problem = ipbc.problems.sum_of_ratios(sharpe, within, R, subject_to=budget)
        return ipbc.solve(problem, np.full(8, 1 / 8, dtype))

    solve = jax.jit(solve)
    for seed in range(40):
        R = 0.001 + 0.02 * np.random.default_rng(seed).normal(size=(500, 8))
        L = np.linalg.cholesky(np.cov(R.T, bias=True))
        best = nnls(L.T, np.linalg.solve(L, R.mean(axis=0)))[0]
        r = solve(R.astype(dtype))
        assert r.converged
        assert r.value == pytest.approx((R @ best).mean() / (R @ best).std(), rel=1e-4)


@pytest.mark.slow
def test_a_fit_whose_model_holds_the_division_comes_back_too(dtype):
    def errors(p, y):
        return jnp.sum((p[0] * doses / (p[1] + doses) - y) ** 2), 1.0

    rng, doses = np.random.default_rng(0), np.linspace(0.1, 5, 20, dtype=dtype)
    for distance in np.repeat([1e6, 1e9], 5):
        true = rng.uniform(1, 3, 2)
        y = (true[0] * doses / (true[1] + doses)).astype(dtype)
        problem = ipbc.problems.sum_of_ratios(errors, sets.Box(0, None), y, minimize=True)
        r = ipbc.solve(problem, (distance * rng.uniform(0.5, 1, 2)).astype(dtype))
        np.testing.assert_allclose(r.x, true, rtol=1e-2)


@pytest.mark.slow
def test_the_underflow_of_a_kurtosis_is_no_gain(dtype):
    def kurtosis(w, R):
        return jnp.mean((R @ w) ** 4), jnp.mean((R @ w) ** 2) ** 2

    for seed, unit in itertools.product(range(10), (1e-2, 1e-3)):
        R = (unit * np.random.default_rng(seed).standard_t(5, (250, 8))).astype(dtype)
        problem = ipbc.problems.sum_of_ratios(kurtosis, sets.Box(0, 1), R, minimize=True)
        r = ipbc.solve(problem, np.full(8, 1 / 8, dtype))
        gains = R.astype(float) @ np.asarray(r.x, float)
        assert r.converged
        assert r.value == pytest.approx(np.mean(gains**4) / np.mean(gains**2) ** 2, rel=1e-4)


@pytest.mark.slow
def test_a_denominator_that_falls_from_a_distant_start_is_no_pole(dtype):
    def efficiency(p, gains):
        return jnp.log2(1 + gains * p).sum(), p.sum() + 1e-6

    for seed in range(12):
        rng = np.random.default_rng(seed)
        gains, x0 = (10 * rng.exponential(size=4)).astype(dtype), rng.random(4).astype(dtype)
        problem = ipbc.problems.sum_of_ratios(efficiency, sets.Box(0, None), gains)
        powers = np.geomspace(1e-6, 1e-1, 2000)
        best = np.max(np.log2(1 + gains.max() * powers) / (powers + 1e-6))
        assert ipbc.solve(problem, 1e6 * x0).value == pytest.approx(best, rel=1e-3)
