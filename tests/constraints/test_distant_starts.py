"""Free variables under many linear constraints, from starts that violate most of them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import ipbc_jax as ipbc

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("dtype", [np.float32], indirect=True)]


@functools.partial(jax.jit, static_argnums=0)
def solved(cost, data, x0):
    def ratio(x, data):
        trading = cost * jnp.abs(x - 0.25).sum() if cost else 0.0
        return data["c"] @ x + 100 - trading, 1.0

    limits = ipbc.Constraint(lambda x, data: data["A"] @ x, upper=data["b"])
    return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, None, data, subject_to=limits), x0)


def programme(rng, n):
    A = rng.normal(0.4, 1.5, (2 * n, n))
    b = A @ (rng.random(n) * (rng.random(n) < 0.5)) + rng.uniform(0.1, 1, 2 * n)
    return {"A": A, "b": b, "c": A.T @ rng.random(2 * n) / 16}


def optimum(cost, A, b, c):
    n, eye = len(c), np.eye(len(c))
    rows = np.block([[A, 0 * A], [eye, -eye], [-eye, -eye]])
    bounds = np.r_[b, np.full(n, 0.25), np.full(n, -0.25)]
    return 100 - linprog(np.r_[-c, np.full(n, cost)], rows, bounds, bounds=(None, None)).fun


@pytest.mark.parametrize(("n", "cost"), [(5, 0.0), (44, 0.3)])
def test_the_optimum_is_feasible_at_its_own_scale(n, cost, dtype):
    rng = np.random.default_rng(0)
    for distance in np.repeat([1, 1e4, 1e5], 6):
        data = programme(rng, n)
        r = solved(cost, data, distance * rng.normal(size=n))
        assert r.x.dtype == dtype
        assert r.converged
        assert np.max(data["A"] @ r.x - data["b"]) < 1e-3
        assert r.value == pytest.approx(optimum(cost, **data), rel=1e-4)


def test_constraints_that_contradict_each_other_are_infeasible(dtype):
    rng = np.random.default_rng(0)
    for _ in range(6):
        data = programme(rng, 44)
        data["A"][0], data["b"][0] = -data["A"][1:6].sum(axis=0), -data["b"][1:6].sum() - 1
        assert solved(0.3, data, rng.normal(size=44).astype(dtype)).status.name == "INFEASIBLE"
