"""The best Sharpe ratio with a cardinality constraint, against the optimum that SCIP certifies."""

import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, Unavailable, data_dir, median_time, timed
from benchmarks.markets import returns
from benchmarks.portfolios import sharpe

TIME_LIMIT = 60  # seconds for SCIP on one case


class Case(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    k: int
    floor: float
    cap: float


def cases(quick: bool) -> Iterator[Case]:
    markets = []
    for size in [15] if quick else [15, 30, 50, 100]:
        R = returns(size, 1000)
        markets.append((R.mean(axis=0), np.cov(R.T)))
    try:
        published = np.load(data_dir() / "orlib_portfolio.npz")
        markets += [(published[f"port{i}_mean"], published[f"port{i}_cov"]) for i in range(1, 5)]
    except Unavailable:
        pass
    for market in markets[: 1 if quick else None]:
        for limits in ((3, 0.05, 0.5), (5, 0.1, 0.25), (10, 0.05, 0.15)):
            yield Case(*market, *limits)


def ours(case: Case) -> Callable[[], ipbc.Result]:
    size = len(case.mean)
    budget = ipbc.sets.Polyhedron(A_eq=np.ones(size), b_eq=1.0, lower=0.0, upper=case.cap)
    allowed = ipbc.sets.Sparse(case.k, budget, case.floor)
    problem = ipbc.problems.sum_of_ratios(sharpe, allowed, (case.mean, case.cov))
    return lambda: ipbc.multistart(problem, np.ones(size) / size, jax.random.key(0))


def with_scip(case: Case) -> tuple[float, bool]:
    """The ratio, and whether it is certified. With y = w / (mean'w), the least risk is sought."""
    from pyscipopt import Model, quicksum

    mean, size, model = case.mean / case.mean.max(), len(case.mean), Model()
    factor = np.linalg.cholesky(case.cov / case.cov.diagonal().max())
    model.hideOutput()
    model.setParams({"limits/time": TIME_LIMIT, "limits/gap": 1e-6})
    # The best portfolio beats equal weights in the k best means, which bounds sum(y).
    top = np.argsort(-mean)[: case.k]
    least_risk = np.linalg.solve(factor @ factor.T, np.ones(size)).sum() ** -0.5
    most = np.linalg.norm(factor[top].sum(axis=0)) / mean[top].sum() / least_risk
    y, held = ([model.addVar(vtype=kind) for _ in range(size)] for kind in "CB")
    exposures = [model.addVar(lb=None) for _ in range(size)]
    total, risk = model.addVar(ub=most), model.addVar()
    model.addCons(quicksum(y) == total)
    model.addCons(quicksum(m * v for m, v in zip(mean, y, strict=True)) == 1)
    model.addCons(quicksum(held) <= case.k)
    for i in range(size):
        model.addCons(y[i] <= case.cap * total)
        model.addCons(y[i] <= case.cap * most * held[i])
        model.addCons(y[i] >= case.floor * (total - most * (1 - held[i])))
        model.addCons(exposures[i] == quicksum(factor[j, i] * y[j] for j in range(i, size)))
    model.addCons(quicksum(each * each for each in exposures) <= risk)
    model.setObjective(risk)
    model.optimize()
    if not model.getNSols():
        return -np.inf, False
    w = np.array([model.getVal(each) for each in y])
    return case.mean @ w / np.sqrt(w @ case.cov @ w), model.getStatus() != "timelimit"


def run(quick: bool = False) -> Report:
    leads, times, firsts, theirs, certified = [], [], [], [], 0
    for case in cases(quick):
        (value, is_certified), seconds = timed(with_scip, case)
        result, first = timed(solve := ours(case))
        leads.append(float(result.value) / value if value > 0 else np.inf)
        times.append(median_time(solve, 1))
        firsts.append(first)
        theirs.append(seconds)
        certified += is_certified
    shares = np.minimum(leads, 1)
    work, reached = f"{len(shares)} cardinality-constrained portfolios", shares > 1 - 1e-5
    note = f"time in all; {certified} certified within {TIME_LIMIT} s each"
    return [
        Row(work, "multistart", sum(times), statistics.median(firsts), reached.sum(), "optima"),
        Row(work, "SCIP", sum(theirs), None, np.sum(np.array(leads) < 1 + 1e-5), "optima", note),
        Target(f"{work}: share at SCIP's value", reached.mean(), 0.95),
        Target(f"{work}: least share of that value", min(shares), 0.995),
        Target(f"{work}: speed over SCIP", sum(theirs) / sum(times), 100),
    ]
