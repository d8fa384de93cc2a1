import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

from ipbc_jax import sets
from ipbc_jax._linalg.trust_region import maximize_on_sphere
from ipbc_jax.penalties import L0, L1
from ipbc_jax.sets._qp import solve_qp
from tests.geometry.references import jit
from tests.lowering import assert_lowers_for_accelerators


def every_map(x):
    size, polyhedron = x.size, sets.Polyhedron(np.ones(x.size), 1.0, lower=0.0)
    identity = jnp.eye(size, dtype=x.dtype)
    constraints = [sets.SparseSphere(2), sets.Stiefel(), sets.BudgetBox(0, 1, 1), polyhedron]
    return jnp.stack(
        [
            *(constraint.project(x) for constraint in constraints),
            L0(0.1).prox(x, 1.0, sets.Sphere()),
            L0(0.1).prox(x, 1.0, sets.Simplex()),
            L1(0.1).prox(x, 1.0, sets.Ball()),
            solve_qp(identity, -x, sets.Simplex()),
            maximize_on_sphere(jnp.arange(size, dtype=x.dtype), identity, x),
        ]
    )


@pytest.mark.slow
def test_shard_map_works_and_nan_stays_in_its_trial():
    axis = np.eye(26)[-1]
    x = np.stack([3 * axis, axis])
    x[1, 3] = np.nan
    mesh, spec = Mesh(jax.devices()[:1], ["trials"]), PartitionSpec("trials")
    sharded = jax.shard_map(jax.vmap(every_map), mesh=mesh, in_specs=spec, out_specs=spec)
    found = jit(sharded)(x)
    np.testing.assert_allclose(found[0], np.broadcast_to(axis, found[0].shape), atol=1e-13)
    assert np.isnan(found[1]).any(axis=1).all()


def test_lowers_for_accelerators():
    function = jax.value_and_grad(lambda x: every_map(x).sum())
    assert_lowers_for_accelerators(function, np.ones(4, np.float32))
