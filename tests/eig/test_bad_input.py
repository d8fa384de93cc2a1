"""Bad values raise by name when they can be read, and set a status when they are traced."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import ipbc_jax as ipbc
from ipbc_jax import Status
from ipbc_jax.operators import Gram, MatVec
from tests.eig.references import enumerated, random_pencil, ratio

A, B = random_pencil(0, 8)


def changed(matrix, value, at=(1, 2)):
    matrix = matrix.copy()
    matrix[at] = value
    return matrix


def without_column(matrix, column=0):
    kept = np.arange(len(matrix)) != column
    return matrix * np.outer(kept, kept)


def with_duplicate(matrix):
    columns = np.r_[1, 1 : len(matrix)]
    return matrix[np.ix_(columns, columns)]


BAD_VALUES = [
    (changed(A, np.nan), B, Status.NONFINITE_INPUT, "A holds NaN"),
    (A, changed(B, np.inf), Status.NONFINITE_INPUT, "B holds NaN or infinity"),
    (A, changed(B, np.nan, (3, 3)), Status.NONFINITE_INPUT, "B holds NaN"),
    (changed(A, 5), B, Status.ASYMMETRIC, "A is not symmetric"),
    (A, changed(B, 5), Status.ASYMMETRIC, "B is not symmetric"),
    (A, -B, Status.NONPOSITIVE_DENOMINATOR, "ridge"),
    (A, 0 * B, Status.NONPOSITIVE_DENOMINATOR, "ridge"),
    (A, 2 - np.eye(8), Status.NONPOSITIVE_DENOMINATOR, "ridge"),
    (A, without_column(B), Status.UNBOUNDED, "ridge"),
    (A, np.ones((8, 8)), Status.UNBOUNDED, "ridge"),
    (A, with_duplicate(B), Status.UNBOUNDED, "ridge"),
]
AWKWARD = [
    (A * (1 + 1e-7 * np.tri(8)), B),
    (np.outer(A[0], A[0]), B),
    (A - 1.5 * np.eye(8), B),
    (-A, B),
    (0 * A, B),
    (B, B),
    (without_column(A), B),
]


@pytest.mark.slow
def test_bad_values_raise_by_name(dtype):
    for left, right, _, message in BAD_VALUES:
        with pytest.raises(ValueError, match=message):
            ipbc.sparse_eig(left.astype(dtype), right.astype(dtype), k=3)


@pytest.mark.slow
@pytest.mark.parametrize("sparsity", [{"k": 3}, {"l0": 0.01}, {"l1": 0.01}, {}], ids=str)
@pytest.mark.exhaustive("float64")
def test_bad_trials_leave_the_others_untouched(sparsity, dtype):
    pencils = [(A, B), *(case[:2] for case in BAD_VALUES)]
    solve = jax.jit(jax.vmap(functools.partial(ipbc.sparse_eig, **sparsity)))
    lefts, rights = (np.array(side, dtype) for side in zip(*pencils, strict=True))
    r = solve(lefts, rights)
    assert list(r.status.name) == ["CONVERGED", *(case[2].name for case in BAD_VALUES)]
    assert np.isnan(r.value[1:]).all()
    clean = solve(*(np.broadcast_to(side[0], side.shape) for side in (lefts, rights)))
    np.testing.assert_array_equal(r.x[0], clean.x[0])


def test_awkward_pencils_are_solved(dtype):
    for left, right in AWKWARD:
        r = ipbc.sparse_eig(left.astype(dtype), right.astype(dtype), k=3)
        assert r.converged
        assert ratio(left, right, r.x) == pytest.approx(enumerated(left, right, 3), abs=1e-4)


@pytest.mark.parametrize("spoil", [without_column, with_duplicate])
def test_a_column_that_adds_nothing_is_harmless(spoil, dtype):
    left, right = spoil(A).astype(dtype), spoil(B).astype(dtype)
    for k in (3, 8):
        r = ipbc.sparse_eig(left, right, k=k)
        best = enumerated(A[1:, 1:], B[1:, 1:], min(k, 7))
        assert r.converged
        assert ratio(left, right, r.x) == pytest.approx(best, rel=1e-4)


def test_a_single_variable():
    r = ipbc.sparse_eig([[-3]], [[2]], k=1)
    assert (r.x.tolist(), float(r.value)) == ([1.0], pytest.approx(-1.5))


@pytest.mark.slow
def test_faults_are_found_in_a_large_matrix():
    large = random_pencil(0, 600, rank=5)[0]
    with pytest.raises(ValueError, match="A holds NaN"):
        ipbc.sparse_eig(changed(large, np.nan, (400, 577)), k=2)
    with pytest.raises(ValueError, match="A is not symmetric"):
        ipbc.sparse_eig(changed(large, 3.0, (400, 577)), k=2)


def test_any_one_entry_that_is_out_is_found_and_rounding_is_not(dtype):
    """At this size, float64 compares with the transpose only when two products disagree."""
    rng, size = np.random.default_rng(0), 150
    matrix = random_pencil(0, size)[0].astype(dtype)
    peak = np.abs(matrix).max()

    @jax.jit
    def status(change):
        return ipbc.problems.rayleigh_quotient(matrix + change).blocks.args.status

    zero, least = np.zeros_like(matrix), 4e-5 if dtype is np.float64 else 1e-2
    for place in rng.permutation(np.argwhere(~np.eye(size, dtype=bool)))[:500]:
        assert status(changed(zero, least * peak, tuple(place))) == Status.ASYMMETRIC
    for level in (0, 1e-12, 1e-5):
        assert status(dtype(level * peak * rng.uniform(-1, 1, zero.shape))) == Status.RUNNING


MISTAKES = [
    ({"A": A[:3]}, "A must be square"),
    ({"A": A[0]}, "A must be a matrix"),
    ({"A": np.zeros((0, 0))}, "at least one entry"),
    ({"B": B[:3, :3]}, "must match"),
    ({"A": A * 1j}, "A is not Hermitian"),
    ({"B": scipy.sparse.csr_array(B * (1 + 1j))}, "B is not Hermitian"),
    ({"A": [["a"]]}, "A must hold real numbers"),
    ({"A": lambda x: x, "B": None}, "size is unknown"),
    ({"A": MatVec(lambda x, _: x[:2], 8)}, "shape"),
    ({"k": 0}, "k must be at least 1"),
    ({"k": 2.5}, "k must be an integer"),
    ({"k": 2, "l0": 1}, "k and l0"),
    ({"l0": -1}, "l0 must be finite and non-negative"),
    ({"l1": np.nan}, "l1 must be finite"),
    ({"l1": [1, 2]}, "l1 must be a scalar"),
    ({"x0": np.ones(3)}, "x0 must have shape"),
    ({"x0": np.full(8, np.nan)}, "x0 holds NaN"),
    ({"method": "ipbc"}, "method must be"),
    ({"tol": -1}, "tol"),
    ({"max_steps": -1}, "max_steps"),
    ({"effort": -1}, "effort"),
    ({"key": 0}, "key must be"),
    ({"history": True}, "Pass a method"),
    ({"method": ipbc.IPBC(), "effort": 2}, "effort"),
    ({"method": ipbc.IPBC(), "history": "iterates", "max_steps": 10**12}, "GiB"),
    ({"A": -A, "method": ipbc.IPBC()}, "assumption"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("arguments", "message"), MISTAKES, ids=[m for _, m in MISTAKES])
def test_mistakes_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ipbc.sparse_eig(**{"A": A, "B": B} | arguments)


def test_bad_operators_are_named():
    with pytest.raises(ValueError, match="ridge must be finite and non-negative"):
        Gram(A, ridge=-1)
    with pytest.raises(ValueError, match="ridge has shape"):
        Gram(A, ridge=[1, 2])
    with pytest.raises(ValueError, match="B holds NaN"):
        ipbc.sparse_eig(A, Gram(changed(B, np.nan)))


@pytest.mark.slow
def test_traced_parameters_set_a_status():
    def solve(l0, ridge, tol, effort):
        return ipbc.sparse_eig(A, Gram(B, ridge), l0=l0, tol=tol, effort=effort).status

    settings = np.tile([0.1, 0.1, 1e-8, 1.0], (5, 1)) * np.r_[np.ones((1, 4)), 1 - 2 * np.eye(4)]
    assert list(jax.vmap(solve)(*settings.T).name) == ["CONVERGED"] + 4 * ["INVALID_PARAMETER"]
    with pytest.raises(TypeError, match="k fixes a shape"):
        jax.jit(lambda k: ipbc.sparse_eig(A, k=k))(2)
