"""The radio models against SciPy, and in raw units."""

import jax
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems
from tests.solve.families import KEY, slsqp

RNG = np.random.default_rng(0)
GAINS = RNG.exponential(1, (4, 4)) + np.diag([20.0, 200.0, 8.0, 60.0])
STARTS = 10 ** RNG.uniform(-3, 0, (20, 4))


def rates(p, gains=GAINS):
    signal = np.diag(gains) * p
    return np.log1p(signal / (1 + gains @ p - signal))


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_every_limit_at_once_in_raw_units(dtype):
    weights, least = np.array([1.0, 2.0, 0.5, 1.0]), np.array([0.0, 0.0, 0.6, 0.0])
    limits = {"type": "ineq", "fun": lambda p: np.r_[rates(p) - least, 0.25 - p.sum()]}
    best, value = slsqp(
        lambda p: weights @ (rates(p) / (4 * p + 1)),
        STARTS,
        bounds=[(0.04, 1)] * 4,
        constraints=limits,
    )
    assert np.isclose([best.sum(), rates(best)[2], best.min()], [0.25, 0.6, 0.04]).all()
    # Milliwatts, against a noise of a femtowatt.
    problem = problems.energy_efficiency(
        (1e-12 * GAINS).astype(dtype),
        1e-3,
        1e-15,
        4.0,
        1e-3,
        weights=weights.astype(dtype),
        p_min=4e-5,
        budget=2.5e-4,
        min_rates=least.astype(dtype),
    )
    r = ipbc.multistart(problem, np.full(4, 1e-3, dtype), KEY, 8)
    assert r.converged
    np.testing.assert_allclose(r.value, 1e3 * value, rtol=1e-5)
    np.testing.assert_allclose(r.x, 1e-3 * best, rtol=1e-3)


@pytest.mark.slow
def test_minimum_rates_converge_in_float32_with_powers_decades_apart():
    rng = np.random.default_rng(1)
    gains = 10 ** rng.uniform(-2, 1.5, (16, 5, 5)) + np.eye(5) * 10 ** rng.uniform(2, 5, (16, 5, 1))
    starts = 10 ** rng.uniform(-2, 2, (16, 5))

    def solve(case):
        problem = problems.energy_efficiency(case[0], 100.0, inefficiency=4.0, min_rates=0.5)
        return ipbc.solve(problem, case[1], max_steps=2000)

    r = jax.lax.map(solve, (gains.astype(np.float32), starts.astype(np.float32)))
    assert r.converged.all()
    assert np.min(list(map(rates, np.asarray(r.x, float), gains))) > 0.5 * (1 - 1e-4)


@pytest.mark.parametrize("method", [None, ipbc.IPBC()], ids=["default", "IPBC"])
def test_example_1_1(method):
    rng = np.random.default_rng(2)
    u, slopes, v = rng.uniform(0, 3, (2, 4)), rng.uniform(0, 1, (2, 4)), rng.uniform(1, 2, 4)
    problem = problems.affine_energy_efficiency(
        u, 1.0, 1.0, slopes, [1.0, 2.0], p_min=0.1, budget=1.2, offsets=0.5, budget_weights=v
    )
    _, value = slsqp(
        lambda z: np.sum(np.log(1.5 + u @ z) / (slopes @ z + [1, 2])),
        STARTS[:5],
        bounds=[(0.1, 1)] * 4,
        constraints={"type": "ineq", "fun": lambda z: 1.2 - v @ z},
    )
    r = ipbc.solve(problem, np.full(4, 0.2), method)
    assert r.converged
    np.testing.assert_allclose(r.value, value, rtol=1e-7)


def test_a_user_who_starts_switched_off_is_switched_on():
    r = ipbc.solve(problems.energy_efficiency(np.eye(2), 10.0), [0, 0])
    np.testing.assert_allclose(r.x, np.e - 1, rtol=1e-7)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("model", [problems.energy_efficiency, problems.global_energy_efficiency])
def test_the_units_of_the_weights_and_powers_do_not_matter(model, scale, dtype):
    def solved(weight, watt):
        given = [GAINS / watt, watt, 1.0, 4.0, watt]
        problem = model(*map(dtype, given), weights=np.full(4, weight, dtype))
        r = ipbc.solve(problem, np.full(4, watt, dtype))
        assert r.converged
        return r.x / dtype(watt)

    for units in ((scale, 1.0), (1.0, scale**0.5)):
        np.testing.assert_allclose(solved(*units), solved(1.0, 1.0), atol=1e-3)


def test_no_start_crawls_near_a_saddle():
    rng = np.random.default_rng(2)
    gains = 10 ** rng.uniform(-2, 3, (40, 7, 7)) + np.eye(7) * 10 ** rng.uniform(2, 5, (40, 7, 7))

    def steps(gains):
        problem = problems.energy_efficiency(gains, 100.0, inefficiency=4.0)
        return ipbc.multistart(problem, np.ones(7), KEY).runs.num_steps

    assert jax.lax.map(steps, gains).max() < 200
