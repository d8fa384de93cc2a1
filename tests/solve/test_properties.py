"""What holds for every input, on drawn sums of quadratic ratios."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from tests.solve.families import hump

seeded = settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
SLACK = 1e-5
SETS = {
    "box": (sets.Box(-1.0, 2.0), lambda x: x.min() >= -1 and x.max() <= 2),
    "simplex": (sets.Simplex(), lambda x: x.min() >= 0 and abs(x.sum() - 1) < SLACK),
    "sparse": (sets.SparseSphere(2), lambda x: np.sum(x != 0) <= 2 and abs(x @ x - 1) < SLACK),
}


def eighths(shape, low=-24, high=24):
    """Coarse values, so that ties, zeros and repeats are common."""
    return arrays(int, shape, elements=st.integers(low, high)).map(lambda array: array / 8)


def quadratic_ratios(x, args):
    return args[0] @ x, 1 + (args[1] @ x) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
@seeded
@given(data=eighths((2, 3, 4)), x0=eighths(4), max_steps=st.sampled_from([0, 1, 3, 10_000]))
@pytest.mark.exhaustive("float64")
def test_results_are_feasible_true_and_no_worse_than_the_start(name, dtype, data, x0, max_steps):
    def objective(x):
        return np.sum(np.divide(*quadratic_ratios(np.asarray(x, float), data)))

    constraint, contains = SETS[name]
    problem = problems.sum_of_ratios(quadratic_ratios, constraint, dtype(data))
    r = ipbc.solve(problem, dtype(x0), max_steps=max_steps)
    rounding = 200 * np.finfo(dtype).eps
    assert contains(np.asarray(r.x))
    assert abs(float(r.value) - objective(r.x)) <= rounding
    assert float(r.value) >= objective(constraint.project(dtype(x0))) - rounding
    assert r.converged or max_steps < 10_000


def in_units(x, args):
    c, numerator, denominator, length = args
    f, g = hump(x / length, c)
    return numerator * f, denominator * g


@pytest.mark.slow
@seeded
@given(
    c=eighths(4, 2, 200),
    x0=eighths(4, 0),
    exponents=st.tuples(st.integers(-12, 12), st.integers(-3, 3), st.integers(-6, 6)),
    order=st.permutations(range(4)),
)
def test_answers_survive_permutation_and_rescaling(dtype, c, x0, exponents, order):
    units = dtype(10.0 ** np.array(exponents))
    problem = problems.sum_of_ratios(in_units, sets.Box(0, 4 * units[2]), (dtype(c[order]), *units))
    r = ipbc.solve(problem, dtype(x0[order]) * units[2])
    assert r.converged
    tolerance = 2e-3 if dtype is np.float32 else 1e-6
    np.testing.assert_allclose(r.x / units[2], np.minimum(c[order] ** 0.5, 4), rtol=tolerance)


@pytest.mark.parametrize("length", [1e-15, 1e-18, 1e-22, 1e-30])
def test_tiny_variables_in_float32_are_solved_or_not_called_converged(length):
    args = tuple(np.float32([4, 1, 1, length]))
    problem = problems.sum_of_ratios(in_units, sets.Box(0, 5 * args[3]), args)
    r = ipbc.solve(problem, jnp.array([1, 4], np.float32) * args[3])
    assert np.allclose(r.x / args[3], 2, rtol=1e-3) or not r.converged
    assert r.converged or length < 1e-15
