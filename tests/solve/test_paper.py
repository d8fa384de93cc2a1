"""Algorithm 3.3 and the claims of sections 3 and 5.1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from ipbc_jax.diagnostics import check_constants
from tests.solve.families import FAMILIES, KEY, definite, family, symmetric

DELTA, NU_BAR, STEPS = 0.8, 0.3, 25


def algorithm_3_3(x, terms, alpha, beta, argmax):
    """As printed. `terms(i, x_i)` is f, g, u and v; `argmax(i, x, point, tau)` is Step 2's."""
    previous, path = list(x), [np.hstack(x)]
    for _ in range(STEPS):
        f, g, u, v = zip(*(terms(i, x_i) for i, x_i in enumerate(x)), strict=True)
        y = np.sqrt(f) / g
        tau = DELTA + np.max((2 * y * alpha + y**2 * beta) / 2)
        nu, new = NU_BAR / tau, list(x)
        for i in range(len(x)):
            z = x[i] + nu * (x[i] - previous[i])
            w = y[i] * u[i] / np.sqrt(f[i]) - y[i] ** 2 * v[i]
            new[i] = argmax(i, new, z + w / (2 * tau), tau)
        previous, x = x, new
        path.append(np.hstack(x))
    return np.array(path)


def run_ipbc(problem, x0):
    method = ipbc.IPBC(DELTA, NU_BAR)
    return ipbc.solve(problem, x0, method, tol=0.0, max_steps=STEPS, history="iterates")


def iterates(problem, x0):
    leaves = jax.tree.leaves(run_ipbc(problem, x0).history.x)
    return np.hstack([leaf.reshape(STEPS + 1, -1) for leaf in leaves])


def test_follows_numpy_on_ep():
    def terms(i, x):
        return 10 * (x + 1), x**2 + 2 * x + 5, 10, 2 * x + 2

    def argmax(i, x, point, tau):
        s, p = np.sum(np.delete(x, i)), np.prod(np.delete(x, i))
        return np.clip((2 * tau * point + (4 - s) * p) / (2 * tau + 2 * p), 0, 10)

    x0 = np.array([3.0, 0.5, 2.0])
    expected = algorithm_3_3(x0, terms, np.sqrt(10) / 4, 2.0, argmax)
    np.testing.assert_allclose(iterates(problems.analytic(3, 10.0), x0), expected, atol=1e-12)


def test_follows_numpy_on_spheres_of_different_sizes():
    rng = np.random.default_rng(1)
    A, B = ([definite(rng, size) for size in (2, 4)] for _ in range(2))
    W, w, own = symmetric(rng, 6), rng.normal(size=6), [slice(0, 2), slice(2, 6)]

    def terms(i, x):
        return x @ A[i] @ x, x @ B[i] @ x, 2 * A[i] @ x, 2 * B[i] @ x

    def argmax(i, x, point, tau):
        b = W[own[i], own[1 - i]] @ x[1 - i] + w[own[i]] / 2 + tau * point
        H = W[own[i], own[i]]

        def stationary(shift):
            return np.linalg.solve(shift * np.eye(len(b)) - H, b)

        low = np.linalg.eigvalsh(H)[-1] + 1e-9
        return stationary(brentq(lambda s: np.linalg.norm(stationary(s)) - 1, low, 1e6, xtol=1e-14))

    x0 = [np.array([0.6, 0.8]), np.full(4, 0.5)]
    beta = np.array([2 * np.linalg.eigvalsh(matrix)[-1] for matrix in B])
    found = iterates(problems.fractional_quadratic(A, B, W, w), x0)
    np.testing.assert_allclose(found, algorithm_3_3(x0, terms, 0.0, beta, argmax), atol=1e-7)


def test_follows_numpy_on_the_penalised_form():
    c, gamma = np.array([1.0, 4.0, 9.0]), 0.5

    def argmax(i, x, point, tau):
        tied = x[1:] if i == 0 else x[:1]
        return np.clip((tau * point + gamma * np.sum(tied)) / (tau + gamma * len(tied)), 0.25, 2)

    x0 = np.array([0.5, 2.0, 1.0])
    expected = algorithm_3_3(x0, lambda i, x: (x, c[i] + x**2, 1, 2 * x), 2.0, 2.0, argmax)
    problem = problems.penalized_sum_of_ratios(
        lambda x, c: (x, c + x**2), sets.Box(0.25, 2), c, n_ratios=3, gamma=gamma, alpha=2, beta=2
    )
    np.testing.assert_allclose(iterates(problem, x0), expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_theorem_3_8_holds_at_every_step(name):
    problem, x0 = family(name)
    r = run_ipbc(problem, x0)
    F, squares = np.asarray(r.history.value), np.asarray(r.history.step_length) ** 2
    assert np.all(F[:-1] - NU_BAR * squares[:-1] <= F[1:] - (DELTA - NU_BAR) * squares[1:] + 1e-12)
    assert F[-1] > F[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["analytic", "energy", "global_energy", "affine_energy"])
def test_worked_out_constants_meet_assumption_3_1(name):
    assert check_constants(*family(name), KEY).holds


@pytest.mark.parametrize("method", [None, ipbc.IPBC()], ids=["default", "IPBC"])
@pytest.mark.parametrize(("m", "precision"), [(2, np.float64), (5, np.float32), (10, np.float64)])
def test_ep_reaches_all_ones(m, precision, method):
    starts = np.random.default_rng(m).uniform(0, 10, (24, m))
    if m == 2:
        starts[:4] = [[0, 0], [0, 1], [1, 0], [10, 10]]
    gammas = np.repeat([10.0, 1.0, 1e6], [16, 4, 4])
    r = jax.vmap(lambda x0, gamma: ipbc.solve(problems.analytic(m, gamma), x0, method))(
        starts.astype(precision), gammas.astype(precision)
    )
    assert r.converged.all()
    assert r.x.dtype == precision
    np.testing.assert_allclose(r.x, 1.0, atol=1e-3 if precision is np.float32 else 1e-5)
    np.testing.assert_allclose(r.value, 1 + gammas * m / 4, rtol=1e-6)


def test_more_inertia_takes_fewer_steps():
    def steps(inertia):
        method = ipbc.IPBC(nu_bar=inertia / 2)
        return ipbc.solve(problems.analytic(2, 10.0), [10.0, 10.0], method, tol=1e-9).num_steps

    assert np.all(np.diff(jax.vmap(steps)(jnp.array([0.0, 0.3, 0.6, 0.9]))) < 0)


def test_trfm_follows_the_rayleigh_flow():
    rng = np.random.default_rng(2)
    A, B, x = definite(rng, 6), definite(rng, 6), np.array([0.6, 0, 0, 0.8, 0, 0])
    problem, method = problems.rayleigh_quotient(A, B, k=3), ipbc.TRFM(eta=0.1)
    state = method.init(problem, x)
    for _ in range(STEPS):
        rho = x @ A @ x / (x @ B @ x)
        x = x + 0.1 / rho * (A - rho * B) @ x
        x[np.argsort(np.abs(x))[:3]] = 0
        x, state = x / np.linalg.norm(x), method.step(problem, state)
        np.testing.assert_allclose(state.x, x, atol=1e-12)
