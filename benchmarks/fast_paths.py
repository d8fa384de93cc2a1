"""What each fast path in `ipbc_jax/_jax/fast_paths.py` gains, on the work that it is there for."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks import power_control, sweeps
from benchmarks.baselines import papers_start
from benchmarks.harness import Report, Row, Target, in_fresh_process, median_time, timed
from ipbc_jax._jax import fast_paths


def _networks() -> Callable[[], Any]:
    solve = jax.jit(functools.partial(jax.lax.map, sweeps.one_network))
    return functools.partial(solve, jax.device_put(power_control.simulated_cases(1000)))


def _swept_networks() -> Callable[[], Any]:
    cases, solve = power_control.simulated_cases(1000), jax.jit(power_control.solve)
    return lambda: ipbc.sweep(solve, cases, progress=False)


def _simulation(**options: Any) -> Callable[[], Any]:
    A, B = ipbc.datasets.sfda(jax.random.key(0)).matrices()
    return functools.partial(ipbc.sparse_eig, *jax.block_until_ready((A, B)), k=50, **options)


def _printed() -> Callable[[], Any]:
    return _simulation(x0=papers_start(2000), method=ipbc.IPBC())


def _adaptive() -> Callable[[], Any]:
    return _simulation(x0=papers_start(2000), method=ipbc.AdaptiveIPBC(), tol=0.0, max_steps=500)


WORK = {
    "one kernel": _networks,
    "float32 ranking": _adaptive,
    "quick compile": _simulation,
    "threaded sweeps": _swept_networks,
    "fixed support": _printed,
}


def seconds(name: str, is_on: bool) -> float:
    fast_paths.ENABLED[name] = is_on
    work = WORK[name]()
    first = timed(work)[1]
    return first if name == "quick compile" else median_time(work)


def run(quick: bool = False) -> Report:
    report: Report = []
    for name in fast_paths.ENABLED:
        turns = [
            [in_fresh_process(seconds, name, is_on) for is_on in (True, False)]
            for _ in range(1 if quick else 3)
        ]
        on, off = np.median(turns, axis=0)
        report += [Row(f"Fast path: {name}", "on", on), Row(f"Fast path: {name}", "off", off)]
        report.append(Target(f"Fast path: {name}, gain", off / on, 1.5))
    return report
