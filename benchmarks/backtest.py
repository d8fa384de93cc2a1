"""Monthly rebalancing under a trading cost in float32: a backtest, and the weights' Jacobians."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks import markets, references
from benchmarks.families import RELATIVE_ERROR, Data, net_sharpe, rounded, turnover
from benchmarks.harness import Report, Row, Target, median_time, timed
from ipbc_jax._jax.versions import enable_x64

ASSETS, MONTH, WINDOW = 32, 21, 504  # the last two are in days
COST, TURNOVER, SECTOR_CAP = 0.002, 0.2, 0.3
SECTORS = markets.sectors(4, ASSETS).astype(float)
LIMITS = {"turnover": TURNOVER, "sectors": SECTORS, "cap": SECTOR_CAP}
EQUAL = np.full(ASSETS, 1 / ASSETS)
JACOBIAN_ERROR = 0.02


def history(months: int) -> Data:
    """Each month's mean and covariance, from the two years before it, and what assets then gain."""
    R = markets.returns(ASSETS, WINDOW + MONTH * months)
    ends = WINDOW + MONTH * np.arange(months)
    return rounded(
        mean=[MONTH * R[end - WINDOW : end].mean(axis=0) for end in ends],
        cov=[MONTH * np.cov(R[end - WINDOW : end].T) for end in ends],
        growth=[np.prod(1 + R[end : end + MONTH], axis=0) for end in ends],
    )


def rebalance(mean: jax.Array, cov: jax.Array, held: jax.Array, limited: bool = True):
    """The best Sharpe ratio net of the cost, with or without the caps on turnover and sectors."""
    data = {"mean": mean, "cov": cov, "held": held, "cost": COST}
    allowed, limit = ipbc.sets.Simplex(), None
    if limited:
        allowed = ipbc.sets.Polyhedron(SECTORS, SECTOR_CAP, np.ones(ASSETS), 1.0, lower=0.0)
        limit = ipbc.Constraint(turnover, upper=TURNOVER)
    problem = ipbc.problems.sum_of_ratios(net_sharpe, allowed, data, subject_to=limit)
    return ipbc.solve(problem, held)


def drifted(w: jax.Array, growth: jax.Array) -> jax.Array:
    return w * growth / (w @ growth)


@jax.jit
def backtest(months: Data) -> tuple[ipbc.Result, jax.Array]:
    """Each month's result, and the weights that it began with."""

    def step(held, month):
        result = rebalance(month["mean"], month["cov"], held)
        return drifted(result.x, month["growth"]), (result, held)

    return jax.lax.scan(step, jnp.full_like(months["mean"][0], 1 / ASSETS), months)[1]


def _cvxpy_rebalancers() -> dict[str, Callable]:
    """The quadratic programme in y = w / gain, compiled once or built each month."""
    import cvxpy as cp

    y, total = cp.Variable(ASSETS, nonneg=True), cp.Variable()

    def programme(mean, risk, held):
        traded = cp.norm1(y - total * held)
        limits = [cp.sum(y) == total, traded <= TURNOVER * total, SECTORS @ y <= SECTOR_CAP * total]
        return cp.Problem(cp.Minimize(risk), [100 * (mean @ y - COST * traded) >= 1, *limits])

    def weights(problem):
        problem.solve(solver=cp.CLARABEL)
        return y.value / y.value.sum()

    given = cp.Parameter(ASSETS), cp.Parameter((ASSETS, ASSETS)), cp.Parameter(ASSETS)
    compiled = programme(given[0], cp.sum_squares(given[1] @ y), given[2])

    def with_parameters(mean, cov, held):
        factor = np.linalg.cholesky(cov / cov.max()).T
        for parameter, value in zip(given, (mean, factor, held), strict=True):
            parameter.value = value
        return weights(compiled)

    def built_anew(mean, cov, held):
        return weights(programme(mean, cp.quad_form(y, cp.psd_wrap(cov / cov.max())), held))

    return {"cvxpy, with parameters": with_parameters, "cvxpy, built each month": built_anew}


def _net_sharpe(w: np.ndarray, mean: np.ndarray, cov: np.ndarray, held: np.ndarray) -> float:
    return (mean @ w - COST * np.abs(w - held).sum()) / np.sqrt(w @ cov @ w)


