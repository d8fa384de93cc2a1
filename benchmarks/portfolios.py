"""Ratios of return to risk, against cvxpy with Clarabel on the convex problem they transform to."""

import functools
from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks import markets
from benchmarks.harness import Report, Row, Target, median_time, timed

SECTORS, SECTOR_CAP, SCENARIOS, TAIL = 10, 0.15, 1000, 50


def sharpe(w: jax.Array, market: tuple) -> tuple[jax.Array, jax.Array]:
    return market[0] @ w, jnp.sqrt(w @ market[1] @ w)


def over_cvar(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    gains = R @ w
    return jnp.mean(gains), jnp.mean(jax.lax.top_k(-gains, TAIL)[0])


def over_shortfall(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The Omega ratio, less 1."""
    gains = R @ w
    return jnp.mean(gains), jnp.mean(jnp.maximum(-gains, 0))


def over_drawdown(w: jax.Array, R: jax.Array) -> tuple[jax.Array, jax.Array]:
    gains = R @ w
    wealth = jnp.cumsum(gains)
    return jnp.mean(gains), jnp.max(jax.lax.cummax(wealth) - wealth)


def _least_risk(mean: np.ndarray, model: Callable) -> np.ndarray:
    """The weights, by Charnes and Cooper's change of variables. The mean is scaled to be near 1."""
    y = cp.Variable(len(mean), nonneg=True)
    risk, limits = model(y)
    problem = cp.Problem(cp.Minimize(risk), [mean / np.abs(mean).max() @ y == 1, *limits])
    problem.solve(solver=cp.CLARABEL)
    return y.value / y.value.sum()


def _drawdown_model(R: np.ndarray, y: cp.Variable) -> tuple:
    fall = cp.Variable(len(R), nonneg=True)
    return cp.max(fall), [fall[1:] >= fall[:-1] - R[1:] @ y]


NONSMOOTH = {
    "CVaR": (over_cvar, lambda R, y: (cp.sum_largest(-R @ y, TAIL), [])),
    "shortfall": (over_shortfall, lambda R, y: (cp.sum(cp.neg(R @ y)), [])),
    "drawdown": (over_drawdown, _drawdown_model),
}


def _race(
    work: str, problem: ipbc.Problem, peer: Callable, size: int
) -> tuple[Row, Row, np.ndarray]:
    ours = functools.partial(ipbc.solve, jax.device_put(problem), jnp.ones(size) / size)
    result, first = timed(ours)
    note = f"{result.status.name} in {result.num_steps} steps"
    return (
        Row(work, "solve", median_time(ours, 1), first, float(result.value), note=note),
        Row(work, "cvxpy", median_time(peer, 1), None, float(problem.objective(peer()))),
        np.asarray(result.x),
    )


def with_caps(size: int) -> Report:
    R, sectors = markets.returns(size, 3 * size + 500), markets.sectors(SECTORS, size)
    mean, cov = R.mean(axis=0), np.cov(R.T)
    allowed = ipbc.sets.Polyhedron(sectors, SECTOR_CAP, np.ones(size), 1.0, lower=0.0)

    def model(y: cp.Variable) -> tuple:
        risk = cp.quad_form(y, cp.psd_wrap(cov / cov.max()))
        return risk, [sectors @ y <= SECTOR_CAP * cp.sum(y)]

    work = f"Sharpe ratio with sector caps, {size} assets"
    problem = ipbc.problems.sum_of_ratios(sharpe, allowed, (mean, cov))
    ours, peer, w = _race(work, problem, lambda: _least_risk(mean, model), size)
    violation = max(np.max(sectors @ w) - SECTOR_CAP, abs(w.sum() - 1), -w.min())
    return [
        ours,
        peer,
        Target(f"{work}: speed over cvxpy", peer.seconds / ours.seconds, 5),
        Target(f"{work}: share of the value lost", 1 - ours.quality / peer.quality, 1e-6, True),
        Target(f"{work}: violation", violation, 1e-7, True),
    ]


def over_scenarios(name: str, size: int) -> Report:
    R, (ratio, model), work = (
        markets.returns(size, SCENARIOS),
        NONSMOOTH[name],
        f"Mean over {name}, {size} assets",
    )
    problem = ipbc.problems.sum_of_ratios(ratio, ipbc.sets.Simplex(), R)
    peer = functools.partial(_least_risk, R.mean(axis=0), functools.partial(model, R))
    ours, peer, _ = _race(work, problem, peer, size)
    report = [
        ours,
        peer,
        Target(f"{work}: share of the value lost", 1 - ours.quality / peer.quality, 1e-4, True),
    ]
    if (name, size) == ("CVaR", 100):
        report.append(Target(f"{work}: time over cvxpy's", ours.seconds / peer.seconds, 3, True))
    if (name, size) == ("drawdown", 300):
        report.append(Target(f"{work}: speed over cvxpy", peer.seconds / ours.seconds, 1))
    return report


def run(quick: bool = False) -> Report:
    parts = [with_caps(size) for size in ([50] if quick else [50, 200, 1000])]
    parts += [
        over_scenarios(name, size) for name in NONSMOOTH for size in ([20] if quick else [100, 300])
    ]
    return [entry for part in parts for entry in part]
