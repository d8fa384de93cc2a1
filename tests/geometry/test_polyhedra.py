import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from ipbc_jax import sets
from ipbc_jax.sets._qp import solve_qp
from tests.geometry import references
from tests.geometry.references import assert_close, jit, kkt_error

SIZE, TRIALS = 5, 60
solve_each = jit(jax.vmap(solve_qp, (0, 0, None)))


@jit
@jax.vmap
def solve(x, A_ub, b_ub, A_eq, b_eq):
    polyhedron = sets.Polyhedron(A_ub, b_ub, A_eq, b_eq, -2.0, 2.0)
    return polyhedron.project(x), polyhedron._is_empty(x)


def degenerate_systems(rng):
    """Small integers: most rows meet at one point, and the equalities repeat each other."""
    A_ub = rng.integers(-3, 4, (TRIALS, 9, SIZE)).astype(float)
    A_ub[..., 0] += ~A_ub.any(axis=2)
    A_eq = rng.integers(1, 4, (TRIALS, 1, SIZE)) * np.array([[1.0], [-2.0]])
    point = rng.integers(-2, 3, (TRIALS, SIZE, 1))
    slack = rng.choice([0, 0, 1, 3], (TRIALS, 9))
    return A_ub, (A_ub @ point)[..., 0] + slack, A_eq, (A_eq @ point)[..., 0]


def inequalities(A_ub, b_ub, A_eq, b_eq):
    normals = np.vstack([A_ub, A_eq, -A_eq, np.eye(SIZE), -np.eye(SIZE)])
    return normals, np.concatenate([b_ub, b_eq, -b_eq, np.full(2 * SIZE, 2)])


@pytest.mark.parametrize("distance", [1.0, 1e12])
@pytest.mark.parametrize("decades", [0, 15])
def test_degenerate_projections_meet_the_kkt_conditions(distance, decades, dtype):
    rng = np.random.default_rng(0)
    A_ub, b_ub, A_eq, b_eq = systems = degenerate_systems(rng)
    x = (distance * rng.normal(size=(TRIALS, SIZE))).astype(dtype)
    x[:20] = distance * A_ub[:20, 0]
    units = 10.0 ** rng.integers(-decades, decades + 1, b_ub.shape)
    found, is_empty = solve(x, A_ub * units[..., None], b_ub * units, A_eq, b_eq)
    assert found.dtype == dtype
    assert not np.any(is_empty)
    margin = 500 * np.finfo(dtype).eps
    for start, y, *system in zip(x, np.asarray(found, float), *systems, strict=True):
        assert kkt_error(y, start - y, *inequalities(*system), margin) < margin


def test_emptiness_matches_linear_programming(dtype):
    rng = np.random.default_rng(1)
    A_ub, b_ub, A_eq, b_eq = degenerate_systems(rng)
    b_ub -= 0.3
    b_eq[:5, 0] += 0.01
    systems = (A_ub, b_ub, A_eq, b_eq)
    expected = [
        linprog(np.zeros(SIZE), *system, bounds=(-2, 2)).status == 2
        for system in zip(*systems, strict=True)
    ]
    found, is_empty = solve(np.ones((TRIALS, SIZE), dtype), *systems)
    assert 5 < sum(expected) < TRIALS
    np.testing.assert_array_equal(is_empty, expected)
    np.testing.assert_array_equal(np.isnan(found).all(axis=1), expected)


@pytest.mark.parametrize("decades", [0, 15])
def test_building_a_polyhedron_with_a_point_compiles_nothing(decades, monkeypatch):
    monkeypatch.setattr(sets.Polyhedron, "_is_empty", lambda *_: pytest.fail("It was compiled."))
    rng = np.random.default_rng(4)
    for A_ub, b_ub, A_eq, b_eq in zip(*degenerate_systems(rng), strict=True):
        units = 10.0 ** rng.integers(-decades, decades + 1, b_ub.shape)
        sets.Polyhedron(A_ub * units[:, None], (b_ub + 0.1) * units, A_eq, b_eq, -2.0, 2.0)
    sets.Polyhedron(np.kron(np.eye(4), np.ones(10)), 0.25, np.ones(40), 1.0, 0.0, 0.1)
    sets.Polyhedron(np.ones(3), np.inf)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e15])
def test_building_an_empty_polyhedron_is_refused_in_any_units(unit, dtype):
    A = np.array([[1.0, 1.0], [-unit, -unit]])
    for b in ([1.0, -1.001 * unit], [1e-12, -2e-12 * unit], [1.0, -np.inf]):
        with pytest.raises(ValueError, match="The feasible set is empty"):
            sets.Polyhedron(A, b, lower=0.0)


