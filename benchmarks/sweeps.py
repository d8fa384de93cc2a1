"""A sweep of 1000 small problems against a Python loop over the compiled solve."""

from collections.abc import Callable

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed
from benchmarks.power_control import INEFFICIENCY, USERS, simulated_cases


@jax.jit
def one_network(case: dict) -> ipbc.Result:
    problem = ipbc.problems.energy_efficiency(case["gains"], case["p_max"], 1.0, INEFFICIENCY)
    return ipbc.solve(problem, case["p_max"] * np.ones(USERS))


@jax.jit
def one_pencil(case: dict) -> ipbc.Result:
    return ipbc.sparse_eig(case["A"], case["B"], k=5)


def small_pencils(count: int) -> dict[str, np.ndarray]:
    samples = np.random.default_rng(0).normal(size=(2, count, 40, 20))
    return dict(zip("AB", samples.swapaxes(2, 3) @ samples, strict=True))


def compare(work: str, solve: Callable, cases: dict) -> Report:
    trials = [dict(zip(cases, row, strict=True)) for row in zip(*cases.values(), strict=True)]

    def swept() -> np.ndarray:
        return ipbc.sweep(solve, cases, progress=False).value

    def looped() -> np.ndarray:
        return np.array([result.value for result in list(map(solve, trials))])

    # With no Python between the trials, this shows how much a loop has to lose.
    mapped = jax.jit(lambda cases: jax.lax.map(solve, cases).value)
    rows = []
    for name, go in (("sweep", swept), ("Python loop", looped), ("lax.map", lambda: mapped(cases))):
        values, first = timed(go)
        rows.append(Row(work, name, median_time(go, 3), first, values.mean(), "mean objective"))
    return [*rows, Target(f"{work}: speed over a loop", rows[1].seconds / rows[0].seconds, 3)]


def run(quick: bool = False) -> Report:
    count = 100 if quick else 1000
    return [
        *compare(f"Sweep of {count} networks", one_network, simulated_cases(count)),
        *compare(f"Sweep of {count} pencils", one_pencil, small_pencils(count)),
    ]