def _looped(rebalancer: Callable, months: Data) -> float:
    held, ratios = EQUAL, []
    for mean, cov, growth in zip(months["mean"], months["cov"], months["growth"], strict=True):
        w = rebalancer(mean, cov, held)
        ratios.append(_net_sharpe(w, mean, cov, held))
        held = drifted(w, growth)
    return np.mean(ratios)


def checked_months(months: Data, result: ipbc.Result, held: jax.Array) -> tuple[np.ndarray, float]:
    """Which months are right and converged, and the share of untraded weights that moved.

    Each month is judged from the weights that our own backtest brought to it.
    """
    weights, held = np.asarray(result.x, float), np.asarray(held, float)
    right, moved = [], []
    for w, *month in zip(weights, months["mean"], months["cov"], held, strict=True):
        best, start = references.rebalanced(*month, COST, **LIMITS), month[-1]
        error = abs(_net_sharpe(w, *month) / _net_sharpe(best, *month) - 1)
        excess = np.abs(w - start).sum() - TURNOVER, np.max(SECTORS @ w) - SECTOR_CAP
        is_feasible = max(*excess, abs(w.sum() - 1), -w.min()) < 1e-5
        right.append(is_feasible and error < RELATIVE_ERROR[np.dtype("float32")])
        moved.extend((w != start)[np.abs(best - start) < references.BINDING])
    return np.array(right) & np.asarray(result.converged), np.mean(moved)


def against_cvxpy(count: int) -> Report:
    months, work = history(count), f"A backtest of {count} months"
    ours = functools.partial(backtest, jax.device_put(months))
    (result, held), first = timed(ours)
    right, moved = checked_months(months, result, held)
    seconds, measure = median_time(ours), "mean ratio"
    note = f"{right.sum()} months right and converged"
    peers = [
        Row(work, name, median_time(loop, 3), None, loop(), measure)
        for name, rebalancer in _cvxpy_rebalancers().items()
        for loop in [functools.partial(_looped, rebalancer, months)]
    ]
    return [
        Row(work, "solve, in scan", seconds, first, float(result.value.mean()), measure, note),
        *peers,
        Target(f"{work}: months right and converged", int(right.sum()), count),
        Target(f"{work}: share of untraded weights that moved", moved, 0, True),
        Target(f"{work}: speed over cvxpy", min(peer.seconds for peer in peers) / seconds, 4),
    ]


def jacobian_errors(count: int, limited: bool) -> np.ndarray:
    """Month by month, the relative error of the Jacobian of the weights by the means."""
    months, limits = history(count), LIMITS if limited else {}
    held, expected = [EQUAL], []
    for mean, cov, growth in zip(months["mean"], months["cov"], months["growth"], strict=True):
        expected.append(references.rebalancing_jacobian(mean, cov, held[-1], COST, **limits))
        w = references.rebalanced(mean, cov, held[-1], COST, **limits)
        # On a grid that float32 holds, the weights sum to exactly 1 in both precisions.
        grid = np.round(2**20 * drifted(w, growth)) / 2**20
        held.append(grid + (1 - grid.sum()) * (np.arange(ASSETS) == grid.argmax()))
    jacobian = jax.jacrev(lambda *month: rebalance(*month, limited).x)
    found = jax.jit(jax.vmap(jacobian))(months["mean"], months["cov"], np.array(held[:-1]))
    # At a vertex the Jacobian is 0; elsewhere its norm is far above 1.
    size = np.maximum(np.linalg.norm(expected, axis=(1, 2)), 1)
    return np.linalg.norm(np.asarray(found) - expected, axis=(1, 2)) / size


def jacobians(count: int, limited: bool) -> Report:
    errors = jacobian_errors(count, limited)
    work = f"{count} Jacobians under a cost" + (" and caps" if limited else "")
    right, note = int(np.sum(errors <= JACOBIAN_ERROR)), f"{np.isnan(errors).sum()} are NaN"
    return [
        Row(work, "solve", quality=right, measure="within 2%", note=note),
        Target(f"{work}: within 2% of the closed form", right, count - 1),
        Target(f"{work}: finite and wrong", int(np.sum(errors > JACOBIAN_ERROR)), 0, True),
    ]


def run(quick: bool = False) -> Report:
    with enable_x64(False):
        if quick:
            return against_cvxpy(4) + jacobians(4, False)
        return against_cvxpy(48) + jacobians(60, False) + jacobians(60, True)
