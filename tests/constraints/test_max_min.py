"""The worst of many ratios."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

import ipbc_jax as ipbc
from benchmarks import references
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


in_float32 = pytest.mark.parametrize("dtype", [np.float32], indirect=True)


def best_margin(margins, bounds, size):
    """The most t with margins @ z >= t, bounds @ z >= 0, z >= 0 and sum(z[:size]) = 1."""
    width = margins.shape[1]
    A = np.block([[-margins, np.ones((len(margins), 1))], [-bounds, np.zeros((len(bounds), 1))]])
    budget, limits = [np.arange(width + 1) < size], [(0, None)] * width + [(None, None)]
    return -linprog(-np.eye(width + 1)[-1], A, np.zeros(len(A)), budget, [1], limits).fun


@pytest.mark.slow
@in_float32
def test_a_regime_with_no_loss_does_not_hide_the_worst_omega(dtype):
    def omegas(w, R):
        return (R @ w).mean(axis=1), jnp.maximum(-R @ w, 0).mean(axis=1)

    @jax.jit
    def best(R):
        return ipbc.solve(problems.max_min_of_ratios(omegas, sets.Simplex(), R), np.eye(8)[0])

    def margin(level, R):
        losses = np.kron(np.eye(3), np.full(24, 1 / 24))
        return best_margin(
            np.c_[R.mean(axis=1), -level * losses], np.c_[R.reshape(72, 8), np.eye(72)], 8
        )

    riskless = 0
    for seed in range(20):
        R = 0.004 + 0.02 * np.random.default_rng(seed).normal(size=(3, 24, 8))
        R[0] += 0.015
        result = best(dtype(R))
        assert result.converged
        assert result.value == pytest.approx(brentq(margin, 0, 100, (R,)), rel=1e-3)
        riskless += bool(np.min(R[0] @ np.asarray(result.x)) > 0)
    assert riskless >= 3


@pytest.mark.slow
@in_float32
def test_a_ratio_with_a_tiny_denominator_is_not_left_below_the_level(dtype):
    @jax.jit
    def best(A, B):
        problem = problems.max_min_of_ratios(lambda x, _: (A @ x, B @ x), sets.Simplex())
        return ipbc.solve(problem, jnp.full(8, 1 / 8))

    def margin(level, A, B):
        return best_margin(A - level * B, np.zeros((0, 8)), 8)

    for seed in range(60):
        rng = np.random.default_rng(seed)
        A, B = dtype(rng.normal(size=(12, 8))), dtype(10 ** rng.uniform(-8, 0, (12, 8)))
        result = best(A, B)
        assert result.converged
        right = brentq(margin, -1e4, 1e4, (A.astype(float), B.astype(float)))
        assert result.value == pytest.approx(right, rel=2e-3)


@pytest.mark.slow
@in_float32
def test_beams_that_null_interference_get_no_false_verdict(dtype):
    def ratios(W, data):
        heard = jnp.abs(data[0] @ W) ** 2
        return jnp.diag(heard), jnp.where(np.eye(3, dtype=bool), 0, heard).sum(axis=1) + data[1]

    @jax.jit
    def best(H, noise, start):
        problem = problems.max_min_of_ratios(ratios, sets.Ball(), (H, noise))
        return ipbc.solve(problem, start, max_steps=600)

    for seed in range(16):
        H = np.complex64(np.random.default_rng(seed).normal(size=(3, 4, 2)) @ [1, 1j] / 2**0.5)
        # At so little noise, zero forcing is optimal.
        result = best(H, np.full(3, 1e-6), H.conj().T)
        assert result.converged
        assert result.value == pytest.approx(1e6 / np.sum(np.abs(np.linalg.pinv(H)) ** 2), rel=2e-3)

        assert not best(H, np.zeros(3), H.conj().T).converged

        # The start lies at the first user's pole.
        result = best(H, np.array([1e-20, 0.1, 0.1]), np.linalg.pinv(H))
        scaled = H / np.sqrt([[1e-8], [0.1], [0.1]])
        assert result.converged
        assert result.value == pytest.approx(references.max_min_beam_sinr(scaled, 1, 1), rel=1e-3)


@pytest.mark.slow
@in_float32
def test_a_huge_value_at_the_start_excuses_no_error_at_the_end(dtype):
    """The longest of several jobs is least when each gets its weighted share of the machine."""

    @jax.jit
    def best(work, weights, floor):
        times = lambda x, _: (work, x + floor)  # noqa: E731
        problem = problems.max_min_of_ratios(times, sets.Simplex(), None, weights, minimize=True)
        return ipbc.solve(problem, np.eye(6)[0])

    rng = np.random.default_rng(0)
    for floor in np.repeat([1e-3, 1e-6, 1e-9, 1e-12], 8):
        work, weights = dtype(rng.uniform(0.1, 1, (2, 6)))
        result = best(work, weights, dtype(floor))
        assert result.converged
        assert result.value == pytest.approx(work @ weights / (1 + 6 * floor), rel=1e-4)


@pytest.mark.slow
def test_a_start_may_have_one_ratio_infinite_and_another_zero(dtype):
    def ratios(x, _):
        return jnp.stack([1 + x[0], 2 * x[1], x[2]]), jnp.stack([x[0], 1 + x[0], 1 + x[0]])

    result = ipbc.solve(problems.max_min_of_ratios(ratios, sets.Simplex()), dtype([0, 0, 1]))
    assert result.converged
    assert result.value == pytest.approx(2 / 3, rel=1e-5)
