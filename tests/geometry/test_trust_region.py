import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipbc_jax._linalg.trust_region import maximize_on_sphere
from tests.geometry.references import check_derivatives, jit

maximize_each = jit(jax.vmap(maximize_on_sphere))


@pytest.mark.parametrize("top_pull", [1, 1e-4, 1e-9, 1e-20, 1e-36, 0])
def test_meets_the_global_optimality_conditions(top_pull, dtype):
    rng = np.random.default_rng(0)
    values = np.sort(rng.normal(size=(60, 5)))
    values[:10, -2] = values[:10, -1]
    values[10:12] = 0
    vectors = np.linalg.qr(rng.normal(size=(60, 5, 5)))[0]
    vectors[::2] = np.eye(5)
    pull = rng.normal(size=(60, 5)) * rng.choice([0, 0.01, 1, 100], (60, 1))
    # The border between the easy case and the hard one.
    pull[-6:, :4] = values[-6:, -1:] - values[-6:, :4]
    pull[:, -1] *= top_pull
    linear = np.einsum("tij,tj->ti", vectors, pull)
    tolerance = 100 * np.finfo(dtype).eps * (1 + np.abs(linear).max(axis=1))
    for scale in (1, 1e-25, 1e25):
        x = maximize_each(*(a.astype(dtype) for a in (values * scale, vectors, linear * scale)))
        assert x.dtype == dtype
        x = np.einsum("tij,ti->tj", vectors, np.asarray(x, float))
        half_gradient = values * x + pull / 2
        multiplier = np.sum(half_gradient * x, axis=1)
        assert np.all(np.abs(np.linalg.norm(x, axis=1) - 1) < tolerance)
        assert np.all(np.abs(half_gradient - multiplier[:, None] * x).max(axis=1) < tolerance)
        assert np.all(multiplier > values[:, -1] - tolerance)


def test_derivatives():
    rng = np.random.default_rng(1)

    def solution(Q, linear):
        return maximize_on_sphere(*jnp.linalg.eigh(Q), linear)

    check_derivatives(solution, (rng.normal(size=(4, 4)), rng.normal(size=4)))
