"""Without constraints that are functions, too, no variable's unit matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from tests.solve.families import slsqp

GAINS = np.array([8.0, 3.0, 1.0, 5.0])


def yields(x, units):
    y = x / units
    return jnp.log1p(GAINS.astype(y.dtype) * y), 1 + y + jnp.sum(y**2) / 10


@pytest.mark.parametrize("budget", [None, 1.0], ids=["box", "budget"])
@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_scaling_variables_changes_nothing(budget, dtype):
    def solve(units, start):
        within = (
            sets.Box(0, 2 * units) if budget is None else sets.BudgetBox(0, None, budget, 1 / units)
        )
        r = ipbc.solve(problems.sum_of_ratios(yields, within, units), start * units)
        return r.x / units, r.converged

    decades = 12 if dtype is np.float64 else 6
    exponents = (
        decades * np.r_[np.eye(4), -np.eye(4), np.random.default_rng(0).uniform(-1, 1, (16, 4))]
    )
    units, starts = np.tile(10**exponents, (2, 1)), np.repeat([0.0, 0.2], 24)
    x, converged = jax.vmap(solve)(units.astype(dtype), starts.astype(dtype))
    limit = {"type": "ineq", "fun": lambda y: (budget or 99) - y.sum()}
    expected, _ = slsqp(
        lambda y: np.sum(np.log1p(GAINS * y) / (1 + y + y @ y / 10)),
        [np.ones(4)],
        bounds=[(0, 2)] * 4,
        constraints=limit,
    )
    np.testing.assert_allclose(
        x, np.tile(expected, (48, 1)), atol=1e-5 if dtype is np.float64 else 3e-3
    )
    assert converged.all()
