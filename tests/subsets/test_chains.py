"""Subsets that single moves from the best runs miss, in float32."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems, sets

pytestmark = [
    pytest.mark.parametrize("dtype", [np.float32], indirect=True),
    pytest.mark.usefixtures("dtype"),
]


def best_of_each(make_problem, cases, x0, n_starts=32):
    def best(case, key):
        return ipbc.multistart(make_problem(case), x0, key, n_starts)

    keys = jax.random.split(jax.random.key(0), len(cases))
    return jax.vmap(best)(np.float32(cases), keys)


@pytest.mark.slow
def test_rings_and_paths_are_cut_into_halves():
    def normalised_cut(x, W):
        return x @ W @ (1 - x), jnp.stack([jnp.sum(W @ x), jnp.sum(W @ (1 - x))])

    def cut(W):
        return problems.sum_of_ratios(normalised_cut, sets.Binary(1, 79), W, minimize=True)

    path, rng = np.eye(80, k=1), np.random.default_rng(0)
    graphs = [W + W.T for W in (path, path + np.eye(80, k=-79)) for _ in range(5)]
    shuffled = [W[np.ix_(*[rng.permutation(80)] * 2)] for W in graphs]
    r = best_of_each(cut, shuffled, np.arange(80) % 2)
    np.testing.assert_allclose(r.value, [2 / 79] * 5 + [4 / 80] * 5, rtol=1e-5)


@pytest.mark.slow
def test_more_starts_find_more_optima():
    def quadratic(Q):
        return problems.sum_of_ratios(lambda x, Q: (x @ Q @ x, 1.0), sets.Binary(8, 8), Q)

    cases = np.random.default_rng(0).normal(size=(40, 18, 18))
    corners = np.eye(18)[[*itertools.combinations(range(18), 8)]].sum(axis=1)
    optima = np.array([np.sum(corners @ Q * corners, axis=1).max() for Q in cases])
    few, many = (best_of_each(quadratic, cases, np.zeros(18), count) for count in (1, 44))
    assert np.all(few.x.sum(axis=1) == 8)
    assert np.any(few.value < 0.999 * optima)
    np.testing.assert_allclose(many.value, optima, rtol=1e-5)


@pytest.mark.slow
def test_a_stack_schedules_one_user_a_cell():
    def sum_rate(powers, gains, xp=jnp):
        signals = xp.einsum("cuc,...cu->...cu", gains, powers)
        received = xp.einsum("cub,...b->...cu", gains, powers.sum(axis=-1))
        return xp.log1p(signals / (1 + received - signals)).sum(axis=(-2, -1))

    def network(gains):
        one_user = ipbc.Block(None, sets.Sparse(1, within=sets.Box(0, 1)))
        return ipbc.Problem(ipbc.Stack(one_user), sum_rate, gains)

    drops = np.random.default_rng(0).exponential(3, (12, 5, 4, 5)) * (1 + 4 * np.eye(5)[:, None])
    schedules = np.eye(5, 4)[[*itertools.product(range(5), repeat=5)]]
    r = best_of_each(network, drops, np.ones((5, 4)))
    assert np.all(np.count_nonzero(r.x, axis=2) <= 1)
    optima = np.array([sum_rate(schedules, gains, np).max() for gains in drops])
    assert np.all(r.value > optima * (1 - 1e-5))


@pytest.mark.slow
def test_a_stack_with_its_own_limits_is_searched_beside_another_block():
    def score(x, Q):
        flat = jnp.append(x["rows"], x["extra"])
        return flat @ Q @ flat

    def problem(Q):
        limits = jax.vmap(sets.Binary)(jnp.ones(3, int), jnp.arange(1, 4))
        rows = ipbc.Stack(ipbc.Block(None, limits), "constraint")
        return ipbc.Problem({"rows": rows, "extra": ipbc.Block(None, sets.Binary())}, score, Q)

    cases = np.random.default_rng(0).normal(size=(10, 17, 17))
    corners = np.arange(2**17)[:, None] >> np.arange(17) & 1
    counts = corners[:, :15].reshape(-1, 3, 5).sum(axis=2)
    corners = corners[np.all((counts >= 1) & (counts <= [1, 2, 3]), axis=1)]
    r = best_of_each(problem, cases, {"rows": np.zeros((3, 5)), "extra": np.zeros(2)})
    optima = [np.sum(corners @ Q * corners, axis=1).max() for Q in cases]
    np.testing.assert_allclose(r.value, optima, rtol=1e-5)
