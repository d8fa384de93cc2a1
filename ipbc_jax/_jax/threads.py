"""Give each CPU core a batch of its own, since XLA cannot spread a loop of small operations."""

import functools
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from ipbc_jax._jax import fast_paths

Task = TypeVar("Task")
Output = TypeVar("Output")

_HARMLESS_CALL = re.compile(r'custom_call_target="TopK"|"lapack_.*num_batch_dims="0"')


def cores_a_device() -> int:
    """The cores behind each local device. Several hosts must run their batches in one order."""
    if jax.process_count() > 1 or not fast_paths.ENABLED["threaded sweeps"]:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((cores or 1) // jax.local_device_count(), 1)


@functools.lru_cache(16)
def may_overlap(executable: Any) -> bool:
    """Whether several calls of a compiled program can safely be in progress at once.

    A batched LAPACK call blocks one of XLA's threads while it waits for the others, so enough
    of them deadlock. A callback or a foreign function may not expect company either.
    """
    text = executable.as_text()
    calls = (line for line in (text or "").splitlines() if "custom_call_target" in line)
    return bool(text) and all(map(_HARMLESS_CALL.search, calls))


def as_finished(
    prepare: Callable[[Task], Callable[[], Output]], tasks: Iterable[Task], threads: int
) -> Iterator[tuple[Task, Output]]:
    """Each task with the output of its job. Jobs are prepared here, where JAX's settings hold."""
    waiting = iter(tasks)
    running: dict[Future[Output], Task] = {}
    with ThreadPoolExecutor(threads) as pool:
        while True:
            # One job more than the threads spares them the wait for this loop.
            for task in itertools.islice(waiting, threads + 1 - len(running)):
                running[pool.submit(prepare(task))] = task
            if not running:
                return
            for job in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(job), job.result()
