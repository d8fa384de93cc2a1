import jax
import numpy as np
import pytest

from ipbc_jax import sets
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax.sets._base import Unconstrained
from tests.geometry.references import assert_close, jit, project_each


@jit
def draw(constraint, like):
    keys = jax.random.split(jax.random.key(0), 200)
    return jax.vmap(lambda key: constraint._sample(key, like))(keys)


@pytest.mark.parametrize(
    "constraint",
    [
        Unconstrained(),
        sets.Box([None, 0, -3], [None, None, -1]),
        sets.Ball(2.0, 1.0),
        sets.Simplex(),
        sets.BudgetBox(0, None, 1.0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_starts_are_feasible_and_varied(constraint):
    with enable_x64(False):
        starts = np.asarray(draw(constraint, np.zeros(3, np.float32)))
        assert_close(project_each(constraint, starts), starts, np.float32)
    assert np.isfinite(starts).all()
    assert len(np.unique(starts, axis=0)) > 100


def test_box_starts_cover_every_decade_and_both_bounds():
    starts = np.asarray(draw(sets.Box(0, 100), np.zeros(3)))
    counts, _ = np.histogram(starts, [0, 1e-9, 1e-2, 1e-1, 1, 10, 100, 101])
    assert counts.min() > 20


def test_polyhedron_starts_reach_every_vertex_and_the_interior():
    starts = np.asarray(draw(sets.Polyhedron([[1, 2]], [200], lower=0), np.zeros(2)))
    slacks = np.column_stack([starts, 200 - starts @ [1, 2]])
    assert slacks.min() > -1e-12
    assert np.sum(slacks.min(axis=1) > 1) > 10
    for vertex in ([0, 0], [200, 0], [0, 100]):
        assert np.abs(starts - vertex).max(axis=1).min() < 1e-12
