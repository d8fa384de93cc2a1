"""Derivatives of solutions, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import penalties, problems, sets
from tests.solve.families import KEY, definite, hump, humps, symmetric

RNG = np.random.default_rng(0)
B, W = definite(RNG, 4), symmetric(RNG, 4)
GAINS = RNG.uniform(0.1, 0.5, (3, 3)) + np.diag([9.0, 4.0, 1.5])
TIGHT = {"tol": 1e-12}


def args_closures_weights_and_active_bounds(t):
    def ratios(x, c):
        return x, c + t[0] * x**2 + 0.1 * jnp.sum(x)

    box = sets.Box(jnp.array([2.0, 0.0, 0.0]) * t[1], jnp.array([9.0, 9.0, 1.0]) * t[2])
    problem = problems.sum_of_ratios(ratios, box, t[3:6] * jnp.array([1.0, 4.0, 9.0]), t[6:9])
    return ipbc.solve(problem, np.ones(3), **TIGHT)


def budget_and_rates(t):
    limits = {"budget": 1.2 * t[0], "min_rates": 0.6 * t[1]}
    problem = problems.energy_efficiency(GAINS * t[None, 2:5], 2.0, t[5], t[6], t[7], **limits)
    return ipbc.solve(problem, np.ones(3), **TIGHT)


def low_rank_quotient_with_ipbc(t):
    problem = problems.rayleigh_plus_quadratic(jnp.outer(t[:4], t[:4]), t[4] * B, t[5] * W)
    return ipbc.solve(problem, np.ones(4), ipbc.IPBC(), **TIGHT)


def penalised_stack_with_a_coupling(t):
    c = t[:3] * jnp.array([1.0, 4.0, 400.0])
    block = ipbc.Block(hump, None, c, -1.0, penalties.L1(0.05 * t[3]))
    problem = ipbc.Problem(ipbc.Stack(block), lambda x, a: a * (x[0] - x[1]) ** 2, t[4], True)
    return ipbc.solve(problem, np.ones(3), **TIGHT)


def multistart_on_a_ball_with_a_norm(t):
    def ratios(x, _):
        return t[:3] @ x, 5 + jnp.linalg.norm(x - t[3:6])

    return ipbc.multistart(
        problems.sum_of_ratios(ratios, sets.Ball(t[6])), np.ones(3), KEY, 2, **TIGHT
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "solve",
    [
        args_closures_weights_and_active_bounds,
        budget_and_rates,
        low_rank_quotient_with_ipbc,
        penalised_stack_with_a_coupling,
        multistart_on_a_ball_with_a_norm,
    ],
)
def test_both_modes_match_finite_differences(solve):
    def outputs(t):
        r = solve(t)
        return jnp.append(r.x, r.value)

    @jax.jit
    def with_jacobians(t):
        found, push = jax.linearize(outputs, t)
        backward = jax.vmap(jax.linear_transpose(push, t))(jnp.eye(found.size))[0]
        return found, jax.vmap(push, out_axes=1)(jnp.eye(t.size)), backward

    t, h = np.linspace(0.9, 1.1, 9), 1e-4
    _, forward, backward = with_jacobians(t)
    differences = [with_jacobians(t + e)[0] - with_jacobians(t - e)[0] for e in h * np.eye(9)]
    expected = np.transpose(differences) / (2 * h)
    assert np.abs(expected[:-1]).max() > 0.05
    np.testing.assert_allclose(forward, expected, atol=2e-6)
    np.testing.assert_allclose(backward, expected, atol=2e-6)


@pytest.mark.parametrize("size", [3, 300], ids=["direct", "iterative"])
@pytest.mark.exhaustive("float64")
def test_closed_form_in_both_precisions(size, dtype):
    def loss(c):
        r = ipbc.solve(humps(c), np.ones(size, dtype))
        return jnp.sum(r.x) + r.value

    c = np.linspace(1, 9, size, dtype=dtype)
    expected = 0.5 / c**0.5 - 0.25 / c**1.5
    np.testing.assert_allclose(
        jax.grad(loss)(c), expected, rtol=2e-3 if dtype is np.float32 else 1e-6
    )


def test_second_derivatives_of_the_value_and_the_solution():
    def outputs(c):
        r = ipbc.solve(humps(c), 1.0)
        return jnp.stack([r.x, r.value])

    np.testing.assert_allclose(jax.jacfwd(jax.jacrev(outputs))(4.0), [-1 / 32, 3 / 256], rtol=1e-6)


def test_no_derivative_is_nan_and_stays_in_its_trial():
    def solution(c, x0, sharpness, floor):
        def ratio(x, _):
            return 1.0, floor + (x - c) ** 2 + sharpness * jnp.where(x > c, x - c, c - x)

        return ipbc.solve(problems.sum_of_ratios(ratio, sets.Box(0, 5)), x0).x

    # Smooth; on a kink from the start; reaching a kink; a negative denominator.
    trials = np.array([[2, 3, 0, 1], [2, 2, 1, 1], [2, 4.3, 1, 1], [2, 3, 0, -9]])
    slopes = jax.vmap(jax.grad(solution))(*trials.T)
    np.testing.assert_allclose(slopes, [1, np.nan, np.nan, np.nan], rtol=1e-6)


def test_the_backward_pass_keeps_nothing_of_the_steps():
    def kept(max_steps):
        def pull_back(c):
            return jax.vjp(lambda c: ipbc.solve(humps(c), np.ones(3), None, 0, max_steps).x, c)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pull_back, np.ones(3))))

    assert 0 < kept(10) == kept(1_000_000)
