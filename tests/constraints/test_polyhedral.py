"""Problems on polyhedra: large, in mixed units, and from real data."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from tests.constraints.market import COVARIANCE, EQUAL, MEAN, risk, sharpe

slow = pytest.mark.slow


def productivity(w, unit):
    return unit[0] @ w, unit[1] @ w


def scores(inputs, outputs):
    """Data envelopment analysis, with weights that sum to 1."""
    made, used = np.c_[0 * inputs, outputs], np.c_[inputs, 0 * outputs]
    size = made.shape[1]
    allowed = sets.Polyhedron(made - used, 0, np.ones(size), 1, lower=0)

    def solve(unit):
        return ipbc.solve(problems.sum_of_ratios(productivity, allowed, unit), np.ones(size) / size)

    r = jax.vmap(solve)((made, used))
    assert r.converged.all()
    assert np.max((r.x @ made.T) / (r.x @ used.T)) < 1 + 1e-5
    return r.value


@slow
@pytest.mark.exhaustive("float64")
def test_efficiency_scores_in_mixed_units(dtype):
    inputs = np.array([[2e9, 30], [3e9, 20], [6e9, 10], [5e9, 30]])
    found = scores(inputs, np.ones((4, 1)))
    np.testing.assert_allclose(found, [1, 1, 1, 9 / 14], rtol=1e-7 if dtype is np.float64 else 2e-4)


@slow
@pytest.mark.exhaustive
def test_published_efficiency_scores(data_dir):
    data = np.load(data_dir / "dea_charnes1981.npz")
    found = scores(data["inputs"], data["outputs"])
    np.testing.assert_allclose(found, data["ccr_computed"], rtol=1e-6)


@slow
@pytest.mark.parametrize("as_function", [False, True], ids=["set", "function"])
def test_weights_that_sum_to_zero_keep_a_length_that_can_be_used(as_function):
    within, limit = sets.Polyhedron(A_eq=np.ones(6), b_eq=0, lower=-1, upper=1), None
    if as_function:
        within, limit = sets.Box(-1, 1), ipbc.Constraint(lambda w, _: w.sum(), 0, 0)
    r = ipbc.solve(
        problems.sum_of_ratios(sharpe, within, (MEAN, COVARIANCE), subject_to=limit), EQUAL
    )
    assert r.converged
    np.testing.assert_allclose(r.value, 0.673685, rtol=1e-6)
    assert abs(r.x.sum()) < 1e-9 < 0.01 < np.abs(r.x).max()


@slow
def test_risk_caps_trace_the_published_frontier(data_dir):
    number = 5  # 225 assets
    data = np.load(data_dir / "orlib_portfolio.npz")
    market, frontier = (
        (data[f"port{number}_{key}"] for key in ("mean", "cov")),
        data[f"port{number}_frontier"],
    )
    market, (means, variances) = tuple(market), frontier[100:1900:350].T
    for mean, variance in zip(means, variances, strict=True):
        cap = ipbc.Constraint(risk, upper=variance**0.5)
        problem = problems.sum_of_ratios(mean_return, sets.Simplex(), market, subject_to=cap)
        r = ipbc.solve(problem, np.ones(len(market[0])))
        assert r.converged
        np.testing.assert_allclose(r.value, mean, rtol=1e-4)


def mean_return(w, market):
    return market[0] @ w, 1.0


@slow
@pytest.mark.parametrize(("size", "count"), [(2000, 20), (6, 2000)])
def test_a_linear_ratio_at_scale_passes_dinkelbachs_test(size, count):
    rng = np.random.default_rng(0)
    A, (c, d) = rng.uniform(size=(count, size)), rng.uniform(0.1, 1, (2, size))
    b, cap = A.mean(axis=1) + rng.uniform(0, 0.05, count), 20 / size
    allowed = sets.Polyhedron(A, b, np.ones(size), 1, 0, cap)
    r = ipbc.solve(problems.sum_of_ratios(productivity, allowed, (c, d)), np.ones(size))
    # No feasible point gains at this ratio.
    gain = -linprog(r.value * d - c, A, b, [np.ones(size)], [1], (0, cap)).fun
    assert r.converged
    assert abs(gain) < 1e-7
    assert np.max(A @ r.x - b) < 1e-12
