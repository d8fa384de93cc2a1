"""The Newton steps that finish a large dense quadratic plus quotient."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import ipbc_jax as ipbc
from ipbc_jax import Status, couplings, problems, sets
from ipbc_jax._linalg.truncated_cg import Hessian, Limits, truncated_cg
from tests.lowering import assert_lowers_for_accelerators
from tests.solve.families import KEY, definite, symmetric

SIZE = 256  # the size from which the manual says that trust-region steps take over
RNG = np.random.default_rng(0)
EYE, X0 = np.eye(SIZE), RNG.normal(size=SIZE)
A, B, W = definite(RNG, SIZE), definite(RNG, SIZE) + EYE / 2, symmetric(RNG, SIZE) / 8
FEW_STEPS = 45  # proximal steps alone take well over 100


def solve(A, B, W, x0=X0, **options):
    return ipbc.solve(problems.rayleigh_plus_quadratic(A, B, W), x0, **options)


def top(A, B=None):
    values, vectors = scipy.linalg.eigh(A, B)
    return values[-1], vectors[:, -1] / np.linalg.norm(vectors[:, -1])


def is_top_of_its_own_matrix(x, tolerance):
    """A global maximiser is the top eigenvector of W + (A - rho B) / g, taken at itself."""
    x = np.asarray(x, float)
    g = x @ B @ x
    best = top(W + (A - x @ A @ x / g * B) / g)[1]
    return np.abs(best * np.sign(best @ x) - x).max() < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.exhaustive("float64")
def test_it_reaches_the_maximum_in_few_steps_in_any_units(unit, dtype):
    r = solve(*(dtype(each) for each in (A * unit, B, W * unit, X0)))
    assert r.converged
    assert r.num_steps < FEW_STEPS
    assert r.x.dtype == dtype
    assert is_top_of_its_own_matrix(r.x, 1e-7 if dtype is np.float64 else 1e-3)


@pytest.mark.slow
def test_large_offsets_cost_no_accuracy():
    assert is_top_of_its_own_matrix(solve(A + 1e6 * B, B, W - 3e6 * EYE).x, 1e-7)


@pytest.mark.slow
def test_features_in_unlike_units_reach_the_generalized_eigenvalue():
    units = np.outer(*[np.logspace(-2, 2, SIZE)] * 2)
    r = solve(A * units, B * units, 0 * W)
    assert r.converged
    np.testing.assert_allclose(r.value, top(A, B)[0], rtol=1e-10)


@pytest.mark.slow
def test_minimising_on_a_wide_sphere_with_a_linear_term_and_no_b():
    linear, radius = RNG.normal(size=SIZE) / 50, 3.0
    block = dataclasses.replace(
        problems.rayleigh_quotient(A).blocks, constraint=sets.Sphere(radius)
    )
    r = ipbc.solve(ipbc.Problem(block, couplings.Quadratic(W / 9, linear), minimize=True), X0)
    assert r.converged
    assert r.num_steps < FEW_STEPS
    # On the sphere this is a quadratic, whose global minimum these two conditions certify.
    x, Q = np.asarray(r.x), (W + A) / radius**2
    gradient = Q @ x + linear / 2
    multiplier = x @ gradient / radius**2
    np.testing.assert_allclose(gradient, multiplier * x, atol=1e-8)
    assert multiplier < np.linalg.eigvalsh(Q)[0]


@pytest.mark.slow
def test_history_and_step_limits_carry_across_the_takeover():
    whole = solve(A, B, W, max_steps=FEW_STEPS, history=True)
    limit = int(whole.num_steps) - 2
    r = solve(A, B, W, max_steps=limit)
    assert (r.status.name, r.num_steps) == ("MAX_STEPS", limit)
    np.testing.assert_allclose(r.value, whole.history.value[limit], rtol=1e-12)
    assert np.isfinite(whole.history.value[: limit + 3]).all()
    assert whole.history.value[limit + 2] == whole.value


@pytest.mark.slow
def test_a_singular_b_is_reported():
    factor = RNG.normal(size=(SIZE, SIZE // 2))
    assert jax.jit(solve)(A, factor @ factor.T / SIZE, W).status == Status.UNBOUNDED


@pytest.mark.slow
def test_starts_that_share_matrices_need_no_matrix_each():
    problem, starts = problems.rayleigh_plus_quadratic(A, B, W), 16
    compiled = jax.jit(ipbc.multistart, static_argnums=3).lower(problem, X0, KEY, starts).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < starts * A.nbytes / 4
    runs = compiled(problem, X0, KEY).runs
    assert np.all(runs.num_steps < FEW_STEPS)
    assert all(is_top_of_its_own_matrix(x, 1e-7) for x in runs.x)


@pytest.mark.slow
def test_a_bad_trial_leaves_the_rest_of_a_batch_untouched():
    batch = jax.vmap(solve, (None, None, 0))(A, B, np.stack([W, W * np.nan]))
    assert batch.status.name.tolist() == ["CONVERGED", "NONFINITE_INPUT"]
    assert is_top_of_its_own_matrix(batch.x[0], 1e-7)


@pytest.mark.slow
def test_the_solution_has_the_derivative_of_finite_differences():
    def entry(weight):
        return solve(A, B, weight * W, tol=1e-11).x[0] ** 2

    difference = (entry(1 + 1e-5) - entry(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(entry)(1.0), difference, rtol=1e-4)


def test_it_lowers_for_accelerators():
    assert_lowers_for_accelerators(lambda *data: solve(*data).x, *map(np.float32, (A, B, W, X0)))


def test_matrices_already_on_the_device_are_not_copied():
    held = jnp.asarray(A)
    assert problems.rayleigh_quotient(held).blocks.args.A.matrix is held


@pytest.mark.parametrize(("shift", "radius"), [(1.0, 1e3), (1.0, 0.5), (-3.0, 0.5)])
def test_a_truncated_step_gains_what_it_says_within_its_radius(shift, radius):
    rng = np.random.default_rng(0)
    M, (u, v, pull), stiffness = definite(rng, 12), rng.normal(size=(3, 12)), rng.uniform(1, 4, 12)
    H = 2 * M + shift * np.eye(12) + (np.outer(u, v) + np.outer(v, u)) / 50
    parts = jax.tree.map(jnp.asarray, Hessian((M,), (2.0,), shift, ((u / 50, v),)))
    d, gain, extent = truncated_cg(parts, stiffness, pull, Limits(radius, 1e-6, 50))
    np.testing.assert_allclose(gain, pull @ d - d @ H @ d / 2, rtol=1e-5)
    if radius > 1:
        np.testing.assert_allclose(d, np.linalg.solve(H, pull), atol=1e-4)
    else:
        weighted = np.linalg.norm(d * (stiffness / stiffness.min()) ** 0.5)
        np.testing.assert_allclose([extent, weighted], radius, rtol=1e-5)
        assert gain > 0
