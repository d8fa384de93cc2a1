"""Blocks, stacks, couplings and penalties, against closed forms and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ipbc_jax as ipbc
from ipbc_jax import couplings, penalties, problems, sets
from tests.solve.families import KEY, definite, family, hump, humps, slsqp


@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_blocks_of_different_shapes_and_pytrees(dtype):
    rng = np.random.default_rng(0)
    A, B = definite(rng, 5).astype(dtype), definite(rng, 5).astype(dtype)
    blocks = {
        "frame": ipbc.Block(lambda X, A: (jnp.trace(X.T @ A @ X), 2.0), sets.Stiefel(), A),
        "vector": ipbc.Block(lambda x, M: (x @ M[0] @ x, x @ M[1] @ x), sets.Sphere(), (A, B)),
        "tree": ipbc.Block(lambda p, c: hump(jnp.append(p["u"], p["v"]), c), sets.Ball(9), 4.0),
    }
    tree = {"u": np.ones(2, dtype), "v": 3.0}
    x0 = {"frame": np.eye(5, 2, dtype=dtype), "vector": np.ones(5, dtype), "tree": tree}
    r = ipbc.solve(ipbc.Problem(blocks), x0)
    best = np.linalg.eigvalsh(A)[-2:].mean() + scipy.linalg.eigvalsh(A, B)[-1] + 3 / 4
    assert r.converged
    assert jax.tree.map(np.shape, r.x) == jax.tree.map(np.shape, x0)
    assert {leaf.dtype for leaf in jax.tree.leaves((r.x, r.value, r.residual))} == {np.dtype(dtype)}
    np.testing.assert_allclose(r.value, best, rtol=1e-5)


def chain(x, weight):
    return -weight * jnp.sum((x[1:] - x[:-1]) ** 2)


@pytest.mark.slow
def test_a_stack_steps_as_the_list_of_its_blocks():
    c, upper, x0 = np.array([1.0, 4.0, 9.0]), np.array([5.0, 1.5, 5.0]), np.array([3.0, 1.0, 0.5])
    stack = ipbc.Stack(ipbc.Block(hump, sets.Box(0.0, upper), c), ("args", "constraint"))
    listed = [ipbc.Block(hump, sets.Box(0.0, u), a) for u, a in zip(upper, c, strict=True)]
    stacked = ipbc.solve(ipbc.Problem(stack, chain, 0.1), x0, history=True)
    separate = ipbc.Problem(listed, lambda x, weight: chain(jnp.stack(x), weight), 0.1)
    one_by_one = ipbc.solve(separate, list(x0), history=True)
    np.testing.assert_allclose(stacked.history.value[:9], one_by_one.history.value[:9], rtol=1e-10)
    best, _ = slsqp(
        lambda x: np.sum(x / (c + x**2)) - 0.1 * np.sum(np.diff(x) ** 2),
        [x0],
        bounds=[(0, u) for u in upper],
    )
    assert stacked.converged
    np.testing.assert_allclose(stacked.x, best, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [None, chain], ids=["free", "coupled"])
def test_the_program_does_not_grow_with_the_number_of_blocks(coupling):
    def lines(count):
        stack = ipbc.Stack(ipbc.Block(hump, sets.Box(0.0, 5.0), np.ones(count)))
        lowered = jax.jit(ipbc.solve).lower(ipbc.Problem(stack, coupling, 0.1), np.ones(count))
        return len(lowered.as_text().splitlines())

    # Both sizes take one route.
    assert lines(2000) < 1.1 * lines(200)


def test_steps_do_not_grow_with_the_number_of_free_blocks():
    def steps(count):
        c = np.linspace(1, 16, count)
        r = ipbc.solve(ipbc.Problem(ipbc.Stack(humps(c).blocks)), np.full(count, 4.5))
        np.testing.assert_allclose(r.x, np.sqrt(c), rtol=1e-7)
        return r.num_steps

    assert steps(10_000) <= 2 * steps(10)


@pytest.mark.slow
def test_max_of_quadratics_ends_at_a_maximum_of_its_active_piece():
    problem, x0 = family("max_of_quadratics")
    h, c = problem.coupling, problem.blocks.block.args.ravel()

    def objective(x):
        return np.max(h.W @ x @ x + h.w @ x + h.c) + np.sum(x / (c + x**2))

    rows = {"type": "ineq", "fun": lambda x: 3 - x[::2] - 2 * x[1::2]}
    for method in (None, ipbc.IPBC()):
        r = ipbc.solve(problem, x0, method)
        x, value = slsqp(objective, [np.ravel(r.x)], bounds=[(0.25, None)] * 4, constraints=rows)
        assert r.converged
        np.testing.assert_allclose(r.value, value, atol=1e-8)
        np.testing.assert_allclose(np.ravel(r.x), x, atol=1e-4)


@pytest.mark.slow
def test_fractional_quadratic_reaches_scipys_best():
    rng = np.random.default_rng(3)
    A, B, W, w = definite(rng, 2, 3), definite(rng, 2, 3), definite(rng, 6), rng.normal(size=6)

    def objective(v):
        x = v.reshape(2, 3) / np.linalg.norm(v.reshape(2, 3), axis=1, keepdims=True)
        ratios = [x[i] @ A[i] @ x[i] / (x[i] @ B[i] @ x[i]) for i in range(2)]
        return x.ravel() @ W @ x.ravel() + w @ x.ravel() + sum(ratios)

    r = ipbc.multistart(problems.fractional_quadratic(A, B, W, w), np.ones((2, 3)), KEY)
    np.testing.assert_allclose(r.value, slsqp(objective, rng.normal(size=(20, 6)))[1], rtol=1e-8)
    np.testing.assert_allclose(r.value, objective(np.ravel(r.x)), rtol=1e-12)


def test_an_exact_step_handles_a_nonsmooth_coupling():
    def shrink_towards_two(x, i, point, tau, weight):
        return 2 + jnp.sign(point - 2) * jnp.maximum(jnp.abs(point - 2) - weight / (2 * tau), 0)

    h = couplings.Exact(lambda x, weight: -weight * jnp.sum(jnp.abs(x - 2)), shrink_towards_two)
    c, grid = np.array([1.0, 3.0, 9.0]), np.linspace(0.25, 5, 47_501)[:, None]
    r = ipbc.solve(ipbc.Problem(ipbc.Stack(humps(c).blocks), h, 0.02), np.ones(3))
    best = grid[np.argmax(grid / (c + grid**2) - 0.02 * np.abs(grid - 2), axis=0), 0]
    assert r.converged
    np.testing.assert_allclose(r.x, best, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1], ids=["maximize", "minimize"])
def test_copies_agree_as_gamma_grows(sign):
    c, box = np.array([1.0, 4.0, 9.0]), sets.Box(0.25, 5.0)

    def solve(gamma):
        problem = problems.penalized_sum_of_ratios(
            hump, box, c, sign * np.ones(3), sign < 0, n_ratios=3, gamma=gamma
        )
        r = ipbc.solve(problem, np.full(3, 3.0))
        return r, problems.disagreement(r.x)

    r, gaps = jax.vmap(solve)(jnp.array([0.1, 1.0, 10.0]))
    x, value = slsqp(lambda x: np.sum(x / (c + x**2)), [[1.0]])
    assert r.converged.all()
    np.testing.assert_allclose(gaps, np.abs(r.x - r.x[:, :1]).max(axis=1))
    np.testing.assert_allclose(gaps[2] / gaps[1], 0.1, rtol=0.05)
    np.testing.assert_allclose(r.x[2], x[0], atol=0.01)
    assert np.all(np.diff([*(sign * r.value), value]) < 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [penalties.L0, penalties.L1])
def test_penalties_count_against_a_minimum_with_mixed_signs(kind):
    c, weights = np.array([1.0, 4.0, 400.0]), np.array([-1.0, 2.0, 1.0])
    problem = problems.sum_of_ratios(hump, sets.Box(-3, 3), c, weights, True, penalty=kind(0.02))
    r = ipbc.multistart(problem, np.ones(3), KEY)
    grid = np.arange(-30_000, 30_001)[:, None] / 10_000
    costs = weights * grid / (c + grid**2) + 0.02 * (
        grid != 0 if kind is penalties.L0 else abs(grid)
    )
    assert r.converged
    assert r.x[2] == 0
    np.testing.assert_allclose(r.value, costs.min(axis=0).sum(), atol=1e-8)


@pytest.mark.slow
def test_a_sparse_set_reaches_the_best_support():
    c = np.array([4.0, 1.0, 9.0, 2.0])
    r = ipbc.multistart(problems.sum_of_ratios(hump, sets.Sparse(2), c), np.ones(4), KEY)
    best = max(sum(0.5 / np.sqrt(pair)) for pair in itertools.combinations(c, 2))
    np.testing.assert_allclose(r.value, best)
    np.testing.assert_allclose(r.value, np.max(r.runs.value))


def test_a_users_projection_and_gradient_are_used():
    def gradient(x, c):
        calls.append(None)
        return (c - x**2) / (c + x**2) ** 2

    calls, floor = [], sets.Projection(jnp.maximum, 1.5)
    block = ipbc.Block(hump, floor, [1.0, 4.0], gradient=gradient)
    np.testing.assert_allclose(ipbc.solve(ipbc.Problem(block), [0.0, 3.0]).x, [1.5, 2], rtol=1e-7)
    assert calls
