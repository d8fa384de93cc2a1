"""Plain calls on problems that invite a false verdict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import ipbc_jax as ipbc
from benchmarks import families, references
from tests.verdicts.cases import HEDGED_RETURNS, KNOWN, SIX_ASSETS, assert_optimal


def long_only(mean, cov, **_):
    return references.sharpe_on_a_cone(mean, cov, np.eye(len(mean)))


REFERENCES = {
    "sharpe_caps": long_only,
    "no_leverage": long_only,
    "no_turnover": lambda mean, cov, held: mean @ held / np.sqrt(held @ cov @ held),
    "max_min_sinr": lambda **data: references.max_min_sinr(**data, budget=1.0),
    "linear": lambda **data: references.linear_fractional(**data, upper=families.SIDE),
    "max_min_beams": references.max_min_beam_sinr,
    "least_power_beams": references.least_beam_power,
}


@pytest.mark.parametrize("name", KNOWN)
def test_scipy_confirms_the_optimum(name):
    family, data, optimum = KNOWN[name]
    np.testing.assert_allclose(REFERENCES[family](**data), optimum, rtol=5e-5, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_a_plain_call_converges_to_the_optimum(name, dtype):
    family, data, _ = KNOWN[name]
    data = {key: jnp.asarray(families.cast(array, dtype)) for key, array in data.items()}
    assert_optimal(name, families.FAMILIES[family].solve(data))


def test_a_perfect_hedge_is_unbounded(dtype):
    mean = HEDGED_RETURNS.mean(axis=0)
    riskless = {"A_eq": np.r_[HEDGED_RETURNS - mean, np.ones((1, 4))], "b_eq": [0, 0, 0, 1]}
    assert references.linear_programme(-mean, **riskless, bounds=(-1, 1)).fun < -1e-3

    @jax.jit
    def best(R):
        allowed = ipbc.sets.Polyhedron(A_eq=np.ones(4), b_eq=1.0, lower=-1.0, upper=1.0)
        problem = ipbc.problems.sum_of_ratios(
            lambda w, R: (jnp.mean(R @ w), jnp.std(R @ w)), allowed, R
        )
        return ipbc.solve(problem, jnp.full(4, 0.25))

    assert best(HEDGED_RETURNS.astype(dtype)).status.name == "UNBOUNDED"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "risk", "allowed"),
    [
        (15, 1e-5, ipbc.sets.Polyhedron(np.ones((2, 15)) * [[1], [-1]], [1, -1], lower=0)),
        (150, 5e-5, ipbc.sets.Simplex()),
    ],
    ids=["interior_point", "newton_cg"],
)
def test_a_nearly_riskless_asset_is_not_overlooked(size, risk, allowed, dtype):
    """Far from that asset's vertex, the slope towards it is little more than rounding."""

    @jax.jit
    def best(market):
        problem = ipbc.problems.sum_of_ratios(families.sharpe, allowed, market)
        return ipbc.solve(problem, jnp.ones_like(market["mean"]) / size)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        factors = rng.normal(0.05, 0.08, (size, 3))
        cov = factors @ factors.T + np.diag(rng.uniform(0.05, 0.3, size) ** 2)
        mean = rng.uniform(0.02, 0.15, size)
        mean[0] *= 3
        risks = np.r_[risk, np.ones(size - 1)]  # the weights take these up, so the optimum stays
        market = {"mean": mean * risks, "cov": cov * np.outer(risks, risks)}
        result = best({key: array.astype(dtype) for key, array in market.items()})
        assert result.converged, seed
        np.testing.assert_allclose(result.value, long_only(mean, cov), rtol=1e-3, err_msg=seed)


def _by_bisection(x, _):
    """The projection on a simplex, to which autodiff gives a wrong derivative."""

    def halve(_, ends):
        is_low = jnp.maximum(x - ends.mean(), 0).sum() > 1
        return ends.at[jnp.where(is_low, 0, 1)].set(ends.mean())

    ends = jax.lax.fori_loop(0, 40, halve, x.max() - jnp.array([1.0, 0.0], x.dtype))
    return jnp.maximum(x - ends[0], 0)


def _slope(w, market):
    return jax.grad(lambda w: jnp.divide(*families.sharpe(w, market)))(w)


