"""Projections on sets of subsets, against enumeration."""

import dataclasses
import itertools
import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

from ipbc_jax import penalties, sets
from ipbc_jax._jax.programs import equations
from ipbc_jax._jax.versions import open_jaxpr

POINTS = np.random.default_rng(0).normal(0.2, 0.4, (40, 5))


def least_distance(x, k, floor, lower, upper, total=None):
    def on(signs):
        low = np.where(signs > 0, np.maximum(lower, floor), np.where(signs < 0, lower, 0))
        high = np.where(signs < 0, np.minimum(upper, -floor), np.where(signs > 0, upper, 0))
        if np.any(low > high) or np.any((low < lower) | (high > upper)):
            return np.inf
        if total is None:
            return np.linalg.norm(np.clip(x, low, high) - x)
        if not low.sum() <= total <= high.sum():
            return np.inf
        shift = scipy.optimize.brentq(lambda t: np.clip(x + t, low, high).sum() - total, -9, 9)
        return np.linalg.norm(np.clip(x + shift, low, high) - x)

    patterns = map(np.array, itertools.product((-1, 0, 1) if total is None else (0, 1), repeat=5))
    return min(on(signs) for signs in patterns if np.count_nonzero(signs) <= (k or 5))


def budget(cap, **more):
    return sets.Polyhedron(A_eq=np.ones(5), b_eq=1.0, lower=0.0, upper=cap, **more)


LOWER, UPPER = np.array([-1, 0, 0.05, -0.1, -1]), np.array([0.1, 1, 1, 0.3, 1])


@pytest.mark.parametrize(
    ("constraint", "reference"),
    [
        (sets.Sparse(None, min_magnitude=0.3), (None, 0.3, -9, 9)),
        (sets.Sparse(2, sets.Box(LOWER, UPPER)), (2, 0, LOWER, UPPER)),
        (sets.Sparse(3, sets.Box(LOWER, UPPER), 0.2), (3, 0.2, LOWER, UPPER)),
        (sets.Sparse(2, sets.Simplex()), (2, 0, 0, 1, 1)),
        (sets.Sparse(4, sets.Simplex(), 0.3), (4, 0.3, 0, 1, 1)),
        (sets.Sparse(None, sets.Simplex(), 0.2), (None, 0.2, 0, 1.1, 1)),
        (sets.Sparse(4, budget(0.45), 0.2), (4, 0.2, 0, 0.45, 1)),
    ],
)
@pytest.mark.slow
@pytest.mark.exhaustive("float64")
def test_projections_are_nearest(constraint, reference, dtype):
    found = np.asarray(jax.jit(jax.vmap(constraint.project))(POINTS.astype(dtype)))
    assert found.dtype == dtype
    expected = [least_distance(x, *reference) for x in POINTS]
    np.testing.assert_allclose(np.linalg.norm(found - POINTS, axis=1), expected, atol=1e-5)
    assert np.all((found == 0) | (np.abs(found) >= dtype(reference[1])))
    assert np.count_nonzero(found, axis=1).max() <= (reference[0] or 5)


@pytest.mark.slow
def test_a_support_is_found_where_the_largest_entries_do_not_fit():
    caps, sector = np.array([0.1, 0.1, 0.7, 0.2, 0.4]), np.array([1, 1, 0, 1, 0])
    for within in (budget(caps), budget(1.0, A_ub=[sector, 1 - sector], b_ub=0.6)):
        found = np.asarray(jax.jit(jax.vmap(sets.Sparse(2, within, 0.1).project))(POINTS))
        np.testing.assert_allclose(jax.vmap(within.project)(found), found, atol=1e-12)
        assert np.all(np.count_nonzero(found, axis=1) == 2)


def test_a_simplex_has_a_support_unless_the_floor_is_above_its_total():
    def outcome(total, floor):
        constraint = sets.Sparse(3, sets.Simplex(total), floor)
        return constraint._is_empty(POINTS[0]), constraint.project(POINTS[0])

    totals, floors = np.array([[1, 0, 1, -1, np.nan, 1, 1], [1, 0.5, 1.1, 0, 0, -1, np.nan]])
    is_empty, points = jax.jit(jax.vmap(outcome))(totals, floors)
    np.testing.assert_array_equal(is_empty, np.arange(7) >= 2)
    np.testing.assert_array_equal(points[:2], [POINTS[0] == POINTS[0].max(), np.zeros(5)])


def test_the_projection_on_a_sparse_simplex_is_short_and_has_no_loop():
    project = sets.Sparse(3, sets.Simplex(), 0.1).project
    names = [
        each.primitive.name for each in equations(open_jaxpr(jax.make_jaxpr(project)(POINTS[0])))
    ]
    assert len(names) < 250
    assert not {"while", "scan"} & set(names)


@pytest.mark.parametrize(("least", "most"), [(0, None), (2, 3), (5, 9), (0, 0)])
def test_binary_projections_are_nearest(least, most):
    corners = np.array([*itertools.product((0, 1), repeat=5)])
    corners = corners[
        (corners.sum(axis=1) >= least) & (corners.sum(axis=1) <= (5 if most is None else most))
    ]
    expected = corners[np.linalg.norm(POINTS[:, None] - corners, axis=2).argmin(axis=1)]
    np.testing.assert_array_equal(jax.vmap(sets.Binary(least, most).project)(POINTS), expected)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sets.Sparse(2, sets.Ball()), TypeError, "within must be polyhedral"),
        (lambda: sets.Sparse(2, min_magnitude=-1), ValueError, "min_magnitude must be"),
        (lambda: sets.Sparse(2, budget(0.4)).project(POINTS[0]), ValueError, "set is empty"),
        (lambda: sets.Sparse(2, sets.Simplex()).project([1j]), TypeError, "x is complex"),
        (lambda: sets.Binary(6).project(POINTS[0]), ValueError, "at_least is above"),
        (lambda: sets.Binary(1.5), TypeError, "at_least must be an integer"),
        (lambda: sets.Binary().project([1j]), TypeError, "x is complex"),
        (
            lambda: penalties.L1(1.0).prox([1.0], 1.0, sets.Sparse(1, sets.Simplex())),
            TypeError,
            "Sparse with k alone",
        ),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_set_pickled_when_it_had_only_k_is_the_same_pytree():
    old = sets.Sparse(1)
    del vars(old)["within"], vars(old)["min_magnitude"]
    assert dataclasses.replace(sets.Sparse(1), k=3).k == 3
    assert jax.tree.flatten(pickle.loads(pickle.dumps(old))) == jax.tree.flatten(sets.Sparse(1))
    assert not jax.tree.leaves(sets.Sparse(1))
