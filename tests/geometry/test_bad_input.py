import jax
import numpy as np
import pytest

from ipbc_jax import sets
from ipbc_jax.penalties import L0, L1
from ipbc_jax.sets._qp import solve_qp
from tests.geometry.references import jit

X = np.ones(3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (sets.Set, TypeError, "abstract"),
        (lambda: sets.Box(1, 0), ValueError, "empty"),
        (lambda: sets.Box(np.inf, None), ValueError, "empty"),
        (lambda: sets.Box({"a": 2, "b": 0}, 1), ValueError, "empty"),
        (lambda: sets.Box(np.nan, 1), ValueError, "lower holds NaN"),
        (lambda: sets.Box(0, 1j), TypeError, "upper is complex"),
        (lambda: sets.Box([0, 0], X), ValueError, "shapes do not match"),
        (lambda: sets.Box([0, 0], 1).project(X), ValueError, "lower has shape"),
        (lambda: sets.Box({"a": 0}, 1).project(X), ValueError, "lower has structure"),
        (lambda: sets.Ball(-1), ValueError, "radius"),
        (lambda: sets.Ball(1, np.inf), ValueError, "center holds infinity"),
        (lambda: sets.Sphere(0), ValueError, "radius"),
        (lambda: sets.Sphere(X).project(X), ValueError, "radius must be one number"),
        (lambda: sets.Simplex().project([1j]), TypeError, "x is complex"),
        (lambda: sets.Sphere().project(np.ones(0)), ValueError, "no entries"),
        (lambda: sets.Simplex(-1), ValueError, "total"),
        (lambda: sets.Sparse(0), ValueError, "k must be at least 1"),
        (lambda: sets.SparseSphere(1.5), TypeError, "k must be an integer"),
        (lambda: sets.Stiefel().project(np.ones((2, 3))), ValueError, "Transpose"),
        (lambda: sets.BudgetBox(X, 2, 2.5), ValueError, "empty"),
        (lambda: sets.BudgetBox(1, 2, 2.5).project(X), ValueError, "empty"),
        (lambda: sets.Polyhedron(A_ub=[X]), ValueError, "go together"),
        (lambda: sets.Polyhedron([X], [1, 2]), ValueError, "b_ub has shape"),
        (lambda: sets.Polyhedron([X], [1], [[1]], [1]), ValueError, "columns"),
        (lambda: sets.Polyhedron([X], [-1], lower=0), ValueError, "empty"),
        (jax.jit(lambda: sets.Polyhedron([X], [-1], lower=0)), ValueError, "empty"),
        (lambda: sets.Polyhedron([X], [1], lower=0).project([1]), ValueError, "3 columns"),
        (lambda: sets.Projection(3), TypeError, "fn must be a function"),
        (lambda: sets.Projection(lambda x, _: x[:1]).project(X), ValueError, "fn returned"),
        (lambda: L1(-1), ValueError, "weight"),
        (lambda: L1(1).prox(X, -1), ValueError, "step"),
        (lambda: L0(1).prox(X, 1, sets.Stiefel()), TypeError, "SparseSphere"),
        (lambda: L1(1).prox(X, 1, sets.Ball(1, X)), TypeError, "center 0"),
        (lambda: L1(1).prox(X, 1, sets.BudgetBox(-1, 1, 1)), TypeError, "lower >= 0"),
        (lambda: solve_qp(np.eye(3), X, sets.Ball()), TypeError, "polyhedral"),
    ],
)
def test_concrete_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(
    "build",
    [
        sets.Ball,
        sets.Sphere,
        sets.Simplex,
        lambda v: sets.Box(0, v),
        lambda v: sets.BudgetBox(0, 1, v),
    ],
)
def test_traced_mistakes_make_the_set_empty(build):
    is_empty = jit(jax.vmap(lambda value: build(value)._is_empty(X)))
    np.testing.assert_array_equal(is_empty(np.array([1, -1, np.nan])), [False, True, True])


def test_a_budget_met_only_to_rounding_is_not_empty():
    np.testing.assert_array_equal(sets.BudgetBox(0.1 * X, 1, 0.3).project(X), 0.1 * X)


def test_traced_penalty_mistakes_are_reported():
    is_invalid = jit(jax.vmap(lambda w, c: L1(w)._is_invalid(sets.Ball(1.0, c))))
    found = is_invalid(np.array([1, -1, np.nan, 1]), np.array([0, 0, 0, 1.0]))
    np.testing.assert_array_equal(found, [False, True, True, True])