def _slope_on_the_host(w, market):
    return jax.pure_callback(np.asarray, w, _slope(w, market), vmap_method="expand_dims")


def _sharpe_on_the_host(w, market):
    terms = jnp.stack(families.sharpe(w, market))
    return tuple(jax.pure_callback(np.asarray, terms, terms, vmap_method="expand_dims"))


BLACK_BOXES = {
    "projection": {"constraint": ipbc.sets.Projection(_by_bisection)},
    "gradient": {"constraint": ipbc.sets.Simplex(), "gradient": _slope},
    "opaque": {
        "constraint": ipbc.sets.Simplex(),
        "gradient": _slope,
        "ratios": _sharpe_on_the_host,
    },
    "callback": {"constraint": ipbc.sets.Simplex(), "gradient": _slope_on_the_host},
    "l0": {"constraint": ipbc.sets.Box(0, 1), "penalty": ipbc.penalties.L0(1e-9)},
}


def _best_sharpe_ratios(ratios=families.sharpe, **block):
    def best(market):
        problem = ipbc.Problem(ipbc.Block(ratios, args=market, **block))
        return ipbc.solve(problem, jnp.ones_like(market["mean"]) / market["mean"].size)

    return jax.jit(jax.vmap(best))


def _in_float32(means, covs):
    return {"mean": np.float32(means), "cov": np.float32(covs)}


def _ordinary_markets(rng, count=32, size=15):
    """The means, the covariances and the optima. The first asset has a high Sharpe ratio."""
    factors = rng.normal(0.05, 0.08, (count, size, 3))
    covs = factors @ factors.mT + np.eye(size) * rng.uniform(0.05, 0.3, (count, 1, size)) ** 2
    means = rng.uniform(0.02, 0.15, (count, size)) * np.r_[3, np.ones(size - 1)]
    return means, covs, np.array([*map(long_only, means, covs)])


def _with_less_risk(rng, means, covs, assets, decades):
    """Scaling the first assets' returns leaves the best Sharpe ratio as it was."""
    risks = np.ones_like(means)
    risks[:, :assets] = 10 ** rng.uniform(*decades, (len(means), assets))
    return _in_float32(means * risks, covs * risks[:, None] * risks[..., None])


