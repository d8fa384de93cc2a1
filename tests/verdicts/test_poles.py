"""Denominators that vanish, and ones that only seem to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import linprog

import ipbc_jax as ipbc
from ipbc_jax import sets

pytestmark = pytest.mark.exhaustive("float64")
slow = pytest.mark.slow

BUDGETS = {
    "simplex": (sets.Simplex(), None),
    "subject_to": (sets.Box(0, 1), ipbc.Constraint(lambda w, _: w.sum(), 1, 1)),
    "projection": (sets.Projection(lambda w, _: sets.Simplex().project(w)), None),
}
RISKS = {
    "covariance": lambda w, market: jnp.sqrt(w @ market["cov"] @ w),
    "deviations": lambda w, market: jnp.std(market["R"] @ w),
    "absolute": lambda w, market: jnp.abs(market["R"] @ w).mean(),
}


def hedged_market(rng, size):
    """Some long-only portfolio has no risk, and every one has a positive return."""
    hedge, R = rng.dirichlet(np.ones(size)), 0.02 * rng.normal(size=(3 * size, size))
    R -= R.mean(axis=0)
    R -= np.outer(R @ hedge, hedge) / (hedge @ hedge)
    return {"R": R, "cov": R.T @ R / len(R), "mean": rng.uniform(1e-3, 1e-2, size)}


@pytest.mark.parametrize(
    ("risk", "budget", "size", "least_share"),
    [
        ("covariance", "subject_to", 12, 0.4),
        pytest.param("covariance", "simplex", 12, 0.5, marks=slow),
        pytest.param("covariance", "projection", 6, 0.4, marks=slow),
        pytest.param("absolute", "simplex", 20, 0.7, marks=slow),
        pytest.param("deviations", "subject_to", 6, 0.2, marks=slow),
    ],
)
def test_a_perfect_hedge_is_never_converged(risk, budget, size, least_share, dtype):
    @jax.jit
    def best(market):
        allowed, limit = BUDGETS[budget]
        ratio = lambda w, market: (market["mean"] @ w, RISKS[risk](w, market))  # noqa: E731
        problem = ipbc.problems.sum_of_ratios(ratio, allowed, market, subject_to=limit)
        return ipbc.solve(problem, jnp.full(size, 1 / size, dtype), max_steps=2000)

    rng = np.random.default_rng(0)
    names = [best(jax.tree.map(dtype, hedged_market(rng, size))).status.name for _ in range(40)]
    assert "CONVERGED" not in names
    # How many get within rounding of the hedge varies with the compiler.
    assert names.count("UNBOUNDED") >= least_share * len(names)


DEVIATIONS = {
    "std": jnp.std,
    "absolute": lambda gains: jnp.abs(gains - gains.mean()).mean(),
    "range": lambda gains: gains.max() - gains.min(),
    "moments": lambda gains: jnp.sqrt((gains**2).mean() - gains.mean() ** 2),
}


@pytest.mark.parametrize(
    "risk", ["std", *(pytest.param(each, marks=slow) for each in list(DEVIATIONS)[1:])]
)
def test_cash_with_a_constant_return_is_never_converged(risk, dtype):
    @jax.jit
    def best(R):
        ratio = lambda w, R: ((R @ w).mean(), DEVIATIONS[risk](R @ w))  # noqa: E731
        problem = ipbc.problems.sum_of_ratios(ratio, sets.Simplex(), R)
        return ipbc.solve(problem, jnp.full(8, 1 / 8, dtype), max_steps=1000)

    rng, names = np.random.default_rng(0), []
    for _ in range(30):
        R = 0.003 + 0.02 * rng.normal(size=(60, 8))
        R[:, 0] = rng.uniform(1e-3, 3e-3)
        names.append(best(dtype(R)).status.name)
    assert "CONVERGED" not in names
    assert names.count("UNBOUNDED") >= 5


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_narrow_peak_is_found_from_far_out_on_its_plateau(dtype):
    @jax.jit
    def best(c, h, x0):
        ratio = lambda x, _: (5 + c @ (x - h), 1 + jnp.abs(x - h).sum())  # noqa: E731
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, sets.Box(0, None)), x0)

    rng = np.random.default_rng(0)
    for _ in range(60):
        c, h, x0 = rng.normal(0.2, 0.4, 6), 3e4 + rng.random(6), 3e7 * rng.random(6)
        result = best(*map(dtype, (c, h, x0)))
        assert result.converged
        assert result.value == pytest.approx(5, rel=1e-4)


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function], ids=["jit", "plain"])
def test_a_smooth_peak_is_found_where_the_ray_through_the_origin_misses_it(transform, dtype):
    def ratio(x, data):
        c, Q, h = data
        return 5 + c @ (x - h), jnp.sqrt(1 + (x - h) @ Q @ (x - h))

    @transform
    def best(data, x0):
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, None, data), x0, max_steps=2000)

    rng = np.random.default_rng(0)
    for _ in range(40):
        c, root, h = rng.normal(0.2, 0.4, 6), rng.normal(size=(6, 9)) / 3, 1e3 + rng.random(6)
        Q = root @ root.T
        result = best((dtype(c), dtype(Q), dtype(h)), dtype(1e7 * rng.random(6)))
        assert result.converged
        assert result.value == pytest.approx(np.sqrt(25 + c @ np.linalg.solve(Q, c)), rel=1e-4)


@slow
def test_a_small_variable_in_a_denominator_is_not_taken_for_rounding(dtype):
    """The economic order quantity is sqrt(setup / holding)."""

    @jax.jit
    def best(setup, holding):
        ratio = lambda x, _: (x[1], 1 + setup / x[0] + holding * x[0])  # noqa: E731
        problem = ipbc.problems.sum_of_ratios(ratio, sets.Box(1e-12, 1e3))
        return ipbc.solve(problem, jnp.full(2, 500, dtype))

    for setup, holding in (np.random.default_rng(0).uniform(1, 3, (10, 2)) * [1e-3, 1e3]).astype(
        dtype
    ):
        result = best(setup, holding)
        assert result.converged
        assert result.value == pytest.approx(1e3 / (1 + 2 * np.sqrt(setup * holding)), rel=1e-4)


# The denominator at an offset z from the peak, and the most of (5 + c'z) over it, given c's length.
PEAKS = {
    "square": (lambda z: 1 + z @ z, lambda c: (5 + np.hypot(5, c)) / 2),
    "root": (lambda z: jnp.sqrt(1 + z @ z), lambda c: np.hypot(5, c)),
}


@pytest.mark.parametrize(
    ("peak", "has_limit"),
    [("square", False), *(pytest.param("root", each, marks=slow) for each in (False, True))],
)
def test_a_smooth_peak_far_from_the_origin_is_no_pole(peak, has_limit, dtype):
    denominator, height = PEAKS[peak]

    @jax.jit
    def best(c, h, x0):
        limit = ipbc.Constraint(lambda x, _: x[0] - x[1] - h[0] + h[1], upper=1.0)
        problem = ipbc.problems.sum_of_ratios(
            lambda x, _: (5 + c @ (x - h), denominator(x - h)),
            sets.Box(0, None),
            subject_to=limit if has_limit else None,
        )
        return ipbc.solve(problem, x0)

    rng = np.random.default_rng(0)
    for offset in np.repeat([1e2, 1e3, 3e3], 12) * (1 if dtype == np.float32 else 1e5):
        c, h = rng.normal(0, 0.02, 6).astype(dtype), (offset * (1 + rng.random(6))).astype(dtype)
        result = best(c, h, (h + 30 * rng.normal(size=6)).astype(dtype))
        assert result.converged
        assert result.value == pytest.approx(height(np.linalg.norm(c)), rel=1e-4)


@slow
def test_a_pole_where_pieces_tie_is_unbounded(dtype):
    @jax.jit
    def best(h):
        ratio = lambda x, h: (1 + x[0], jnp.abs(x - h).sum())  # noqa: E731
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, sets.Box(0, 9), h), jnp.ones_like(h))

    for h in np.random.default_rng(0).uniform(2, 3, (20, 5)).astype(dtype):
        assert best(h).status.name == "UNBOUNDED"


@slow
def test_a_jump_in_a_denominator_is_no_pole(dtype):
    """Beyond a threshold, a second amplifier draws a hundred times the power."""

    @jax.jit
    def best(threshold):
        ratio = lambda p, top: (p, jnp.where(p > top, 100.0, 1.0))  # noqa: E731
        problem = ipbc.problems.sum_of_ratios(ratio, sets.Box(0, 4), threshold)
        return ipbc.solve(problem, threshold)

    for threshold in np.random.default_rng(0).uniform(1, 2, 10).astype(dtype):
        assert best(threshold).value == pytest.approx(threshold)


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("allowed", [None, sets.Projection(lambda x, _: jnp.maximum(x, 0))])
def test_a_run_that_leaves_a_peak_behind_gets_no_false_verdict(allowed, dtype):
    """Where the numerator is negative, the ratio rises to 0 far out, or to a maximum at x = 0."""

    @jax.jit
    def best(c, h, x0):
        ratio = lambda x, _: (5 + c @ (x - h), 1 + (x - h) @ (x - h))  # noqa: E731
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, allowed), x0, max_steps=2000)

    for seed in range(30, 60):
        rng = np.random.default_rng(seed)
        h, c = 1e4 * (1 + rng.random(6)), rng.normal(0.1, 0.2, 6)
        result = best(*map(dtype, (c, h, h + 100 * rng.normal(size=6))))
        assert result.status.name != "UNBOUNDED"
        if result.converged and np.any(result.x):
            assert result.value == pytest.approx(PEAKS["square"][1](np.linalg.norm(c)), rel=1e-3)


@slow
def test_a_sharp_peak_with_an_exact_floor_is_no_pole(dtype):
    @jax.jit
    def best(h, floor):
        ratio = lambda x, _: (1.0, floor + jnp.abs(x - h).sum())  # noqa: E731
        return ipbc.solve(ipbc.problems.sum_of_ratios(ratio, sets.Box(0, 5)), jnp.ones_like(h))

    rng = np.random.default_rng(0)
    for floor in np.repeat([1e3, 1e2, 10, 0.1], 5) * np.finfo(dtype).eps:
        result = best(rng.uniform(1, 2, 5).astype(dtype), dtype(floor))
        assert result.converged
        assert result.value == pytest.approx(1 / floor, rel=1e-5)


LOSSES = {
    "omega": lambda gains: jnp.maximum(-gains, 0).mean(),
    "sortino": lambda gains: jnp.sqrt((jnp.minimum(gains, 0) ** 2).mean()),
}


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
@pytest.mark.parametrize("loss", LOSSES)
def test_a_small_guard_on_a_risk_that_can_be_zero_gives_no_false_convergence(loss, dtype):
    @jax.jit
    def best(R, guard):
        ratio = lambda w, _: ((R @ w).mean(), LOSSES[loss](R @ w) + guard)  # noqa: E731
        problem = ipbc.problems.sum_of_ratios(ratio, sets.Simplex())
        return ipbc.solve(problem, jnp.full(12, 1 / 12), max_steps=2000)

    converged = []
    for seed in range(20):
        R = (0.004 + 0.02 * np.random.default_rng(seed).normal(size=(15, 12))).astype(dtype)
        riskless = linprog(-R.mean(axis=0), -R, np.zeros(15), np.ones((1, 12)), [1])
        for guard in (1e-3, 1e-4, 1e-5, 1e-7, 1e-8, 1e-9) * riskless.success:
            result = best(R, dtype(guard))
            assert not result.converged or result.value > -0.99 * riskless.fun / guard
            converged += [result.converged] * (guard == 1e-3)
    assert np.mean(converged) > 0.7


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_one_ill_conditioned_quotient_among_several_gives_no_false_convergence(dtype):
    @jax.jit
    def best(A, B, x0):
        block = ipbc.Block(lambda x, M: (x @ M[0] @ x, x @ M[1] @ x), sets.Sphere(), (A, B))
        return ipbc.solve(ipbc.Problem(ipbc.Stack(block)), x0, max_steps=2000)

    rng, converged = np.random.default_rng(0), []
    for decades in np.repeat([3, 5], 30):
        X, Q = rng.normal(size=(4, 20, 10)), np.linalg.qr(rng.normal(size=(4, 10, 10)))[0]
        spectra = np.logspace(0, [-2, -2, -decades, -2], 10).T
        A, B = dtype(X.mT @ X), dtype(Q * spectra[:, None] @ Q.mT)
        result = best(A, B, dtype(rng.normal(size=(4, 10))))
        right = sum(eigh(*pair)[0][-1] for pair in np.stack([A, B], 1).astype(float))
        assert not result.converged or result.value == pytest.approx(right, rel=0.02)
        converged.append(result.converged)
    assert np.mean(converged[:30]) > 0.9
