import numpy as np
import pytest
from scipy.linalg import polar

from ipbc_jax import sets
from tests.geometry import references
from tests.geometry.references import assert_close, jit, project, project_each

SIZE = 6
CENTER = np.linspace(-1, 1, SIZE)
WEIGHTS = np.array([1, 2, 0.5, 0, -1, 3])
LOWER = np.array([0, -1, -np.inf, 0, -2, 0.25])
UPPER = np.array([1, np.inf, 1, 1, 0.5, 0.25])


def nearest_sparse(x, finish):
    candidates = [finish(x * mask) for mask in references.supports(SIZE, 2) if mask.any()]
    return min(candidates, key=lambda y: np.linalg.norm(y - x))


def unit(x):
    return x / np.linalg.norm(x)


# name: (the set at a given scale, the projection at scale 1)
CASES = {
    "box": (lambda s: sets.Box(LOWER * s, UPPER * s), lambda x: np.clip(x, LOWER, UPPER)),
    "sphere": (lambda s: sets.Sphere(2 * s), lambda x: 2 * unit(x)),
    "ball": (
        lambda s: sets.Ball(3 * s, CENTER * s),
        lambda x: CENTER + (x - CENTER) * min(1, 3 / np.linalg.norm(x - CENTER)),
    ),
    "simplex": (lambda s: sets.Simplex(2 * s), lambda x: references.simplex(x, 2)),
    "sparse": (lambda s: sets.Sparse(2), lambda x: nearest_sparse(x, lambda y: y)),
    "budget": (
        lambda s: sets.BudgetBox(LOWER * s, UPPER * s, -s, WEIGHTS),
        lambda x: references.budget_box(x, LOWER, UPPER, -1, WEIGHTS),
    ),
}


@pytest.fixture
def points(dtype):
    return np.random.default_rng(0).normal(size=(40, SIZE)).astype(dtype) * dtype(1.5)


@pytest.mark.parametrize("name", CASES)
def test_matches_reference_at_every_scale(name, points, dtype):
    build, reference = CASES[name]
    expected = np.array([reference(x) for x in points.astype(float)])
    for scale in (1.0, 1e-25, 1e25):
        found = project_each(build(scale), points * dtype(scale))
        assert_close(found, expected * scale, dtype, scale)


def test_unit_sets_ignore_the_scale_of_x(points, dtype):
    sparse = [nearest_sparse(x, unit) for x in points.astype(float)]
    frames = [polar(x.reshape(3, 2))[0] for x in points.astype(float)]
    for scale in map(dtype, (1, 1e-25, 1e25)):
        assert_close(project_each(sets.SparseSphere(2), points * scale), sparse, dtype)
        assert_close(project_each(sets.Stiefel(), points.reshape(-1, 3, 2) * scale), frames, dtype)


def test_zero_and_ties(dtype):
    zero, tied = np.zeros(4, dtype), np.array([1, -2, 2, 2], dtype)
    assert_close(project(sets.Sphere(), zero), [1, 0, 0, 0], dtype)
    assert_close(project(sets.SparseSphere(2), zero), [1, 0, 0, 0], dtype)
    assert_close(project(sets.Ball(), zero), zero, dtype)
    assert_close(project(sets.Simplex(), zero), zero + 0.25, dtype)
    assert_close(project(sets.Simplex(0.0), tied), zero, dtype)
    assert_close(project(sets.Sparse(2), tied), [0, -2, 2, 0], dtype)
    assert_close(project(sets.Sparse(9), tied), tied, dtype)
    frame = np.asarray(project(sets.Stiefel(), zero.reshape(2, 2)))
    assert_close(frame.T @ frame, np.eye(2), dtype)


@pytest.mark.parametrize("upper", [1.0, np.inf])
def test_distant_points_land_on_the_budget(upper, points, dtype):
    far = np.vstack([points[:20] * 1e12, 1e12 + points[20:]]).astype(dtype)
    far[:, 0] = np.abs(far[:, 0])
    for constraint in (
        sets.Simplex(0.7),
        sets.BudgetBox(np.zeros(SIZE), np.full(SIZE, upper), 0.7, np.ones(SIZE)),
    ):
        found = np.asarray(project_each(constraint, far))
        assert found.min() >= 0
        assert_close(found.sum(axis=1), 0.7, dtype, ulps=4)
        assert_close(found[np.arange(20), far[:20].argmax(axis=1)], 0.7, dtype, ulps=4)


def test_long_budget_box(dtype):
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(8, 100)).astype(dtype), rng.uniform(-0.5, 2, 100)
    for budget in (-3.0, 5.0, 1e3):
        expected = [references.budget_box(x, 0, 1, budget, weights) for x in points.astype(float)]
        assert_close(project_each(sets.BudgetBox(0, 1, budget, weights), points), expected, dtype)


def test_pytrees_are_one_vector(dtype):
    x = {"a": np.array([[3, 0], [0, 0]], dtype), "b": dtype(-4)}
    on_sphere = project(sets.Sphere(), x)
    assert_close(on_sphere["a"], [[0.6, 0], [0, 0]], dtype)
    assert_close(on_sphere["b"], -0.8, dtype)
    in_box = project(sets.Box({"a": [1, 2], "b": None}, 2.5), x)
    assert_close(in_box["a"], [[2.5, 2], [1, 2]], dtype)
    assert_close(in_box["b"], -4, dtype)


def test_precision_follows_x():
    assert sets.Box(np.zeros(2), np.ones(2)).project(np.ones(2, np.float32)).dtype == np.float32
    assert sets.Box(0, 1).project([1, 2]).dtype == np.float64


def test_tangents_drop_the_equality_normals():
    x, direction = np.array([0.6, 0.8, 0.0]), np.array([1.0, 2.0, 3.0])

    def tangent(constraint, x=x, direction=direction):
        return jit(type(constraint)._tangent)(constraint, x, direction)

    for constraint in (sets.Sphere(), sets.SparseSphere(2), sets.Stiefel()):
        np.testing.assert_allclose(tangent(constraint), direction - 2.2 * x)
    plane = sets.Polyhedron(A_eq=[[1, 1, 1], [2, 2, 2]], b_eq=[1, 2])
    for constraint in (sets.Simplex(), plane):
        np.testing.assert_allclose(tangent(constraint), [-1, 0, 1], atol=1e-14)
    found = tangent(sets.Stiefel(), np.eye(3, 2), np.arange(6.0).reshape(3, 2))
    np.testing.assert_allclose(found, [[0, -0.5], [0.5, 0], [4, 5]])
