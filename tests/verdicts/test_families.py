"""A sample of each seeded family. Tests of one family share its compilation."""

import jax
import numpy as np
import pytest

from benchmarks import references
from benchmarks.families import FAMILIES, SIDE, batched, cast, draws, sharpe, verdicts
from ipbc_jax import problems, sets, solve
from tests.verdicts.cases import LIKE_A_FAMILY, SIX_ASSETS, assert_optimal

COUNT = 16


@pytest.mark.parametrize("name", FAMILIES)
def test_every_case_converges_to_its_optimum(name, dtype):
    result, right, false, unsolved = verdicts(name, dtype, COUNT)
    assert result.value.dtype == dtype
    for kind, mask in (("false", false), ("unsolved", unsolved)):
        found = result.status.name[mask], result.value[mask], right[mask]
        assert not mask.any(), f"cases {np.flatnonzero(mask)} are {kind}: {found}"


@pytest.mark.parametrize(
    ("name", "seed", "rounding"),
    [("sharpe_cash", 0, 0.0), ("linear_steep_8", 11, 5e-3), ("max_min_sinr", 11, 0.0)],
)
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_no_verdict_is_false_among_many_cases(name, seed, rounding, dtype):
    """Nearly flat rays, degenerate vertices and tiny powers mislead a few cases in a thousand."""
    data, right = draws(name, dtype, 50 * COUNT, seed)
    parts = jax.tree.map(lambda array: array.reshape(-1, COUNT, *array.shape[1:]), data)
    run = batched(FAMILIES[name].solve)
    results = [run({key: part[i] for key, part in parts.items()}) for i in range(50)]
    values, converged = np.concatenate([(r.value, r.converged) for r in results], axis=1)
    assert converged.mean() > 0.99
    np.testing.assert_allclose(values[converged > 0], right[converged > 0], 2e-3, rounding)


@pytest.mark.parametrize("name", LIKE_A_FAMILY)
def test_a_known_case_in_a_batch(name, dtype):
    family, data, _ = LIKE_A_FAMILY[name]
    copies = jax.tree.map(lambda array: cast(np.stack([array] * COUNT), dtype), data)
    assert_optimal(name, batched(FAMILIES[family].solve)(copies))


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_drawdowns_that_tie_at_the_optimum_are_tied(dtype):
    """With risks of mixed sizes, a tie that is met in its own scale can still cost the ratio."""
    for seed in range(15):
        data, right = draws("drawdown", dtype, COUNT, seed)
        returns = data["returns"].astype(float)
        # The weights take up these factors, so the optimum stays.
        risks = 10 ** np.random.default_rng(seed).uniform(-2, 0, returns[:, :1].shape)
        result = batched(FAMILIES["drawdown"].solve)({"returns": cast(returns * risks, dtype)})
        assert result.converged.all()
        np.testing.assert_allclose(result.value, right, rtol=3e-4)


def solved(name, dtype):
    """Each case's data in float64, and its answer."""
    data = draws(name, dtype, COUNT)[0]
    for i, x in enumerate(np.asarray(batched(FAMILIES[name].solve)(data).x)):
        yield {key: array[i].astype(float) for key, array in data.items()}, x


def test_a_weight_at_a_bound_is_exactly_there(dtype):
    at_zero, at_the_cap = [], []
    for case, x in solved("mixed_units", dtype):
        price, n = case["price"], len(x)
        caps = case["most"] * price
        market = case["mean"] / price, case["cov"] / np.outer(price, price)
        best = references.rebalanced(*market, np.ones(n) / n, 0.0, None, np.eye(n), caps)
        at_zero.extend(x[best < references.BINDING])
        at_the_cap.extend((x - case["most"])[best > caps - references.BINDING])
    assert min(len(at_zero), len(at_the_cap)) > COUNT / 2
    np.testing.assert_array_equal(at_zero + at_the_cap, 0)


@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_a_warm_start_just_outside_a_new_cap_is_not_returned(dtype):
    @jax.jit
    def best(market, cap, x0):
        allowed = sets.Polyhedron(np.arange(6) < 3, cap, np.ones(6), 1.0, lower=0.0)
        return solve(problems.sum_of_ratios(sharpe, allowed, market), x0)

    market = {key: array.astype(dtype) for key, array in SIX_ASSETS.items()}
    for cap in np.linspace(0.1, 0.3, 9, dtype=dtype):
        start = best(market, cap + 2e-5, np.full(6, 1 / 6, dtype)).x
        result = best(market, cap, start)
        assert result.converged
        np.testing.assert_allclose(result.x[:3].sum(), cap, atol=1e-6)


def test_an_asset_that_is_not_traded_keeps_exactly_its_weight(dtype):
    moves, remains = [], []
    for case, x in solved("trading_cost", dtype):
        best = references.rebalanced(**case)
        moves.extend((x - case["held"])[np.abs(best - case["held"]) < references.BINDING])
        remains.extend(x[best < references.BINDING])
    assert min(len(moves), len(remains)) > COUNT / 2
    np.testing.assert_array_equal(moves + remains, 0)


def test_with_no_turnover_every_weight_stays(dtype):
    for case, x in solved("no_turnover", dtype):
        np.testing.assert_array_equal(x, case["held"])


def test_a_vertex_lies_exactly_on_its_bounds(dtype):
    """With small integers, an entry of a vertex is either at a bound or well away from it."""
    x = np.array([x for _, x in solved("linear", dtype)])
    gap = np.minimum(x, SIDE - x)
    assert np.sum(gap == 0) > COUNT
    assert np.all((gap == 0) | (gap > 1e-3))
