"""What every benchmark shares: timing, reference data and the shape of a report."""

import dataclasses
import importlib
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

_REST = 0.15  # seconds; BLAS and OpenMP threads spin after a call, and would slow the next solver
_SHORTEST_WINDOW = 0.25  # seconds


@dataclasses.dataclass
class Row:
    """One solver on one piece of work. Times are in seconds."""

    work: str
    solver: str
    seconds: float | None = None
    first_call: float | None = None
    quality: float | None = None
    measure: str = "objective"
    note: str = ""


@dataclasses.dataclass
class Target:
    """A figure measured within one run, beside the goal for it."""

    claim: str
    measured: float
    goal: float
    at_most: bool = False

    @property
    def met(self) -> bool:
        return self.measured <= self.goal if self.at_most else self.measured >= self.goal


Report = list[Row | Target]


class Unavailable(Exception):
    """A benchmark cannot run here; the message says what it needs."""


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """One call's result and its time, waiting for the device."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args, **kwargs))
    return result, time.perf_counter() - start


def median_time(function: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of later calls; the first is left out, since it may compile.

    A quick function gets more than `repeats` calls, so that no one hiccup covers them all.
    """
    time.sleep(_REST)
    timed(function)
    times: list[float] = []
    while len(times) < repeats or sum(times) < _SHORTEST_WINDOW:
        times.append(timed(function)[1])
    return statistics.median(times)


def in_fresh_process(function: Callable[..., Any], *args: Any, x64: bool = True) -> Any:
    """Call with nothing compiled yet, so that first calls and peak memory are honest."""
    context, setting = multiprocessing.get_context("spawn"), ("jax_enable_x64", x64)
    with ProcessPoolExecutor(1, context, _configure, setting) as pool:
        return pool.submit(function, *args).result()


def _configure(name: str, value: Any) -> None:
    jax.config.update(name, value and jax.default_backend() != "tpu")


def run_suite(name: str, quick: bool) -> Report:
    """The report of one module of this package."""
    return importlib.import_module(f"benchmarks.{name}").run(quick)


def data_dir() -> Path:
    """The folder of reference data."""
    if "IPBC_DATA_DIR" not in os.environ:
        raise Unavailable("set IPBC_DATA_DIR to the folder of reference data")
    return Path(os.environ["IPBC_DATA_DIR"])
