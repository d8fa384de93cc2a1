"""Ratios that level off along feasible rays, against linear programmes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import ipbc_jax as ipbc

pytestmark = [pytest.mark.slow, pytest.mark.exhaustive("float64")]
SIZE, DISTANCES = 8, (1, 1e2, 1e3, 1e5)


def terms(x, c, h):
    return c @ x + 5, 1 + jnp.abs(x - h).sum()


@functools.partial(jax.jit, static_argnums=0)
def solved(kind, data, x0):
    def ratios(x, data):
        if kind != "two":
            return terms(x, data["c"], data["h"])
        return jax.vmap(terms)(*(each.reshape(2, -1) for each in (x, data["c"], data["h"])))

    limits = None
    if kind == "constrained":
        limits = [
            ipbc.Constraint(lambda x, data: data["A"] @ x, upper=data["b"]),
            ipbc.Constraint(lambda x, data: x[0] - x[1], 0.1, 0.1),
        ]
    problem = ipbc.problems.sum_of_ratios(ratios, ipbc.sets.Box(0.0, None), data, subject_to=limits)
    return ipbc.solve(problem, x0)


def drawn(rng):
    """x may grow without end along the vector of ones."""
    A = rng.normal(size=(12, SIZE))
    A -= A.mean(axis=1, keepdims=True) + 0.3
    b = np.abs(A[:, 0]) + rng.uniform(0.1, 1, 12)
    return {"c": rng.normal(0.2, 0.4, SIZE), "h": rng.random(SIZE), "A": A, "b": b}


def optimum(c, h, A=None, b=None):
    """Charnes and Cooper's linear programme, in t x, t abs(x - h) and t."""
    n, eye = len(c), np.eye(len(c))
    rows = np.block([[eye, -eye, -h[:, None]], [-eye, -eye, h[:, None]]])
    equalities = [np.r_[np.zeros(n), np.ones(n + 1)]]
    if A is not None:
        rows = np.r_[rows, np.c_[A, 0 * A, -b]]
        equalities.append(np.r_[eye[0] - eye[1], np.zeros(n), -0.1])
    ones = np.eye(len(equalities))[0]
    return -linprog(-np.r_[c, np.zeros(n), 5], rows, np.zeros(len(rows)), equalities, ones).fun


