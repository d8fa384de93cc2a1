"""Batches, loops, meshes and accelerators."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import ipbc_jax as ipbc
from ipbc_jax.operators import Gram
from tests.eig.references import random_pencil
from tests.lowering import assert_lowers_for_accelerators

LEFTS, RIGHTS = map(np.array, zip(*(random_pencil(seed, 12) for seed in range(8)), strict=True))
ROUTES = [
    {"k": 4},
    {"l0": 0.1},
    {"l1": 0.3},
    {},
    {"k": 4, "method": ipbc.IPBC()},
    {"k": 4, "method": ipbc.TRFM()},
    {"l1": 0.3, "method": ipbc.AdaptiveIPBC()},
]


def mesh():
    return Mesh(np.array(jax.devices()), ("trials",))


@pytest.mark.slow
@pytest.mark.parametrize("route", [ROUTES[i] for i in (0, 1, 2, 4)], ids=str)
@pytest.mark.exhaustive("l0", "l1")
def test_a_batch_on_a_mesh_gives_what_a_loop_gives(route):
    solve = functools.partial(ipbc.sparse_eig, **route)
    spread = jax.shard_map(
        jax.vmap(solve), mesh=mesh(), in_specs=P("trials"), out_specs=P("trials")
    )
    batch = jax.jit(spread)(LEFTS, RIGHTS)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.x, [r.x for r in map(solve, LEFTS, RIGHTS)], atol=1e-6)


@pytest.mark.slow
def test_a_scan_over_penalties_warm_starts_each_from_the_last():
    def solve(x0, l0):
        r = ipbc.sparse_eig(LEFTS[0], RIGHTS[0], l0=l0, x0=x0)
        return r.x, r.value

    penalties = jnp.array([0.01, 0.1, 1.0])
    _, values = jax.lax.scan(solve, jnp.ones(12), penalties)
    separate = [ipbc.sparse_eig(LEFTS[0], RIGHTS[0], l0=float(l0)).value for l0 in penalties]
    np.testing.assert_allclose(values, separate, rtol=1e-10)


@pytest.mark.slow
def test_batches_over_keys_starts_and_method_parameters():
    def by_key(key, x0):
        return ipbc.sparse_eig(LEFTS[0], RIGHTS[0], k=4, x0=x0, key=key, effort=0.02).x

    def by_inertia(nu_bar):
        return ipbc.sparse_eig(LEFTS[0], RIGHTS[0], k=4, method=ipbc.IPBC(1.0, nu_bar)).num_steps

    keys, starts, inertias = jax.random.split(jax.random.key(0), 3), LEFTS[1, :3], [0.0, 0.4999]
    looped = list(map(by_key, keys, starts))
    np.testing.assert_allclose(jax.vmap(by_key)(keys, starts), looped, atol=1e-12)
    steps = jax.vmap(by_inertia)(jnp.array(inertias))
    assert steps.tolist() == list(map(by_inertia, inertias))
    assert steps[1] < steps[0]


def test_new_numbers_do_not_retrace(monkeypatch):
    chex.clear_trace_counter()
    build = chex.assert_max_traces(ipbc._eig.api.build_pencil, n=1)
    monkeypatch.setattr(ipbc._eig.api, "build_pencil", build)
    values = {
        float(ipbc.sparse_eig(Gram(LEFTS[n, :5]), Gram(RIGHTS[n], ridge), k=2, tol=tol).value)
        for n, ridge, tol in [(0, 0.1, 1e-6), (1, 2, 1e-7), (2, 0.3, 1e-8)]
    }
    assert len(values) == 3
    with pytest.raises(AssertionError, match="traced"):
        ipbc.sparse_eig(Gram(LEFTS[0, :6]), Gram(RIGHTS[0], 0.1), k=2, tol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.parametrize("form", ["dense", "gram"])
@pytest.mark.exhaustive("dense-AxisType.Auto", "gram-AxisType.Explicit")
def test_a_sharded_matrix_gives_the_same_answer(form, axis_type):
    data = ipbc.datasets.sfda(jax.random.key(0), 400, 120)
    matrices = data.matrices() if form == "dense" else data.operators(0.1)
    devices = jax.make_mesh((4,), ("features",), axis_types=(axis_type,))
    sharded = jax.tree.map(
        lambda leaf: (
            jax.device_put(leaf, NamedSharding(devices, P(None, "features")))
            if np.ndim(leaf)
            else leaf
        ),
        matrices,
    )
    solve = jax.jit(functools.partial(ipbc.sparse_eig, k=10))
    program = solve.lower(*sharded).compile()
    np.testing.assert_allclose(program(*sharded).x, solve(*matrices).x, atol=1e-10)
    # No device ever holds the whole of B.
    assert ("f64[400,400]" if form == "dense" else "f64[120,400]") not in program.as_text()


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_lowers_for_accelerators(route):
    def solve(dense, data):
        return ipbc.sparse_eig(dense, Gram(data, 0.1), **route)

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(300, 300), (50, 300)])
    assert_lowers_for_accelerators(solve, *shapes)


def test_a_batched_gradient_lowers_for_accelerators():
    gradient = jax.vmap(jax.grad(lambda A, B: ipbc.sparse_eig(A, B, k=4).x.sum(), (0, 1)))
    assert_lowers_for_accelerators(gradient, LEFTS.astype(np.float32), RIGHTS.astype(np.float32))
