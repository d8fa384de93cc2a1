"""The worst of many ratios."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from benchmarks.fairness import scattered_links
from ipbc_jax import problems, sets

NOISE = 1e-13


def sinr(p, gains):
    return gains[0] * p, gains[1] @ p + NOISE


def network(links, seed):
    """Direct and cross gains in watts, spread over many decades."""
    rng = np.random.default_rng(seed)
    senders = rng.uniform(0, 200 * links**0.5, (links, 2))
    offsets = (senders + rng.uniform(-40, 40, senders.shape))[:, None] - senders[None]
    gains = (
        1e-3 * (1 + np.linalg.norm(offsets, axis=2)) ** -3.7 * rng.exponential(size=(links,) * 2)
    )
    return np.diag(gains), gains - np.diag(np.diag(gains))


def by_eigenvalue(gains, total, weights=1.0):
    return (
        1 / np.linalg.eigvals((gains[1] + NOISE / total) / (weights * gains[0])[:, None]).real.max()
    )


@pytest.mark.slow
def test_the_worst_link_and_the_price_of_power_match_the_eigenvalue():
    links = 100

    @jax.jit
    @jax.value_and_grad
    def best(total, gains, weights):
        problem = problems.max_min_of_ratios(sinr, sets.BudgetBox(0, None, total), gains, weights)
        return ipbc.solve(problem, np.full(links, 0.2)).value

    for seed in range(4):
        gains, weights = network(links, seed), np.linspace(1, 1 + seed, links)
        value, price = best(1e-3 * links, gains, weights)
        below, exact, above = (
            by_eigenvalue(gains, t * 1e-3 * links, weights) for t in (0.999, 1, 1.001)
        )
        np.testing.assert_allclose(value, exact, rtol=1e-7)
        np.testing.assert_allclose(
            price * 2e-6 * links, above - below, rtol=1e-3, atol=1e-9 * exact
        )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_the_least_largest_ratio_under_a_constraint(dtype):
    def solve(loads):
        capacity = ipbc.Constraint(lambda x, _: x @ x, upper=4.0)
        problem = problems.max_min_of_ratios(
            lambda x, loads: (loads, x), sets.Box(1e-3, None), loads, None, True, capacity
        )
        return ipbc.solve(problem, np.full(3, 9, dtype))

    r = jax.vmap(solve)(np.array([[1, 2, 2], [2e-5, 3e-5, 6e-5], [1, np.nan, 1]], dtype))
    assert r.status.name.tolist() == ["CONVERGED", "CONVERGED", "NONFINITE_INPUT"]
    np.testing.assert_allclose(r.value[:2], [1.5, 3.5e-5], rtol=2e-4)


def test_the_objective_is_the_worst_ratio_and_hides_no_bad_denominator():
    def pairs(x, g):
        return x, g

    fair = problems.max_min_of_ratios(pairs, None, jnp.array([1.0, 4.0]), [1.0, 2.0])
    assert fair.objective([3.0, 2.0]) == 1
    assert problems.max_min_of_ratios(pairs, None, [1.0, 4.0], None, True).objective([3, 2]) == 3
    broken = problems.max_min_of_ratios(pairs, None, [1.0, -1.0])
    with pytest.raises(ValueError, match="denominator is not positive"):
        ipbc.AdaptiveIPBC().init(broken, [1.0, -9.0])


@pytest.mark.slow
def test_links_that_hardly_affect_the_worst_do_not_delay_convergence():
    problem, exact = scattered_links(100)
    r = ipbc.solve(problem, np.full(100, 0.2), max_steps=150)
    assert r.converged
    np.testing.assert_allclose(r.value, exact, rtol=1e-10)
