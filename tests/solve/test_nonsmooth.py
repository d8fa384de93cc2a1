"""Maxima, minima and norms in f and g."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import ipbc_jax as ipbc
from ipbc_jax import problems, sets


def worst_case(x, A):
    return jnp.min(A @ x), 1.0


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 40])
@pytest.mark.exhaustive("float64-40", "float32-5")
def test_max_min_on_the_simplex_matches_a_linear_programme(size, dtype):
    check_against_linear_programmes(size, dtype)


@pytest.mark.slow
def test_an_optimum_on_many_nearly_parallel_pieces_is_recognised():
    check_against_linear_programmes(80, np.float64)


def check_against_linear_programmes(size, dtype):
    for A in np.random.default_rng(size).uniform(size=(3, 2 * size, size)):
        rows, total = np.c_[-A, np.ones(2 * size)], [np.r_[np.ones(size), 0]]
        best = -linprog(-np.eye(size + 1)[-1], rows, np.zeros(2 * size), total, [1]).fun
        problem = problems.sum_of_ratios(worst_case, sets.Simplex(), A.astype(dtype))
        r = ipbc.solve(problem, np.ones(size, dtype))
        assert r.converged
        np.testing.assert_allclose(r.value, best, rtol=1e-5 if dtype is np.float32 else 1e-8)


@pytest.mark.slow
def test_a_minimum_over_a_maximum_matches_charnes_and_cooper():
    def ratio(x, args):
        return jnp.min(args[0] @ x), 1 + jnp.max(args[1] @ x)

    for A, B in np.random.default_rng(0).uniform(-0.2, 1, (5, 2, 6, 4)):
        # In y = t x and t = 1 / g: maximise s with s <= A y, t + B y <= 1 and y <= 2 t.
        one, zero = np.ones((6, 1)), np.zeros((6, 1))
        rows = np.block([[-A, zero, one], [B, one, zero], [np.eye(4), -2 * one[:4], zero[:4]]])
        best = -linprog(-np.eye(6)[-1], rows, np.repeat([0, 1, 0], [6, 6, 4])).fun
        r = ipbc.solve(problems.sum_of_ratios(ratio, sets.Box(0, 2), (A, B)), np.ones(4))
        assert r.converged
        np.testing.assert_allclose(r.value, best, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_a_norm_is_left_or_reached_at_its_kink(dtype):
    def ratio(x, args):
        return 1 + args["slope"] @ x, 1 + jnp.linalg.norm(x)

    def solve(slope, x0):
        return ipbc.solve(problems.sum_of_ratios(ratio, sets.Ball(2.0), {"slope": slope}), x0)

    slopes, starts = np.array([[3, 4], [0.3, 0.4], [0.3, 0.4]]), np.array([[0, 0], [1, -1], [0, 0]])
    r = jax.vmap(solve)(slopes.astype(dtype), starts.astype(dtype))
    assert r.converged.all()
    np.testing.assert_allclose(r.x, [[1.2, 1.6], [0, 0], [0, 0]], atol=1e-3)
    np.testing.assert_allclose(r.value, [11 / 3, 1, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_kink_in_the_coupling_does_not_jam_the_blocks():
    stack = ipbc.Stack(ipbc.Block(lambda x, c: (x, c + x**2), sets.Box(0, 5), [1.0, 9.0]))
    r = ipbc.solve(ipbc.Problem(stack, lambda x, _: -jnp.abs(x[0] - x[1])), [4.0, 4.0])
    grid = np.linspace(0, 5, 500_001)
    assert r.converged
    np.testing.assert_allclose(r.value, np.max(grid / (1 + grid**2) + grid / (9 + grid**2)))


def test_starts_on_either_edge_of_a_square_roots_domain():
    problem = problems.sum_of_ratios(lambda x, _: (jnp.sqrt(x * (1 - x)), 1.0), sets.Box(0, 1))
    np.testing.assert_allclose(ipbc.solve(problem, [0.0, 1.0]).x, 0.5, rtol=1e-7)


def test_ipbc_takes_subgradients_of_a_maximum():
    def ratio(x, _):
        return jnp.max(jnp.array([1.0, 3.0]) * x**2), x @ x

    problem = problems.sum_of_ratios(ratio, sets.Sphere(), alpha=0.0, beta=2.0)
    r = ipbc.solve(problem, [0.6, 0.8], ipbc.IPBC())
    assert r.converged
    np.testing.assert_allclose(r.value, 3.0)
