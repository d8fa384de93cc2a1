"""Constraints that are functions, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import ipbc_jax as ipbc
from ipbc_jax import Constraint, Status, penalties, problems, sets
from tests.constraints import market
from tests.constraints.market import EQUAL, capped
from tests.solve.families import KEY, definite, hump, humps, slsqp

slow = pytest.mark.slow
OWN_SIMPLEX = sets.Projection(lambda x, _: sets.Simplex().project(x))


def squares(x, _):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def linear(x, c):
    return jnp.sum(c * x), 1.0


@pytest.mark.exhaustive("float64")
def test_a_risk_cap_its_price_and_caps_that_cannot_be_met(dtype):
    def solved(cap):
        r = ipbc.solve(capped(cap, dtype=dtype), EQUAL.astype(dtype))
        return jnp.append(r.x, r.value), r

    caps = np.array([0.045, 1e30, np.inf, 0.03, np.nan], dtype)
    slopes, r = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True)))(caps)
    assert r.status.name.tolist() == ["CONVERGED"] * 3 + ["INFEASIBLE", "NONFINITE_INPUT"]
    accuracy = 1e-6 if dtype is np.float64 else 1e-4
    np.testing.assert_allclose(r.value[0], 0.960229, rtol=accuracy)
    np.testing.assert_allclose(r.value[1:3], market.by_slsqp(1.0)[-1], rtol=accuracy)
    assert r.x[0, 4] == 0
    np.testing.assert_allclose(r.x.sum(axis=1)[:4], 1, rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(slopes[0], market.slopes_by_slsqp(0.045), rtol=5e-3, atol=1e-3)
    np.testing.assert_allclose(slopes[1:3], 0, atol=1e-6)
    assert np.isnan(r.value[3:]).all()
    assert np.isnan(slopes[3:]).all()


@slow
def test_the_same_beside_a_projection_of_ones_own():
    def solved(cap):
        r = ipbc.solve(capped(cap, OWN_SIMPLEX), EQUAL)
        return jnp.append(r.x, r.value), r

    slopes, r = jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(np.array([0.045, 0.03]))
    assert r.status.name.tolist() == ["CONVERGED", "INFEASIBLE"]
    np.testing.assert_allclose(r.value[0], 0.960229, rtol=1e-6)
    np.testing.assert_allclose(slopes[0], market.slopes_by_slsqp(0.045), rtol=5e-3, atol=1e-3)


@slow
def test_random_convex_programmes_match_slsqp_in_a_sweep():
    rng, count, size = np.random.default_rng(0), 40, 20
    trials = {
        "P": definite(rng, count, 4, size),
        "c": rng.normal(size=(count, size)),
        "a": rng.normal(size=(count, size)),
        "x0": 10 * rng.normal(size=(count, size)),
    }

    def solve(trial):
        limits = [
            Constraint(lambda x, t: t["P"] @ x @ x, upper=[1.0, 2.0, 3.0, None]),
            Constraint(lambda x, t: t["a"] @ x, 0.1, 0.1),
        ]
        ratio = problems.sum_of_ratios(
            lambda x, t: (t["c"] @ x, 9 + x @ x), sets.Box(-0.3, None), trial, subject_to=limits
        )
        return ipbc.solve(ratio, trial["x0"])

    r = ipbc.sweep(solve, trials, progress=False)
    assert r.converged.all()
    for P, c, a, x, value in zip(trials["P"], trials["c"], trials["a"], r.x, r.value, strict=True):
        limits = [
            {"type": "ineq", "fun": lambda x, P=P: [1, 2, 3] - P[:3] @ x @ x},
            {"type": "eq", "fun": lambda x, a=a: a @ x - 0.1},
        ]
        options = {"bounds": [(-0.3, None)] * size, "constraints": limits, "tol": 1e-13}
        best = minimize(lambda x, c=c: -c @ x / (9 + x @ x), 0 * c, method="SLSQP", **options)
        np.testing.assert_allclose(value, -best.fun, rtol=1e-6)
        assert limits[0]["fun"](x).min() > -1e-8
        assert abs(limits[1]["fun"](x)) < 1e-8


@slow
def test_a_quotient_on_a_sphere_across_a_direction_is_an_eigenvalue():
    (A, B), a = definite(np.random.default_rng(0), 2, 6), np.arange(6.0)
    across = Constraint(lambda x, _: a @ x, 0.0, 0.0)
    r = ipbc.solve(problems.rayleigh_quotient(A, B, subject_to=across), np.ones(6))
    basis = np.linalg.svd(a[None])[2][1:]
    expected = np.linalg.eigvals(np.linalg.solve(basis @ B @ basis.T, basis @ A @ basis.T)).max()
    assert r.converged
    np.testing.assert_allclose([r.value, r.x @ r.x], [expected, 1], rtol=1e-9)


@slow
def test_one_constraint_across_blocks_on_different_sets():
    blocks = {
        "ball": ipbc.Block(linear, sets.Ball(1.0), np.array([3.0, 4.0])),
        "frame": ipbc.Block(linear, sets.Stiefel(), np.diag([2.0, 1.0, 0.0])[:, :2]),
        "stack": ipbc.Stack(ipbc.Block(linear, sets.BudgetBox(0, None, 9), np.ones((2, 2)))),
    }
    problem = ipbc.Problem(blocks, subject_to=Constraint(squares, upper=7.0))
    x0 = {"ball": np.zeros(2), "frame": np.eye(3, 2) + 0.3, "stack": np.ones((2, 2))}
    r = ipbc.solve(problem, x0)
    # The frame takes 2 of the 7, the ball 1, and the stack shares the rest.
    assert r.converged
    np.testing.assert_allclose(r.value, 5 + 3 + 4, rtol=1e-8)
    np.testing.assert_allclose(r.x["stack"], 1, rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("within", "penalty", "expected"),
    [(sets.Sparse(2), None, [0.6, 0, -0.8]), (None, penalties.L1(2.0), [0.2**0.5, 0, -(0.8**0.5)])],
    ids=["sparse", "penalty"],
)
def test_sparse_answers_stay_exactly_sparse(within, penalty, expected):
    c, disc = np.array([3.0, 1.0, -4.0]), Constraint(squares, upper=1.0)
    r = ipbc.solve(problems.sum_of_ratios(linear, within, c, penalty=penalty, subject_to=disc), c)
    assert r.converged
    assert r.x[1] == 0
    np.testing.assert_allclose(r.x, expected, atol=1e-6)


@slow
def test_beside_a_penalty_the_price_is_right_from_any_start_and_units_break_no_promise():
    def best(cap, x0, units):
        disc = Constraint(lambda x, _: squares(x / units, None), upper=cap)
        c, penalty = jnp.array([1.0, 2, 2]) / units, penalties.L1(0.1)
        r = ipbc.solve(
            problems.sum_of_ratios(linear, None, c, penalty=penalty, subject_to=disc), x0 * units
        )
        return r.value, squares(r.x / units, None)

    caps, sizes, units = np.array([1, 1, 1e-8, 1]), [1, 1e3, 1, 1], np.ones((4, 3))
    units[3, 0] = 1e-12
    prices, used = jax.vmap(jax.grad(best, has_aux=True))(
        caps, np.outer(sizes, [0.3, 0.2, 0.1]), units
    )
    np.testing.assert_allclose(
        prices[:3], np.linalg.norm([0.9, 1.9, 1.9]) / 2 / caps[:3] ** 0.5, 1e-5
    )
    assert (used <= caps * (1 + 1e-7)).all()


@slow
def test_starts_that_cannot_reach_the_constraint_do_not_spoil_multistart():
    # Near -1 the cubic peaks below the bound, so only starts on the right get there.
    limit = Constraint(lambda x, _: x**3 - 3 * x, lower=18.0)
    problem = problems.sum_of_ratios(hump, sets.Box(-4, 4), 1.0, subject_to=limit)
    r = ipbc.multistart(problem, -1.5, KEY, 16)
    assert (r.runs.status == Status.INFEASIBLE).any()
    np.testing.assert_allclose([r.x, r.value], [3, 0.3], rtol=1e-7)


@slow
def test_no_answer_is_worse_than_a_feasible_start_and_faults_are_told_apart():
    def ripples(x, args):
        return jnp.sum(jnp.cos(9 * x) * args[3] + args[0] * x), args[1] + args[2] * x[0]

    def solve(x0, args, cap, steps):
        limit = Constraint(lambda x, _: x[1] ** 2, upper=cap)
        problem = problems.sum_of_ratios(ripples, sets.Box(0, [None, 5]), args, subject_to=limit)
        return ipbc.solve(problem, x0, max_steps=steps), problem.objective(x0)

    solve_each = jax.jit(jax.vmap(solve))
    starts, flat = (
        np.random.default_rng(0).uniform(0, 2, (60, 2)),
        np.tile([-0.3, 1, 0, 1], (60, 1)),
    )
    r, at_start = solve_each(starts, flat, np.full(60, 4.0), np.resize([0, 1, 3, 999], 60))
    assert (r.value >= at_start).all()
    assert (r.x[:, 1] <= 2 + 1e-8).all()
    assert r.converged[3::4].all()

    faults = np.resize([[2.0, 1, 0, 0], [2, 0, 1, 0], [0, -1, 0, 1], [0, 1, 0, 1]], (60, 4))
    r, _ = solve_each(starts * 0 + 0.5, faults, np.resize([4.0, 4, 4, -1], 60), np.full(60, 999))
    names = ["UNBOUNDED", "UNBOUNDED", "NONPOSITIVE_DENOMINATOR", "INFEASIBLE"]
    assert r.status.name[:4].tolist() == names


@slow
def test_steps_in_a_loop_of_ones_own_keep_to_the_constraints():
    c, disc = np.array([1.0, 4.0]), Constraint(squares, upper=1.0)
    problem = humps(c, subject_to=disc)
    limit = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    expected, _ = slsqp(lambda x: np.sum(x / (c + x**2)), [np.ones(2)], constraints=limit)
    optimizer, x = ipbc.as_optax(problem), jnp.ones(2)
    state = optimizer.init(x)
    for _ in range(150):
        updates, state = optimizer.update(None, state, x)
        x = optax.apply_updates(x, updates)
    np.testing.assert_allclose(x, expected, atol=1e-5)


DISC = Constraint(squares, upper=1.0)


def solve_with(limit, method=None):
    return ipbc.solve(humps(np.ones(2), subject_to=limit), np.ones(2), method)


MISTAKES = {
    "needs a bound": lambda: Constraint(squares),
    "Make lower <= upper": lambda: Constraint(squares, 2, 1),
    "upper holds NaN": lambda: Constraint(squares, upper=np.nan),
    "fn must be a function": lambda: Constraint(np.ones(2), 0),
    "Pass the set as `constraint`": lambda: solve_with(sets.Ball()),
    "takes a Constraint or a list": lambda: solve_with(squares),
    "intersection.*Polyhedron.*subject_to": lambda: ipbc.Block(hump, [sets.Box(0, 1), sets.Ball()]),
    "goes in subject_to": lambda: ipbc.Block(hump, DISC),
    "IPBC cannot handle subject_to": lambda: solve_with(DISC, ipbc.IPBC()),
    "TRFM cannot handle subject_to": lambda: ipbc.TRFM().init(humps(1.0, subject_to=DISC), 1.0),
    "upper has shape": lambda: solve_with(Constraint(lambda x, _: x, upper=np.ones(3))),
    "returned None": lambda: solve_with(Constraint(lambda x, _: None, 1)),
    "True or False": lambda: solve_with(Constraint(lambda x, _: x < 1, 1)),
    "Constraint must take exactly": lambda: solve_with(Constraint(lambda x: x, 1)),
    "jax.numpy": lambda: solve_with(Constraint(lambda x, _: np.exp(x), 1)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()
