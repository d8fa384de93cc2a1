"""The default search on gene data, as a share of what a very long search finds."""

import functools

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks import genes
from benchmarks.harness import Report, Row, Target, median_time

LONG_EFFORT = 25


def run(quick: bool = False) -> Report:
    report: Report = []
    every_share = []
    for name in genes.NAMES:
        for kind, pencil in genes.pencils(name).items():
            solve = functools.partial(ipbc.sparse_eig, *jax.device_put(pencil))
            shares = []
            for k in (20, 50) if quick else (20, 35, 50, 75, 100):
                found = solve(k=k)
                long = solve(k=k, x0=found.x, key=jax.random.key(k), effort=LONG_EFFORT)
                shares.append(float(found.value / long.value))
            seconds = median_time(functools.partial(solve, k=50))
            note = f"least {min(shares):.4f}; {float(solve(k=50).value):.4f} at k = 50"
            work, measure = f"{kind} of {name}", "mean share"
            report.append(Row(work, "sparse_eig", seconds, None, np.mean(shares), measure, note))
            every_share += shares
    return [
        *report,
        Target("Gene data: mean share of a long search", np.mean(every_share), 0.993),
        Target("Gene data: least share of a long search", min(every_share), 0.98),
    ]
