import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from ipbc_jax import sets
from ipbc_jax.penalties import L0, L1
from tests.geometry import references
from tests.geometry.references import assert_close, jit

SIZE = 4
LOWER, UPPER = np.array([-1, 0, 0.25, -np.inf]), np.array([0.5, 1, 2, 0])
WEIGHTS = (0.0, 0.05, 0.4, 1.0, 30.0)
prox_each = jit(jax.vmap(lambda p, x, s: p.prox(x, 0.5, s), (None, 0, None)))


def onto_sphere(x, mask, radius):
    if np.any(x):
        return radius * x / np.linalg.norm(x)
    return radius * np.eye(SIZE)[mask.argmax()] if mask.any() else None


def onto_box(x, mask):
    y = np.clip(x, LOWER, UPPER)
    return None if np.any(y[~mask]) else y


def onto_simplex(x, mask):
    if not mask.any():
        return None
    y = np.zeros(SIZE)
    y[mask] = references.simplex(x[mask], 2)
    return y


# name: (the set, its limit on non-zeros, the projection of a point within a support)
CASES = {
    "free": (None, SIZE, lambda x, mask: x),
    "sphere": (sets.Sphere(2.0), SIZE, lambda x, mask: onto_sphere(x, mask, 2)),
    "sparse_sphere": (sets.SparseSphere(3), 3, lambda x, mask: onto_sphere(x, mask, 1)),
    "sparse": (sets.Sparse(2), 2, lambda x, mask: x),
    "box": (sets.Box(LOWER, UPPER), SIZE, onto_box),
    "ball": (sets.Ball(1.5), SIZE, lambda x, mask: x * 1.5 / max(1.5, np.linalg.norm(x))),
    "simplex": (sets.Simplex(2.0), SIZE, onto_simplex),
}


def candidates(x, cost, largest, onto):
    """Every support, with each entry left alone or pulled towards zero by the cost."""
    for mask in references.supports(SIZE, largest):
        for moved in (x, x - cost * np.sign(x)):
            if (y := onto(moved * mask, mask)) is not None:
                yield y


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("kind", "order"), [(L0, 0), (L1, 1)])
def test_matches_enumeration(kind, order, name, dtype):
    constraint, largest, onto = CASES[name]
    special = [[0, 0, 0, 0], [1, -1, 1, -1], [0.5, 2, 0.5, 0.5], [0, -0.25, 0, 0]]
    points = np.vstack([np.random.default_rng(0).normal(size=(6, SIZE)), special]).astype(dtype)
    tolerance = 100 * float(np.finfo(dtype).eps)
    for weight in WEIGHTS:
        found = prox_each(kind(weight), points, constraint)
        assert found.dtype == dtype
        for x, y in zip(points.astype(float), np.asarray(found, float), strict=True):
            options = np.array([y, *candidates(x, weight / 2, largest, onto)])
            losses = weight * np.linalg.norm(options, order, 1) + np.sum((options - x) ** 2, 1)
            assert losses[0] == pytest.approx(losses[1:].min(), rel=tolerance, abs=tolerance)
            assert np.count_nonzero(y) <= largest
            np.testing.assert_allclose(onto(y, y != 0), y, atol=tolerance)


def test_l0_on_a_large_sphere_matches_a_sort(dtype):
    rng = np.random.default_rng(1)
    points = np.vstack([rng.normal(size=(4, 500)), rng.integers(-3, 4, (4, 500))]).astype(dtype)
    for weight in (1e-4, 0.03, 0.11, 0.9):
        expected = np.zeros(points.shape)
        for x, y in zip(points.astype(float), expected, strict=True):
            order = np.argsort(-np.abs(x), kind="stable")
            gains = np.sqrt(np.cumsum(x[order] ** 2)) - weight / 2 * np.arange(500)
            kept = order[: gains.argmax() + 1]
            y[kept] = x[kept] / np.linalg.norm(x[kept])
        for scale in (1, 1e-25, 1e25):
            found = prox_each(L0(weight * scale), points * dtype(scale), sets.Sphere())
            assert_close(found, expected, dtype)


def test_l1_on_non_negative_polyhedra_matches_slsqp():
    x, weights = np.array([2.0, 0.1, 1.5, -1.0]), np.array([1.0, 2.0, 0.5, 1.0])
    expected = minimize(
        lambda y: 0.3 * y.sum() + np.sum((y - x) ** 2) / 2,
        np.zeros(SIZE),
        bounds=[(0, None)] * SIZE,
        constraints={"type": "ineq", "fun": lambda y: 1 - weights @ y},
        tol=1e-14,
    ).x
    for constraint in (sets.BudgetBox(0, None, 1, weights), sets.Polyhedron(weights, 1, lower=0)):
        np.testing.assert_allclose(prox_each(L1(0.6), x[None], constraint)[0], expected, atol=1e-6)


def test_values(dtype):
    x = {"a": np.array([1, 0, -2], dtype), "b": dtype(4)}
    assert_close(jit(L0(0.5).value)(x), 1.5, dtype)
    assert_close(jit(L1(0.5).value)(x), 3.5, dtype)
