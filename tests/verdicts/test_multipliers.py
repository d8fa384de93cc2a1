"""A multiplier is the derivative of the value by its bound, and exactly 0 where that is slack."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import ipbc_jax as ipbc
from benchmarks import families, references
from ipbc_jax import problems, sets
from tests.verdicts.cases import SIX_ASSETS

slow = pytest.mark.slow
TARGET = np.array([3.0, 1.0, -2.0])


def assert_multipliers(found, expected, dtype):
    """Only a relative error is allowed, so a zero must be exact."""
    assert np.shape(found) == np.shape(expected)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=5e-3 if dtype is np.float32 else 1e-5)


def linear_programme(seed):
    """The data are generic, so the multipliers are unique. The centre of the box is feasible."""
    rng = np.random.default_rng(seed)
    A_ub, A_eq, centre = rng.normal(size=(4, 6)), rng.normal(size=(1, 6)), np.full(6, 0.5)
    b_ub = A_ub @ centre + rng.uniform(0.1, 1, 4)
    return families.rounded(
        c=rng.normal(size=6), A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=A_eq @ centre
    )


@functools.partial(jax.jit, static_argnums=1)
def solved_programme(data, minimize):
    rows = {name: array for name, array in data.items() if name != "c"}
    allowed = sets.Polyhedron(**rows, lower=0.0, upper=1.0)
    problem = problems.sum_of_ratios(lambda x, c: (c @ x, 1.0), allowed, data["c"], None, minimize)
    return ipbc.solve(problem, jnp.full(6, 0.5), multipliers=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("minimize", [False, pytest.param(True, marks=slow)])
def test_those_of_a_polyhedron_are_linprogs_marginals(minimize, seed, dtype):
    data, sign = linear_programme(seed), 1 if minimize else -1
    result = solved_programme(data, minimize)
    best = references.linear_programme(sign * data.pop("c"), **data, bounds=(0, 1))
    assert result.converged
    parts = {"b_ub": best.ineqlin, "b_eq": best.eqlin, "lower": best.lower, "upper": best.upper}
    for name, part in parts.items():
        assert_multipliers(result.multipliers.set[name], sign * part.marginals, dtype)


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_that_of_a_ball_is_the_ridge_weight_for_features_in_mixed_units(dtype):
    @jax.jit
    def fit(X, y, radius):
        ratio = lambda b, _: (jnp.sum((X @ b - y) ** 2), 1.0)  # noqa: E731
        problem = problems.sum_of_ratios(ratio, sets.Ball(radius), minimize=True)
        return ipbc.solve(problem, jnp.zeros(8), multipliers=True)

    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.normal(3, 1, (60, 8)) * 10 ** rng.uniform(-1, 1, 8)
        y = X @ (rng.normal(size=8) / X.std(axis=0))
        ridge = np.linalg.eigvalsh(X.T @ X)[1]
        radius = linalg.norm(linalg.solve(X.T @ X + ridge * np.eye(8), X.T @ y))
        found = fit(X, y, radius).multipliers.set["radius"]
        np.testing.assert_allclose(found, -2 * ridge * radius, rtol=0.02, err_msg=str(seed))


def closeness(x, target):
    """Its maximum is the projection of the target, and its gradient is target - x."""
    return -jnp.sum((x - target) ** 2) / 2, 1.0


# Each set, with the multipliers of the projection of TARGET on it.
PROJECTIONS = {
    "Box": (lambda: sets.Box(-1.0, 2.0), {"lower": [0, 0, -1], "upper": [1, 0, 0]}),
    "Simplex": (lambda: sets.Simplex(3.0), {"total": 0.5}),
    "BudgetBox": (
        lambda: sets.BudgetBox(0.0, 2.0, 2.75),
        {"budget": 0.25, "lower": [0, 0, -2.25], "upper": [0.75, 0, 0]},
    ),
    "slack_BudgetBox": (
        lambda: sets.BudgetBox(0.0, 2.0, 5.0),
        {"budget": 0, "lower": [0, 0, -2], "upper": [1, 0, 0]},
    ),
    "Ball": (lambda: sets.Ball(2.0), {"radius": np.sqrt(14) - 2}),
    "slack_Ball": (lambda: sets.Ball(5.0), {"radius": 0}),
}


@pytest.mark.parametrize(
    "name", [name if "Ball" in name else pytest.param(name, marks=slow) for name in PROJECTIONS]
)
def test_those_of_a_set_stand_under_its_arguments_names(name, dtype):
    make_set, expected = PROJECTIONS[name]
    problem = problems.sum_of_ratios(closeness, make_set(), TARGET)
    result = ipbc.solve(problem, np.full(3, 0.5), multipliers=True)
    assert result.converged
    for argument, multipliers in expected.items():
        assert_multipliers(result.multipliers.set[argument], multipliers, dtype)


def test_those_of_subject_to_are_shaped_like_each_constraints_value(dtype):
    """The answer is (2, 1.5, -1): an upper bound, an equality and a lower bound hold it."""
    limits = [
        ipbc.Constraint(lambda x, _: x**2, upper=np.array([4.0, 9.0, 16.0])),
        ipbc.Constraint(lambda x, _: 2 * x[1], 3.0, 3.0),
        ipbc.Constraint(lambda x, _: x[None, 1:], lower=-1.0, upper=7.0),
    ]
    problem = problems.sum_of_ratios(closeness, None, TARGET, subject_to=limits)
    result = ipbc.solve(problem, np.full(3, 0.5), multipliers=True)
    assert result.converged
    expected = [0.25, 0, 0], -0.25, [[0, -1]]
    for found, multipliers in zip(result.multipliers.subject_to, expected, strict=True):
        assert_multipliers(found, multipliers, dtype)


@slow
def test_that_of_a_risk_cap_is_the_slope_of_the_frontier(dtype):
    def frontier(cap):
        w = references.sharpe_under_a_variance_cap(**SIX_ASSETS, cap=cap)
        return SIX_ASSETS["mean"] @ w / np.sqrt(w @ SIX_ASSETS["cov"] @ w)

    def best(cap):
        limit = ipbc.Constraint(families.variance, upper=cap)
        problem = problems.sum_of_ratios(
            families.sharpe, sets.Simplex(), SIX_ASSETS, subject_to=limit
        )
        return ipbc.solve(problem, np.ones(6) / 6, multipliers=True)

    slope = (frontier(0.002 + 1e-7) - frontier(0.002 - 1e-7)) / 2e-7
    result = jax.jit(jax.vmap(best))(np.array([0.002, 0.04], dtype))
    assert_multipliers(result.multipliers.subject_to[0], [slope, 0], dtype)


@slow
def test_that_of_a_cap_on_turnover_is_the_gain_from_more_of_it(dtype):
    """From 0 and with a cap of 2, the answer is (1.5, 0, -0.5), where the slope is 1.5."""
    limit = ipbc.Constraint(lambda x, _: jnp.abs(x).sum(), upper=2.0)
    problem = problems.sum_of_ratios(closeness, None, TARGET, subject_to=limit)
    result = ipbc.solve(problem, np.zeros(3), multipliers=True)
    assert result.x[1] == 0
    assert_multipliers(result.multipliers.subject_to[0], 1.5, dtype)


@slow
def test_several_blocks_have_them_in_their_own_layout(dtype):
    blocks = {
        name: ipbc.Block(closeness, PROJECTIONS[name][0](), TARGET) for name in ("Box", "Ball")
    }
    x0 = dict.fromkeys(blocks, np.full(3, 0.5))
    result = ipbc.solve(ipbc.Problem(blocks), x0, multipliers=True)
    for name in blocks:
        for argument, multipliers in PROJECTIONS[name][1].items():
            assert_multipliers(result.multipliers.set[name][argument], multipliers, dtype)


@slow
def test_multistart_gives_those_of_its_best_run(dtype):
    """The maxima of x^2 on [-1, 2] are at both ends, and the start leads to the poorer."""
    problem = problems.sum_of_ratios(lambda x, _: (x**2, 1.0), sets.Box(-1.0, 2.0))
    result = ipbc.multistart(problem, np.array([-0.5]), jax.random.key(0), multipliers=True)
    assert_multipliers(result.multipliers.set["upper"], [4], dtype)
    assert_multipliers(result.multipliers.set["lower"], [0], dtype)


def test_a_result_has_no_more_leaves_unless_they_are_asked_for():
    problem = problems.sum_of_ratios(closeness, sets.Ball(2.0), TARGET)
    result = jax.eval_shape(ipbc.solve, problem, np.full(3, 0.5))
    assert result.multipliers is None
    assert len(jax.tree.leaves(result)) == 5


@pytest.mark.parametrize("seed", range(3))
def test_at_a_degenerate_vertex_they_still_balance_the_gradient(seed, dtype):
    gains = np.random.default_rng(seed).normal(size=6).astype(dtype)
    ones = np.ones(6, dtype)
    allowed = ipbc.sets.Polyhedron(A_eq=ones, b_eq=1.0, lower=0.0, upper=0.25)
    problem = ipbc.problems.sum_of_ratios(lambda w, gains: (gains @ w, 1.0), allowed, gains)
    found = jax.device_get(ipbc.solve(problem, ones / 6, multipliers=True).multipliers.set)
    np.testing.assert_allclose(found["b_eq"] + found["lower"] + found["upper"], gains, atol=1e-5)
    assert np.all(found["lower"] <= 1e-6)
    assert np.all(found["upper"] >= -1e-6)


def test_their_own_derivative_is_nan_and_spoils_no_other(dtype):
    def outputs(top):
        box = ipbc.sets.Box(0.0, top)
        problem = ipbc.problems.sum_of_ratios(lambda x, _: (x * x, 1.0), box)
        result = ipbc.solve(problem, top / 2, multipliers=True)
        return result.value, result.multipliers.set["upper"]

    of_value, of_multiplier = jax.jit(jax.jacrev(outputs))(dtype(3))
    np.testing.assert_allclose(of_value, 6, rtol=1e-5)
    assert np.isnan(of_multiplier)