REFERENCES = {
    "one": lambda c, h, **_: optimum(c, h),
    "two": lambda c, h, **_: sum(map(optimum, c.reshape(2, -1), h.reshape(2, -1))),
    "constrained": optimum,
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_the_maximum_is_found_from_any_distance(kind, dtype):
    rng = np.random.default_rng(0)
    for distance in np.repeat(DISTANCES, 8):
        data = drawn(rng)
        r = solved(kind, data, (distance * rng.random(SIZE)).astype(dtype))
        assert r.converged
        assert r.value == pytest.approx(REFERENCES[kind](**data), rel=1e-4)


def test_a_contradiction_is_not_lost_in_the_rounding_of_a_large_x(dtype):
    rng, names = np.random.default_rng(0), []
    for distance in np.repeat(DISTANCES, 8):
        data = drawn(rng)
        data["A"][0], data["b"][0] = np.eye(SIZE)[0] - np.eye(SIZE)[1], 0.0
        x0 = (distance * rng.random(SIZE)).astype(dtype)
        names.append(solved("constrained", data, x0).status.name)
    assert set(names) <= {"INFEASIBLE", "STALLED"}
    assert names.count("INFEASIBLE") >= 0.9 * len(names)


@jax.jit
def linear_fractional(data, x0):
    def ratio(x, data):
        return data["c"] @ x + data["constant"], data["d"] @ x + data["constant"]

    limits = ipbc.Constraint(lambda x, data: data["A"] @ x, upper=data["constant"] * data["b"])
    problem = ipbc.problems.sum_of_ratios(ratio, ipbc.sets.Box(0.0, None), data, subject_to=limits)
    return ipbc.solve(problem, x0)


def test_a_ratio_that_ignores_the_length_of_x_converges_on_a_cone(dtype):
    rng = np.random.default_rng(0)
    for distance in np.repeat(DISTANCES, 8):
        data = drawn(rng) | {"d": rng.uniform(0.2, 1, SIZE), "constant": 0.0}
        r = linear_fractional(data, (distance * rng.random(SIZE)).astype(dtype))
        best = linprog(-data["c"], data["A"], 0 * data["b"], data["d"][None], [1])
        assert r.status.name in ("CONVERGED", "STALLED")
        assert r.value == pytest.approx(-best.fun, rel=1e-3)


def test_a_ratio_that_grows_along_a_ray_is_unbounded(dtype):
    rng = np.random.default_rng(0)
    for distance in np.repeat(DISTANCES, 4):
        data = drawn(rng) | {"c": rng.random(SIZE), "d": np.eye(SIZE)[0], "constant": 1.0}
        data["A"][:, 1] = -np.abs(data["A"][:, 1])
        r = linear_fractional(data, (distance * rng.random(SIZE)).astype(dtype))
        assert r.status.name == "UNBOUNDED"


def test_the_least_of_several_ratios_is_maximised_from_far_out(dtype):
    @jax.jit
    def least(data, x0):
        def ratios(x, data):
            return data["A"][:4] @ x + 5, 1 + jnp.abs(data["A"][4:8]) @ x

        tie = ipbc.Constraint(lambda x, data: x[0] - x[1], 0.4, 0.4)
        orthant = ipbc.sets.Box(0.0, None)
        return ipbc.solve(
            ipbc.problems.max_min_of_ratios(ratios, orthant, data, subject_to=tie), x0
        )

    rng = np.random.default_rng(0)
    for _ in range(24):
        data = drawn(rng)
        r = least(data, (1e5 * rng.random(SIZE)).astype(dtype))
        assert r.converged
        assert r.x[0] - r.x[1] == pytest.approx(0.4, abs=1e-3)
        # No x has every ratio a little higher.
        level, A = 1.001 * float(r.value), data["A"]
        rows, tie = level * np.abs(A[4:8]) - A[:4], np.eye(SIZE)[:1] - np.eye(SIZE)[1]
        assert linprog(np.zeros(SIZE), rows, np.full(4, 5 - level), tie, [0.4]).status == 2


def test_blocks_in_very_different_units_all_come_back(dtype):
    units = np.array([1e-4, 1.0, 1e4])

    @jax.jit
    def each(c, h, x0):
        def ratio(x, data):
            return terms(x / data[2], *data[:2])

        blocks = [
            ipbc.Block(ratio, ipbc.sets.Box(0.0, None), own)
            for own in zip(c, h, units, strict=True)
        ]
        return ipbc.solve(ipbc.Problem(blocks), list(x0))

    rng = np.random.default_rng(0)
    for distance in np.repeat(DISTANCES, 8):
        c, h = rng.normal(0.2, 0.4, (3, 4)), rng.random((3, 4))
        r = each(c, h, (distance * units[:, None] * rng.random((3, 4))).astype(dtype))
        assert r.converged
        assert r.value == pytest.approx(sum(map(optimum, c, h)), rel=1e-4)


def test_a_narrow_maximum_far_from_the_origin_is_kept(dtype):
    @jax.jit
    def peak(c, h, x0):
        def ratio(x, data):
            return terms(x - data[1], data[0], 0.0)

        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, ipbc.sets.Box(0.0, 2e3), (c, h)), x0)

    rng = np.random.default_rng(0)
    for _ in range(12):
        c, h = rng.normal(0.2, 0.4, SIZE), 100 + rng.random(SIZE)
        r = peak(c, h, (100 * rng.random(SIZE)).astype(dtype))
        assert r.converged
        assert r.value == pytest.approx(5, rel=1e-3)


def test_a_maximum_where_over_a_hundred_pieces_tie_is_accepted(dtype):
    rng = np.random.default_rng(0)
    for _ in range(4):
        data = {"c": rng.normal(0, 0.3, 120), "h": rng.random(120)}
        r = solved("one", data, rng.random(120).astype(dtype))
        assert r.converged
        assert r.value == pytest.approx(optimum(**data), rel=1e-4)