def test_bad_rows_spoil_only_their_own_trial(dtype):
    A_ub, b_ub, A_eq, b_eq = degenerate_systems(np.random.default_rng(2))
    A_ub[0, 0, 0], b_ub[1, 0], b_ub[2, 0] = np.nan, -np.inf, np.inf
    A_ub[3:5, 0], b_ub[3:5, 0] = 0, (-1, 0)
    found, is_empty = solve(np.ones((TRIALS, SIZE), dtype), A_ub, b_ub, A_eq, b_eq)
    np.testing.assert_array_equal(np.flatnonzero(is_empty), [0, 1, 3])
    np.testing.assert_array_equal(np.isfinite(found).all(axis=1), ~is_empty)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["eq", "ub"])
def test_one_constraint_projects_as_it_does_when_repeated(kind, dtype):
    rng = np.random.default_rng(5)
    a, lower = np.array([2.0, -1.0, 0.0, 0.5, 3.0]), np.array([-1, -np.inf, 0, 0, -0.5])
    x, scaling = rng.normal(size=(20, SIZE)), 10 ** rng.uniform(-1, 1, (20, SIZE))

    @jit
    @jax.vmap
    def both(x, scaling):
        given = ({f"A_{kind}": A, f"b_{kind}": 0.7} for A in (a, np.stack([a, a])))
        polyhedra = (sets.Polyhedron(**each, lower=lower, upper=1.0) for each in given)
        return [(each.project(x), each._project_scaled(x, scaling)) for each in polyhedra]

    found, expected = both(x.astype(dtype), scaling.astype(dtype))
    np.testing.assert_allclose(found, expected, atol=500 * np.finfo(dtype).eps)


def test_a_distant_breakpoint_costs_one_constraint_no_accuracy(dtype):
    """The last entry lies far below its bound and barely counts; the others are nearly right."""
    rng, a = np.random.default_rng(0), np.array([1, 1, 1, 1e-6], dtype)
    for y in rng.dirichlet(np.full(3, 4.0), 10):
        found = sets.Polyhedron(A_eq=a, b_eq=1.0, lower=0.0).project(dtype([*(y - 1e-3), -5e3]))
        np.testing.assert_allclose(found, [*y, 0], atol=10 * np.finfo(dtype).eps)


def test_an_equality_stays_active_at_a_point_that_meets_it():
    plane = sets.Polyhedron(A_eq=np.ones(4), b_eq=1.0, lower=0.0)
    jacobian = jit(jax.jacrev(plane.project))(np.full(4, 0.25))
    np.testing.assert_allclose(jacobian, np.eye(4) - 0.25, atol=1e-14)


def test_caps_that_only_just_allow_the_budget_are_not_empty(dtype):
    for size in (10, 1000):
        plane = sets.Polyhedron(A_eq=np.ones(size), b_eq=1.0, lower=0.0, upper=1 / size)
        assert not jit(sets.Polyhedron._is_empty)(plane, np.zeros(size, dtype))


def test_bounds_alone_are_a_clip(dtype):
    x = np.array([-1, 0.5, 2], dtype)
    assert_close(references.project(sets.Polyhedron(lower=0, upper=1), x), [0, 0.5, 1], dtype)


@pytest.mark.parametrize(
    ("build", "rows", "limits", "dtype"),
    [
        (lambda: sets.Box(0, 1), np.eye(SIZE), np.ones(SIZE), np.float64),
        (lambda: sets.BudgetBox(0, None, 1, np.arange(1, 6)), [np.arange(1, 6)], [1], np.float32),
        (lambda: sets.Simplex(2), [np.ones(SIZE), -np.ones(SIZE)], [2, -2], np.float64),
    ],
    indirect=["dtype"],
    ids=["box", "budget", "simplex"],
)
def test_quadratic_programs_meet_the_kkt_conditions(build, rows, limits, dtype):
    rng = np.random.default_rng(3)
    root = rng.normal(size=(10, SIZE, SIZE))
    Q, c = root @ root.mT + np.eye(SIZE), 5 * rng.normal(size=(10, SIZE))
    normals, limits = np.vstack([rows, -np.eye(SIZE)]), np.concatenate([limits, np.zeros(SIZE)])
    margin = 500 * np.finfo(dtype).eps
    for scale in (1, 1e-20, 1e20):
        found = solve_each((scale * Q).astype(dtype), (scale * c).astype(dtype), build())
        for matrix, linear, y in zip(Q, c, np.asarray(found, float), strict=True):
            assert kkt_error(y, -matrix @ y - linear, normals, limits, margin) < margin
