"""Compiled solves beside those of an earlier release: none may be much slower, or end lower.

Run `python -m benchmarks.releases FOLDER`, where FOLDER holds that release's `ipbc_jax`. In
`make bench`, name the folder by IPBC_RELEASE_DIR.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks import beamforming, fairness, holdings, markets, portfolios, power_control, rayleigh
from benchmarks.harness import Report, Row, Target, Unavailable, median_time, timed
from benchmarks.presentation import as_markdown

SLOWDOWN, LOSS = 1.2, 1e-6
Workload = tuple[Callable[..., ipbc.Result], tuple]


def _power_control() -> Workload:
    return jax.vmap(power_control.solve), (power_control.simulated_cases(100),)


def _least_rates() -> Workload:
    cases = power_control.simulated_cases(100)
    full_power = cases["p_max"][:, None] * np.ones(power_control.USERS)
    cases["floor"] = jax.vmap(fairness.rates)(full_power, cases["gains"]) / 2
    return jax.vmap(functools.partial(fairness.efficiency, as_function=False)), (cases,)


def _worst_link(links: int = 100) -> Workload:
    return ipbc.solve, (fairness.scattered_links(links)[0], np.full(links, fairness.POWER))


def _sharpe_with_caps(size: int = 200) -> Workload:
    R, sectors = markets.returns(size, 3 * size + 500), markets.sectors(portfolios.SECTORS, size)
    allowed = ipbc.sets.Polyhedron(sectors, portfolios.SECTOR_CAP, np.ones(size), 1.0, lower=0.0)
    problem = ipbc.problems.sum_of_ratios(portfolios.sharpe, allowed, (R.mean(axis=0), np.cov(R.T)))
    return ipbc.solve, (problem, np.ones(size) / size)


def _cvar(size: int = 100) -> Workload:
    R = markets.returns(size, portfolios.SCENARIOS)
    problem = ipbc.problems.sum_of_ratios(portfolios.over_cvar, ipbc.sets.Simplex(), R)
    return ipbc.solve, (problem, np.ones(size) / size)


def _sum_rate() -> Workload:
    solve = functools.partial(beamforming.best_beams, power=1000)
    return jax.vmap(solve), (beamforming.rayleigh(0, 64, 12, 12),)


def _few_holdings() -> Workload:
    def solve(mean, cov):
        return holdings.ours(holdings.Case(mean, cov, 5, 0.1, 0.25))()

    R = markets.returns(50, 1000)
    return solve, (R.mean(axis=0), np.cov(R.T))


def _simulation(k: int) -> Workload:
    return functools.partial(ipbc.sparse_eig, k=k), ipbc.datasets.sfda(jax.random.key(0)).matrices()


def _wide_gram() -> Workload:
    X = np.random.default_rng(0).normal(size=(500, 10_000))
    return lambda X: ipbc.sparse_eig(ipbc.operators.Gram(X), k=10), (X,)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "power_control": _power_control,
    "least_rates": _least_rates,
    "worst_link": _worst_link,
    "sharpe_with_caps": _sharpe_with_caps,
    "cvar": _cvar,
    "sum_rate": _sum_rate,
    "few_holdings": _few_holdings,
    "quadratic_plus_quotient": lambda: (rayleigh.solved, rayleigh.instance(0)),
    "simulation": functools.partial(_simulation, 50),
    "simulation_with_10": functools.partial(_simulation, 10),
    "wide_gram": _wide_gram,
}


def serve(name: str) -> None:
    """Compile one workload and print its value; then print a time for each line of input."""
    function, inputs = WORKLOADS[name]()
    call = functools.partial(jax.jit(function), *jax.device_put(inputs))
    result, first = timed(call)
    print(json.dumps([first, float(jnp.mean(result.value))]), flush=True)
    for _ in sys.stdin:
        print(median_time(call, 1), flush=True)


def _started(name: str, release: Path, folder: Path) -> subprocess.Popen:
    """A process that runs these benchmarks on that release's package."""
    folder.mkdir()
    (folder / "ipbc_jax").symlink_to(release.resolve() / "ipbc_jax")
    (folder / "benchmarks").symlink_to(Path(__file__).resolve().parent)
    command = [sys.executable, "-c", f"from benchmarks.releases import serve; serve({name!r})"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=folder, env=os.environ | {"JAX_ENABLE_X64": "1"}, **pipes)


def _answer(process: subprocess.Popen, is_asked: bool = True) -> list | float:
    if is_asked:
        print(file=process.stdin, flush=True)
    if line := process.stdout.readline():
        return json.loads(line)
    raise RuntimeError("A workload failed; its traceback is above.")


def compared(name: str, release: Path, rounds: int = 3) -> Report:
    """Each compiles alone, and then they take turns, so that a busy spell slows them alike."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        processes, outcomes = [], []
        for label, source in (("ours", Path(__file__).parents[1]), ("theirs", release)):
            processes.append(stack.enter_context(_started(name, source, Path(folder, label))))
            outcomes.append(_answer(processes[-1], is_asked=False))
        seconds = np.median([[*map(_answer, processes)] for _ in range(rounds)], axis=0)
    firsts, values = zip(*outcomes, strict=True)
    work = f"Beside {release.resolve().name}: {name}"
    return [
        Row(work, "this source", seconds[0], firsts[0], values[0]),
        Row(work, "the release", seconds[1], firsts[1], values[1]),
        Target(f"{work}: time over the release's", seconds[0] / seconds[1], SLOWDOWN, True),
        Target(f"{work}: share of the value lost", 1 - values[0] / values[1], LOSS, True),
    ]


def side_by_side(release: Path, names: Sequence[str]) -> Report:
    if not (release / "ipbc_jax").is_dir():
        raise Unavailable(f"{release} holds no folder ipbc_jax")
    return [entry for name in names for entry in compared(name, release)]


def run(quick: bool = False) -> Report:
    if "IPBC_RELEASE_DIR" not in os.environ:
        raise Unavailable("set IPBC_RELEASE_DIR to the source of an earlier release")
    names = ["quadratic_plus_quotient"] if quick else list(WORKLOADS)
    return side_by_side(Path(os.environ["IPBC_RELEASE_DIR"]), names)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.releases", description=__doc__)
    parser.add_argument("release", type=Path)
    parser.add_argument("names", nargs="*", default=WORKLOADS, help=", ".join(WORKLOADS))
    options = parser.parse_args()
    print(as_markdown(side_by_side(options.release, options.names)))