@pytest.mark.slow
@pytest.mark.parametrize("name", BLACK_BOXES)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_black_box_gives_no_false_verdict(name, dtype):
    best, (markets, right) = (
        _best_sharpe_ratios(**BLACK_BOXES[name]),
        families.draws("sharpe_simplex", dtype, 32),
    )
    result = best({key: markets[key] for key in ("mean", "cov")})
    np.testing.assert_allclose(result.value[result.converged], right[result.converged], rtol=2e-3)

    means, covs = markets["mean"], markets["cov"] + 0.01 * np.eye(15)
    result = best(_in_float32(means, covs))
    assert result.converged.mean() >= (0.9 if name == "opaque" else 1)
    np.testing.assert_allclose(result.value, [*map(long_only, means, covs)], rtol=1e-3)

    rng = np.random.default_rng(0)
    means, covs, right = _ordinary_markets(rng)
    for assets, decades in (1, (-8, -3)), (3, (-6, -3)), (15, (-4, 0)):
        result = best(_with_less_risk(rng, means, covs, assets, decades))
        assert not np.any(result.status.name == "UNBOUNDED")
        np.testing.assert_allclose(result.value[result.converged], right[result.converged], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("has_subject_to", [False, True])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_an_own_gradient_serves_constraints_and_multipliers(has_subject_to, dtype):
    """The most of c'x - x'x / 2 with a sum of at most 1 has a multiplier of (sum(c) - 1) / n."""

    def on_the_host(x, c):
        return jax.pure_callback(lambda x, c: c @ x - x @ x / 2, x[0], x, c), 1.0

    limit = ipbc.Constraint(lambda x, _: x.sum(), upper=1.0) if has_subject_to else None
    allowed = None if has_subject_to else ipbc.sets.BudgetBox(0, None, 1.0)
    for c in np.random.default_rng(0).uniform(0.9, 1.1, (5, 3)).astype(dtype):
        block = ipbc.Block(on_the_host, allowed, c, gradient=lambda x, c: c - x)
        result = ipbc.solve(ipbc.Problem(block, subject_to=limit), 0 * c, multipliers=True)
        found = result.multipliers.subject_to or [result.multipliers.set["budget"]]
        assert result.converged
        np.testing.assert_allclose(found[0], (c.sum() - 1) / 3, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_projection_with_a_wrong_derivative_gives_nan(dtype):
    def jacobians(project):
        def nearest(c):
            block = ipbc.Block(
                lambda x, c: (c @ x - x @ x / 2, 1.0), ipbc.sets.Projection(project), c
            )
            return ipbc.solve(ipbc.Problem(block), 0 * c).x

        return jax.jit(jax.vmap(jax.jacrev(nearest)))(centers)

    centers = np.random.default_rng(0).uniform(0.9, 1.1, (100, 6)).astype(dtype)
    assert np.isnan(jacobians(_by_bisection)).all()
    right = np.broadcast_to(np.eye(6) - 1 / 6, (100, 6, 6))
    np.testing.assert_allclose(jacobians(lambda x, _: x - (x.sum() - 1) / 6), right, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_derivative_that_overflows_is_not_taken_for_a_pole(dtype):
    def net_sharpe(w, market):
        gain, risk = families.sharpe(w, market)
        return gain - 0.01 * jnp.sum(1 / (1 + jnp.exp(400 * (0.28 - w)))), risk

    result = _best_sharpe_ratios(net_sharpe, constraint=ipbc.sets.Simplex())(
        _in_float32(*_ordinary_markets(np.random.default_rng(0), 8)[:2])
    )
    assert np.all(result.status.name == "STALLED")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_an_own_projection_copes_with_mixed_units(dtype):
    def fit(data):
        problem = ipbc.problems.sum_of_ratios(
            lambda b, data: (jnp.sum((data["X"] @ b - data["y"]) ** 2), 1.0),
            ipbc.sets.Projection(lambda b, _: jnp.where(b > 0, b, 0)),
            data,
            minimize=True,
        )
        return ipbc.solve(problem, jnp.ones(10, dtype))

    rng = np.random.default_rng(0)
    X = rng.normal(size=(32, 20, 10))
    y = X @ rng.uniform(-0.3, 1, 10) + rng.normal(size=(32, 20))
    right = np.array([scipy.optimize.nnls(*each)[1] ** 2 for each in zip(X, y, strict=True)])
    result = jax.jit(jax.vmap(fit))({"X": dtype(X * 10 ** rng.uniform(-3, 3, 10)), "y": dtype(y)})
    assert result.converged.mean() > 0.6
    np.testing.assert_allclose(result.value[result.converged], right[result.converged], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_gain_that_rounding_hides_is_not_called_converged(dtype):
    """Under a cap the riskless asset cannot matter, and three need a metric that suits all."""
    rng, size = np.random.default_rng(0), 15
    means, covs, right = _ordinary_markets(rng)

    @jax.jit
    def best(markets, cap):
        upper = jnp.ones(size, dtype).at[0].set(cap)
        allowed = ipbc.sets.Polyhedron(A_eq=np.ones(size), b_eq=1.0, lower=0.0, upper=upper)
        return _best_sharpe_ratios(constraint=allowed)(markets)

    def solved(riskless, decades, cap=1.0):
        return best(_with_less_risk(rng, means, covs, riskless, decades), cap)

    hidden = solved(1, (-8, -6))
    is_right = np.isclose(hidden.value, right, rtol=2e-3)
    assert not is_right.all()
    assert np.all(hidden.status.name[~is_right] == "STALLED")

    capped, others = solved(1, (-8, -6), 0.5), [*map(long_only, means[:, 1:], covs[:, 1:, 1:])]
    assert capped.converged.all()
    np.testing.assert_allclose(capped.value, others, rtol=1e-3)

    several = solved(3, (-6, -3))
    assert several.converged.mean() > 0.9
    np.testing.assert_allclose(several.value[several.converged], right[several.converged], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("on_the_host", [False, True])
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_an_optimum_at_the_origin_converges_under_an_own_projection(on_the_host, dtype):
    def clip(x, _):
        if on_the_host:  # with no rule for `vmap`
            return jax.pure_callback(lambda x: np.clip(x, -1, 1), x, x)
        return jnp.clip(x, -1, 1)

    @jax.jit
    def best(A, x0):
        allowed = ipbc.sets.Projection(clip)
        hill = ipbc.problems.sum_of_ratios(lambda x, A: (1.0, 1 + x @ A @ x), allowed, A)
        return ipbc.solve(hill, x0)

    for seed in range(12):
        samples = np.random.default_rng(seed).normal(size=(12, 6)).astype(dtype)
        result = best(samples.T @ samples, samples[0])
        assert result.converged, seed
        assert result.value == pytest.approx(1, abs=1e-5)


def log_det_rate(V, H):
    return jnp.linalg.slogdet(jnp.eye(2) + H @ V @ V.T @ H.T)[1], 1.0


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_multistart_leaves_a_saddle(start, dtype):
    problem = ipbc.problems.sum_of_ratios(log_det_rate, ipbc.sets.Ball(2.0), np.diag([2.0, 1.0]))
    result = ipbc.multistart(problem, np.full((2, 2), start, dtype), jax.random.key(0))
    water_level = (4 + 1 / 4 + 1) / 2
    assert result.converged
    np.testing.assert_allclose(result.value, np.log(4 * water_level**2), rtol=1e-5)


@pytest.mark.slow
def test_a_start_at_zero_over_zero_is_told_to_start_elsewhere(dtype):
    benchmark = np.array([0.25, 0.125, 0.125, 0.25, 0.125, 0.125], dtype)

    def information_ratio(w, market):
        return families.sharpe(w - benchmark, market)

    problem = ipbc.problems.sum_of_ratios(information_ratio, ipbc.sets.Simplex(), SIX_ASSETS)
    with pytest.raises(ValueError, match=r"(?i)(another|different) (start|x0)|start elsewhere"):
        ipbc.solve(problem, benchmark)


def within_unit_squares(size):
    gains = np.random.default_rng(0).uniform(0.5, 1.5, size)
    squares = ipbc.Constraint(lambda x, _: x**2, upper=1.0)
    problem = ipbc.problems.sum_of_ratios(
        lambda x, a: (a @ x, 1.0), None, gains, subject_to=squares
    )
    return problem, np.full(size, 0.5), gains.sum()


@pytest.mark.slow
def test_simple_constraints_are_met_past_the_size_of_dense_newton_steps():
    problem, x0, optimum = within_unit_squares(4097)
    result = ipbc.solve(problem, x0)
    assert result.converged
    np.testing.assert_allclose(result.value, optimum, rtol=1e-6)


@pytest.mark.slow
def test_multistart_never_holds_a_hessian_for_each_of_many_starts():
    """Together they would take 33 GB. The program is only compiled, since it would run for long."""
    problem, x0, _ = within_unit_squares(4000)
    search = jax.jit(lambda problem: ipbc.multistart(problem, x0, jax.random.key(0), 256))
    try:
        is_safe = search.lower(problem).compile().memory_analysis().temp_size_in_bytes < 8e9
    except ValueError as refusal:
        is_safe = "n_starts" in str(refusal)
    assert is_safe


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_nearly_riskless_asset_gives_no_false_verdict_on_a_drawdown(dtype):
    """Scaling one asset's returns leaves the best ratio on a simplex as it was."""
    best = jax.jit(lambda R: families.FAMILIES["drawdown"].solve({"returns": R}))
    rng, converged = np.random.default_rng(0), []
    for _ in range(24):
        R = rng.normal(size=(120, 10)) / 100 + rng.normal(size=(120, 1)) / 200
        R += rng.uniform(5e-4, 3e-3, 10)
        right = references.mean_over_drawdown(R)
        results = [best(dtype(R * np.r_[scale, np.ones(9)])) for scale in (1e-3, 1e-4, 1e-5, 1e-6)]
        converged.append([each.converged for each in results])
        for each in results:
            assert each.status.name == "STALLED" or each.value == pytest.approx(right, rel=1e-3)
    assert np.mean(converged, axis=0)[:2].min() > 0.85
