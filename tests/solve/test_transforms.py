"""The solver inside someone else's program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import ipbc_jax as ipbc
from ipbc_jax import penalties, problems, sets
from ipbc_jax._jax.versions import enable_x64
from tests.lowering import assert_lowers_for_accelerators
from tests.solve.families import FAMILIES, KEY, definite, family, hump, humps, symmetric


def test_a_batch_over_everything_gives_what_a_loop_gives_and_traces_once(dtype):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=2)
    def solve(c, x0, upper, l1, delta, tol, max_steps):
        problem = humps(c, sets.Box(0.25, upper), penalty=penalties.L1(l1))
        return ipbc.solve(problem, x0, ipbc.IPBC(delta, 0.1), tol, max_steps)

    low, high = [1, 1, 2, 0, 0.5, 1e-4], [9, 2, 4, 0.05, 2, 1e-3]
    columns = np.random.default_rng(0).uniform(low, high, (3, 6)).astype(dtype).T
    inputs = (*columns, np.array([5, 6000, 6000]))
    batch, one = jax.jit(jax.vmap(solve))(*inputs), jax.jit(solve)
    loop = jax.tree.map(lambda *rows: np.stack(rows), *map(one, *inputs))
    chex.assert_trees_all_close(batch, loop, rtol=1e-5, atol=1e-6)
    assert batch.status.name.tolist() == ["MAX_STEPS", "CONVERGED", "CONVERGED"]


def test_new_numbers_do_not_retrace_the_solver_in_an_eager_call(monkeypatch):
    def counted(block, x):
        traces.append(None)
        return terms(block, x)

    def call(c):
        problem = problems.sum_of_ratios(hump, sets.Box(0.0, 2 * c), c, weights=c)
        r = ipbc.multistart(problem, c, jax.random.PRNGKey(int(c)), 2, None, 1e-9 * c, int(99 * c))
        np.testing.assert_allclose(r.x, c**0.5)
        return len(traces)

    traces, terms = [], ipbc.Block._terms
    monkeypatch.setattr(ipbc.Block, "_terms", counted)
    assert 0 < call(4.0) == call(9.0)


def test_multistart_over_keys_inside_scan_inside_shard_map():
    def hills(x, centre):
        return 2 + jnp.sin(x), 1 + (x - centre) ** 2 / 100

    def track(key, centres):
        def step(x, centre):
            r = ipbc.multistart(problems.sum_of_ratios(hills, sets.Box(0, 10), centre), x, key)
            return r.x, r.value

        return jax.lax.scan(step, centres[0], centres)[1]

    keys, centres = jax.random.split(jax.random.key(0), 4), np.linspace(0, 10, 12).reshape(4, 3)
    spec, mesh = PartitionSpec("trials"), Mesh(jax.devices()[:2], ["trials"])
    values = jax.jit(jax.shard_map(jax.vmap(track), mesh=mesh, in_specs=spec, out_specs=spec))
    grid = np.linspace(0, 10, 100_001)
    best = np.max((2 + np.sin(grid)) / (1 + (grid - centres[..., None]) ** 2 / 100), axis=-1)
    np.testing.assert_allclose(values(keys, centres), best, rtol=1e-8)


@pytest.mark.parametrize("method", [None, ipbc.IPBC()], ids=["default", "IPBC"])
def test_gradients_of_a_coupled_stack_inside_shard_map(method):
    def value(gamma):
        return ipbc.solve(problems.analytic(3, gamma[0]), np.full(3, 2.0), method).value

    spec, mesh = PartitionSpec("trials"), Mesh(jax.devices()[:2], ["trials"])
    slopes = jax.jit(jax.shard_map(jax.grad(value), mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(slopes(np.array([5.0, 20.0])), 3 / 4, rtol=1e-6)


def test_devices_that_share_a_start_keep_their_own_gradients():
    def steps(weight):
        problem = humps(4.0, coupling=lambda x, _: -weight[0] * x**2)
        return ipbc.solve(problem, 3.0, max_steps=3).x[None]

    spec, mesh = PartitionSpec("trials"), Mesh(jax.devices()[:2], ["trials"])
    weights = np.array([0.001, 0.5])
    found = jax.jit(jax.shard_map(steps, mesh=mesh, in_specs=spec, out_specs=spec))(weights)
    np.testing.assert_allclose(found, jax.vmap(steps)(weights[:, None])[:, 0], rtol=1e-12)


def test_nonsmooth_terms_inside_shard_map():
    def value(slope):
        def ratio(x, _):
            return jnp.minimum(slope[0] * x, 1 - x), 1.0

        return ipbc.solve(problems.sum_of_ratios(ratio, sets.Box(0, 1)), 0.1).x[None]

    spec, mesh = PartitionSpec("trials"), Mesh(jax.devices()[:2], ["trials"])
    found = jax.jit(jax.shard_map(value, mesh=mesh, in_specs=spec, out_specs=spec))
    np.testing.assert_allclose(found(np.array([2.0, 4.0])), [1 / 3, 1 / 5], rtol=1e-7)


def test_the_default_step_follows_a_changed_problem():
    method = ipbc.AdaptiveIPBC()
    state = method.init(humps(1.0), 3.0)
    for c in (1.0, 9.0):
        for _ in range(60):
            state = method.step(humps(c), state)
        np.testing.assert_allclose([state.x, state.value], [c**0.5, 0.5 / c**0.5], rtol=1e-6)


def test_history_has_a_row_a_step_and_then_padding():
    r = ipbc.solve(humps(4.0), 5.0, max_steps=50, history="iterates")
    x, rows = np.asarray(r.history.x), int(r.num_steps) + 1
    np.testing.assert_allclose(r.history.value[:rows], (x / (4 + x**2))[:rows])
    np.testing.assert_allclose(r.history.step_length[1:rows], np.abs(np.diff(x[:rows])))
    assert np.all(r.history.tau[:rows] > 0)
    assert all(np.isnan(leaf[rows:]).all() for leaf in jax.tree.leaves(r.history))


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.exhaustive("max_of_quadratics", "energy")
def test_every_family_lowers_for_accelerators(name):
    methods = [None, ipbc.IPBC(), *([ipbc.TRFM()] if name == "quotient_k" else [])]
    with enable_x64(False):
        problem, x0 = family(name)
    assert_lowers_for_accelerators(
        lambda x0: [ipbc.solve(problem, x0, method).x for method in methods], np.float32(x0)
    )


def test_multistart_and_its_gradient_lower_for_accelerators():
    def loss(gains):
        r = ipbc.multistart(problems.energy_efficiency(gains, 1.0, budget=1.0), np.ones(3), KEY)
        return r.value + jnp.sum(r.x)

    assert_lowers_for_accelerators(jax.grad(loss), np.eye(3, dtype=np.float32))


@pytest.mark.slow
@pytest.mark.usefixtures("several_devices")
@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.exhaustive("Auto")
def test_sharded_matrices_give_the_same_answer(axis_type):
    rng = np.random.default_rng(0)
    matrices = *definite(rng, 2, 8), symmetric(rng, 8)
    mesh = jax.make_mesh((4,), ("columns",), axis_types=(axis_type,))
    sharded = jax.device_put(matrices, jax.NamedSharding(mesh, PartitionSpec(None, "columns")))
    plain, split = (problems.rayleigh_plus_quadratic(*given) for given in (matrices, sharded))
    for solve in (ipbc.solve, lambda problem, x0: ipbc.multistart(problem, x0, KEY, 2)):
        found, expected = solve(split, np.ones(8)), solve(plain, np.ones(8))
        assert found.converged
        np.testing.assert_allclose(found.value, expected.value)


def test_the_r_algorithm_follows_the_interior_point_under_jit():
    def huber(x, targets):
        errors = jnp.abs(targets - x)
        return jnp.where(errors < 1, errors**2 / 2, errors - 0.5).sum(), 1.0

    def fitted(targets):
        return ipbc.solve(problems.sum_of_ratios(huber, None, targets, minimize=True), 0 * targets)

    assert jax.eval_shape(fitted, jnp.ones(20)).x.shape == (20,)
