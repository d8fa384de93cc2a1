"""What every benchmark shares: timing, reference data and the shape of a report."""

import dataclasses
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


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
    """The median time of later calls; the first is left out, since it may compile."""
    timed(function)
    return statistics.median(timed(function)[1] for _ in range(repeats))


def data_dir() -> Path:
    """The folder of reference data."""
    if "IPBC_DATA_DIR" not in os.environ:
        raise Unavailable("set IPBC_DATA_DIR to the folder of reference data")
    return Path(os.environ["IPBC_DATA_DIR"])
