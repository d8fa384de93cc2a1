"""Known global optima, from 32 starts."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from tests.solve.families import KEY


def linear(x, args):
    return tuple(rows[:, :-1] @ x + rows[:, -1] for rows in args)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(4))
@pytest.mark.exhaustive("1", "2", "3")
def test_linear_ratios(data_dir, number):
    case = json.loads((data_dir / "linear_ratios.json").read_text())["problems"][number]
    rows = sets.Polyhedron(*(case[key] for key in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")))
    args = np.array(case["num"], float), np.array(case["den"], float)
    problem = problems.sum_of_ratios(linear, rows, args, case["weights"])
    r = ipbc.multistart(problem, case["lb"], KEY)
    assert r.converged
    np.testing.assert_allclose(r.value, case["optimum"], rtol=1e-6)


@pytest.mark.slow
def test_rayleigh(data_dir):
    cases = json.loads((data_dir / "rayleigh.json").read_text())["problems"]
    assert len(cases) == 2
    for case in cases:
        problem = problems.rayleigh_plus_quadratic(case["A"], case["B"], case["W"])
        r = ipbc.multistart(problem, np.ones(len(case["A"])), KEY)
        assert r.converged
        np.testing.assert_allclose(r.value, case["optimum"], atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_weighted_sum_energy_efficiency(data_dir, dtype):
    data = json.loads((data_dir / "wsee.json").read_text())
    reached = []
    for network in data["instances"]:
        gains = np.array(network["G"], dtype)
        for case in network["cases"]:
            p_max = 10 ** (case["Pmax_dBW"] / 10)
            problem = problems.energy_efficiency(gains, p_max, 1.0, data["mu"], data["Pc"])
            r = ipbc.multistart(problem, np.full(len(gains), p_max, dtype), KEY)
            assert r.converged
            assert float(r.value) <= case["optimum"] * (1 + 1e-5)
            reached.append(float(r.value) >= case["optimum"] * (1 - 1e-4))
    assert len(reached) == 78
    assert sum(reached) >= 76


@pytest.mark.slow
def test_global_energy_efficiency(data_dir):
    def bits_per_joule(gains):
        problem = problems.global_energy_efficiency(gains, 1.0, inefficiency=15.0)
        return ipbc.multistart(problem, np.ones(10), KEY).value / float(np.log(2))

    with np.load(data_dir / "global_energy_efficiency.npz") as data:
        found = np.asarray(jax.lax.map(bits_per_joule, data["G"]))
        assert np.sum(found >= data["published"] * (1 - 1e-9)) >= 98
        assert np.all(found <= data["published"] + 0.011)


@pytest.mark.slow
def test_published_sum_rates_with_most_links_off(data_dir):
    def rates(p, gains):
        signal = jnp.diag(gains) * p
        return jnp.log2(1 + signal / (0.01 + gains @ p - signal)), 1.0

    def best(gains, key):
        problem = ipbc.problems.sum_of_ratios(rates, ipbc.sets.Box(0, 1), gains)
        return ipbc.multistart(problem, np.ones(20), key).value

    published, keys = np.load(data_dir / "mixed_monotonic_sum_rate.npz"), jax.random.split(KEY, 100)
    assert (
        np.sum(
            jax.vmap(best)(published["gains"].astype(float), keys)
            > published["optimum"][18].astype(float) - 1e-4
        )
        >= 97
    )
