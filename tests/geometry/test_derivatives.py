import jax
import numpy as np
import pytest

from ipbc_jax import sets
from ipbc_jax.penalties import L0, L1
from ipbc_jax.sets._qp import solve_qp
from tests.geometry.references import check_derivatives, jit

X = np.array([1.3, -0.4, 0.9, 0.2, 2.5, 0.7])
RNG = np.random.default_rng(0)
A_UB, A_EQ = RNG.uniform(0, 1, (3, 6)), RNG.normal(size=(1, 6))
POLYHEDRON = sets.Polyhedron(A_UB, [1.0, 1.2, 9.0], A_EQ, [0.1], np.zeros(6), np.full(6, 0.8))


@pytest.mark.parametrize(
    ("constraint", "x"),
    [
        (sets.Box(np.zeros(6), 1.0), X),
        (sets.Ball(1.0, X[::-1]), X),
        (sets.Ball(), 0 * X),
        (sets.Sphere(2.0), X),
        (sets.Simplex(3.0), X),
        (sets.Simplex(), 0 * X),
        (sets.SparseSphere(3), X),
        (sets.Sparse(3), X),
        (sets.Stiefel(), X.reshape(3, 2)),
        (sets.Stiefel(), np.eye(3, 2)),
        (sets.BudgetBox(np.zeros(6), np.ones(6), 1.0, A_UB[0]), X),
        (sets.BudgetBox(0.0, 1.0, np.inf), X),
        (sets.BudgetBox(None, None, 1.0, A_UB[0]), X),
        (POLYHEDRON, X),
        (sets.Projection(lambda x, top: x.clip(max=top), 1.0), X),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow
def test_projections_in_x_and_parameters(constraint, x):
    check_derivatives(lambda constraint, x: constraint.project(x), (constraint, x))


@pytest.mark.parametrize("kind", [L0, L1])
@pytest.mark.parametrize(
    "constraint",
    [sets.Sphere(2.0), sets.SparseSphere(5), sets.Box(-1, 1), sets.Simplex(3.0)],
    ids=lambda value: type(value).__name__,
)
def test_proximal_maps(kind, constraint):
    check_derivatives(lambda p, x, step, s: p.prox(x, step, s), (kind(0.3), X, 0.9, constraint))


def test_quadratic_program():
    def solution(root, c, constraint):
        return solve_qp(root.T @ root + np.eye(6), c, constraint)

    check_derivatives(solution, (A_UB, -X, POLYHEDRON))


@pytest.mark.parametrize(
    "build",
    [
        sets.Box,
        lambda lower, upper: sets.BudgetBox(lower, upper, 9.0),
        lambda lower, upper: sets.Polyhedron(np.ones(3), 9.0, lower=lower, upper=upper),
    ],
    ids=["box", "budget", "polyhedron"],
)
def test_a_fixed_variable_follows_the_bound_that_pushes_it(build):
    jacobians = jit(jax.jacrev(lambda x, *bounds: build(*bounds).project(x), (0, 1, 2)))
    by_x, by_lower, by_upper = jacobians(np.arange(3.0), np.ones(3), np.ones(3))
    np.testing.assert_allclose(by_x, 0, atol=1e-14)
    np.testing.assert_allclose(by_lower + by_upper, np.eye(3), atol=1e-14)
    np.testing.assert_allclose([by_lower[0, 0], by_upper[2, 2]], 1)


def test_a_degenerate_vertex_moves_with_its_rows():
    A = np.array([[1.0, 0], [0, 1], [1, 1], [2, 2]])

    def vertex(corner, x):
        return sets.Polyhedron(A, A @ corner).project(x)

    check_derivatives(vertex, (np.ones(2), np.array([3.0, 4.0])))


def test_derivatives_are_finite_at_zero(dtype):
    maps = [s.project for s in (sets.Sphere(), sets.SparseSphere(2), sets.Stiefel())]
    maps += [lambda x, p=p: p.prox(x, 1.0, sets.Sphere()) for p in (L0(1.0), L1(1.0))]
    gradient = jit(jax.grad(lambda x: sum(function(x).sum() for function in maps)))
    assert np.isfinite(gradient(np.zeros((2, 2), dtype))).all()