@pytest.mark.parametrize(("offset", "seeds"), [(1e3, (13, 109)), (3e3, (146, 430, 435))])
def test_a_maximum_that_leaves_three_digits_is_right_or_reported(offset, seeds, dtype):
    @jax.jit
    def peak(data, x0):
        limits = ipbc.Constraint(lambda x, data: data["A"] @ x, upper=data["b"])
        problem = ipbc.problems.sum_of_ratios(
            lambda x, data: terms(x - data["h"], data["c"], 0.0),
            ipbc.sets.Box(0.0, None),
            data,
            subject_to=limits,
        )
        return ipbc.solve(problem, x0)

    converged = []
    for seed in (*range(10), *seeds):  # those once ended short, or on the plateau
        rng = np.random.default_rng(seed)
        c, h, A = rng.normal(0.2, 0.4, 6), offset + rng.random(6), rng.normal(size=(3, 6))
        c, h, A, b = (each.astype(dtype) for each in (c, h, A, A @ h + 0.3 * rng.normal(size=3)))
        r = peak({"c": c, "h": h, "A": A, "b": b}, (2 * offset * rng.random(6)).astype(dtype))
        # With x - h = u - v, and t as in `optimum`.
        rows = np.c_[A, -A, A.astype(float) @ h - b]
        best = -linprog(-np.r_[c, -c, 5], rows, np.zeros(3), np.ones((1, 13)), [1]).fun
        assert r.status.name == "STALLED" or r.value == pytest.approx(best, rel=1e-5 * offset)
        converged.append(r.converged)
    assert np.mean(converged) > 0.5


def test_a_supremum_at_infinity_is_reported_with_its_value(dtype):
    @jax.jit
    def solve(A, b, c, d, x0):
        within = ipbc.sets.Polyhedron(A, b, lower=0)
        ratio = lambda x, data: (data[0] @ x + 1, data[1] @ x + 1)  # noqa: E731
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, within, (c, d)), x0)

    rng, count = np.random.default_rng(0), 0
    while count < 60:
        A, b = rng.normal(size=(6, 6)) - 0.3, rng.uniform(0.5, 2, 6)
        c, d = rng.normal(size=6), rng.uniform(0.2, 2, 6)
        best = linprog(-np.r_[c, 1], np.c_[A, -b], 0 * b, [np.r_[d, 1]], [1])
        if best.x[-1] == 0:
            r = solve(*(each.astype(dtype) for each in (A, b, c, d, rng.random(6))))
            assert r.value == pytest.approx(-best.fun, rel=1e-3)
            count += 1


def test_a_power_goes_on_to_its_loose_cap(dtype):
    @jax.jit
    def powers(G, x0):
        def sinr(p, G):
            return jnp.diag(G) * p, (G * (1 - np.eye(5, dtype=dtype))) @ p + 1e-13

        return ipbc.solve(ipbc.problems.max_min_of_ratios(sinr, ipbc.sets.Box(0.0, 1e4), G), x0)

    rng = np.random.default_rng(0)
    for _ in range(12):
        G = 10 ** rng.uniform(-13, -11.5, (5, 5))
        np.fill_diagonal(G, 10 ** rng.uniform(-11, -8, 5))
        r = powers(G, rng.random(5).astype(dtype))
        assert r.converged
        assert r.x.max() == 1e4


def test_a_large_constant_does_not_let_the_artificial_box_cut_off_the_optimum(dtype):
    @jax.jit
    def fit(X, y):
        error = lambda x, _: (1000 + jnp.abs(X @ x - y).sum(), 1.0)  # noqa: E731
        block = ipbc.Block(error, penalty=ipbc.penalties.L1(2.0))
        return ipbc.solve(ipbc.Problem(block, minimize=True), jnp.zeros(6, dtype))

    for seed in range(40):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(40, 6)).astype(dtype), rng.normal(size=40).astype(dtype)
        costs, rows = np.r_[np.full(12, 2.0), np.ones(80)], np.c_[X, -X, np.eye(40), -np.eye(40)]
        r = fit(X, y)
        assert r.converged
        assert r.value == pytest.approx(1000 + linprog(costs, A_eq=rows, b_eq=y).fun, rel=2e-4)
