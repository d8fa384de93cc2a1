"""The steps that only an accelerator takes, run here on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipbc_jax as ipbc
from ipbc_jax import sets
from ipbc_jax._jax.programs import equations, trace
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax._linalg.pseudoinverse import pseudoinverse
from ipbc_jax._linalg.top_k import top_k

pytestmark = pytest.mark.usefixtures("tpu_route")


@pytest.fixture
def float32():
    with enable_x64(False):
        yield


def operations(function, *args):
    return {step.primitive.name for step in equations(trace(function, *args)[0])}


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (9, 9), (41, 40)])
def test_the_pseudoinverse_is_numpys_at_every_rank_and_scale(shape, dtype):
    rng, size, matrices = np.random.default_rng(0), shape[1], []
    for rank in [*range(size + 1)] * 2:
        U, V = (np.linalg.qr(rng.normal(size=(n, size)))[0] for n in shape)
        values = np.r_[np.geomspace(1, 1e-3, rank), np.zeros(size - rank)]
        matrices.append(10 ** rng.uniform(-25, 25) * (U * values) @ V)
    expected = np.linalg.pinv(matrices, 1e-10)
    found = jax.vmap(pseudoinverse)(np.array(matrices, dtype))
    errors, sizes = (
        np.abs(each).max(axis=(1, 2)) for each in (found - expected.astype(dtype), expected)
    )
    assert np.all(np.asarray(errors) <= 1e4 * np.finfo(dtype).eps * sizes)
    assert np.isnan(pseudoinverse(np.full(shape, np.nan, dtype))).all()


def test_the_pseudoinverse_has_the_derivative_of_the_svds():
    def of_rank_two(invert):
        return lambda F: jnp.sum(jnp.sin(invert(F[:4] @ F[4:].T)))

    F = np.random.default_rng(0).normal(size=(8, 2))
    found, expected = (jax.grad(of_rank_two(each))(F) for each in (pseudoinverse, jnp.linalg.pinv))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("size", [40, 260])
def test_batched_derivatives_hold_no_svd(size):
    def loss(c):  # each entry's optimum is sqrt(c)
        problem = ipbc.problems.sum_of_ratios(lambda x, c: (x, c + x**2), sets.Box(0, 5), c)
        return ipbc.solve(problem, jnp.ones(size)).x.sum()

    levels = np.random.default_rng(0).uniform(1, 4, (3, size)).astype(np.float32)
    gradient = jax.jit(jax.vmap(jax.grad(loss)))
    assert "svd" not in operations(gradient, levels)
    np.testing.assert_allclose(gradient(levels), 0.5 / np.sqrt(levels), rtol=5e-3)


@pytest.mark.usefixtures("float32")
def test_top_k_without_a_sort_is_xlas():
    rng = np.random.default_rng(0)
    specials = rng.choice([-np.inf, -1, -0.0, 0.0, np.inf], (4, 2000), p=[0.98, *[0.005] * 4])
    values = np.vstack([rng.normal(size=(4, 2000)), specials]).astype(np.float32)
    assert "top_k" not in operations(lambda x: top_k(x, 60), values)
    np.testing.assert_array_equal(top_k(values, 60), lax.top_k(values, 60))


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    "allowed",
    [
        sets.Simplex(3.0),
        sets.Polyhedron(A_eq=np.ones(2000), b_eq=3.0, lower=0),
        sets.BudgetBox(0, 9, 3),
    ],
)
def test_projections_without_a_sort(allowed):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(6, 2000)) * np.logspace(-2, 0, 6)[:, None]
    points = np.vstack([points, points.round(1) + 1, np.ones(2000)]).astype(np.float32)
    assert "sort" not in operations(allowed.project, points[0])
    ranked = -np.sort(-points.astype(float))
    levels = np.max((ranked.cumsum(axis=1) - 3) / np.arange(1, 2001), axis=1, keepdims=True)
    found = jax.jit(jax.vmap(allowed.project))(points)
    np.testing.assert_allclose(found, np.maximum(points - levels, 0), atol=2e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_wide_search_and_a_sparse_set_find_a_planted_support():
    rng = np.random.default_rng(0)
    planted, X = np.sort(rng.permutation(1500)[:6]), rng.normal(size=(60, 1500))
    X[:, planted] += 3 * rng.normal(size=(60, 1))
    r = ipbc.sparse_eig(ipbc.operators.Gram(X), k=6)
    np.testing.assert_array_equal(np.flatnonzero(r.x), planted)
    assert r.value == pytest.approx(np.linalg.norm(X[:, planted], 2) ** 2, rel=1e-5)
    few = sets.Sparse(6, sets.Simplex())
    np.testing.assert_array_equal(np.flatnonzero(few.project(X.var(axis=0) / 1e3)), planted)


@pytest.mark.parametrize(
    "call",
    [
        ipbc.solve,
        jax.jit(ipbc.solve),
        lambda problem, x0: ipbc.multistart(problem, x0, jax.random.key(0)),
        lambda problem, x0: ipbc.as_optax(problem).init(x0),
        lambda _, x0: ipbc.sparse_eig(np.diag(x0), k=1),
    ],
)
def test_float64_is_refused_with_its_cure(call):
    with pytest.raises(ValueError, match=r"float64.*\(tpu\).*Pass float32"):
        call(ipbc.problems.analytic(2, 10.0), np.ones(2))


def test_float64_is_solved_on_the_cpu_beside_a_tpu():
    with jax.default_device(jax.devices("cpu")[0]):
        assert ipbc.IPBC().init(ipbc.problems.analytic(2, 10.0), np.ones(2)).value == 6
