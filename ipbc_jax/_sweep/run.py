"""Map a function over many trials, a batch at a time."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ipbc_jax._jax import fast_paths, hosts, memory, threads
from ipbc_jax._jax.fingerprint import digest_of
from ipbc_jax._jax.inputs import as_count
from ipbc_jax._jax.progress import watched_bar
from ipbc_jax._jax.versions import open_jaxpr
from ipbc_jax._sweep.batch_size import Batching, for_a_cpu, for_an_accelerator
from ipbc_jax._sweep.checkpoint import resume
from ipbc_jax._sweep.devices import Runner
from ipbc_jax._sweep.identity import inputs_digest
from ipbc_jax._sweep.pacing import FIRST_WIDTH, in_paced_batches
from ipbc_jax._sweep.program import Program, trace
from ipbc_jax._sweep.storage import as_directory
from ipbc_jax._sweep.trials import as_inputs


def sweep(
    fn: Callable[[Any], Any],
    inputs: Any,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    progress: bool | None = None,
) -> Any:
    """Compute `jax.vmap(fn)(inputs)` in batches, on every device, into host memory.

    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
        fn: A JAX function of one trial. It may close over data that all trials share.
        inputs: A pytree of arrays, PRNG keys or lists of numbers, with one row a trial.
        batch_size: Trials run at once, rounded up to a multiple of the number of devices.
            By default it follows the memory that a trial needs and the kind of device.
        checkpoint: A directory in which to save finished trials, by default at least once a
            minute. A rerun computes only what is missing; a checkpoint of other inputs or
            another computation is refused.
        progress: Whether to show a progress bar. By default, in terminals and notebooks.

    Returns:
        The pytree that `fn` returns, as NumPy arrays (keys stay keys) with one row a trial.

    Raises:
        TypeError: For an argument of the wrong kind, or traced inputs.
        ValueError: For inputs of unequal length, or a checkpoint of another computation.

    >>> sweep(lambda trial: trial["a"] * trial["b"], {"a": [1, 2, 3], "b": [4, 5, 6]}).tolist()
    [4, 10, 18]
    """
    _check_options(fn, checkpoint, progress)
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size")
    with _without_mesh():
        inputs, num_trials = as_inputs(inputs, "inputs")
        program, rows = trace(fn, inputs)
        if jax.process_count() > 1:
            _require_same_call(program, rows, (batch_size, checkpoint is None))
        outputs = [np.zeros((num_trials, *leaf.shape), leaf.dtype) for leaf in program.outputs]
        if num_trials == 0:
            return program.assemble(outputs)
        is_paced = checkpoint is not None and batch_size is None
        with_width = functools.partial(_runner, program, rows, batch_size)
        run = with_width(FIRST_WIDTH if is_paced else sys.maxsize)
        done, writer = np.zeros(num_trials, bool), None
        if checkpoint is not None:
            done, writer = resume(as_directory(checkpoint), program, rows, run, outputs)
        missing = np.flatnonzero(~done)
        batches = (
            in_paced_batches(run, missing, with_width) if is_paced else run.in_batches(missing)
        )
        counts = {"initial": num_trials - len(missing), "total": num_trials}
        with (
            watched_bar(progress, desc="sweep", unit="trial", **counts) as bar,
            writer or contextlib.nullcontext(),
        ):
            for trials, results in batches:
                _store(outputs, trials, results)
                if writer is not None:
                    writer.add(trials)
                if bar is not None:
                    bar.update(len(trials))
        return program.assemble(outputs)


def _store(outputs: list[np.ndarray], trials: np.ndarray, results: list[np.ndarray]) -> None:
    for output, result in zip(outputs, results, strict=True):
        output[trials] = result


def _runner(
    program: Program, rows: Sequence[np.ndarray], batch_size: int | None, most_width: int
) -> Runner:
    with_plan = functools.partial(Runner, program, rows)
    share = math.ceil(min(batch_size or math.inf, len(rows[0])) / jax.device_count())
    if batch_size is not None:
        return with_plan(Batching(share, share))
    if fast_paths.is_cpu():
        facts = share, memory.bytes_needed(open_jaxpr(program.closed)), threads.cores_a_device()
        return with_plan(Batching(*hosts.on_first(lambda: for_a_cpu(*facts, most_width))))
    capacity = hosts.on_first(memory.capacity)
    return with_plan(
        for_an_accelerator(share, capacity, lambda p: with_plan(p).bytes(), most_width)
    )


def _check_options(fn: Any, checkpoint: Any, progress: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of one trial, got {type(fn).__name__}.")
    if not isinstance(checkpoint, str | os.PathLike | None) or checkpoint == "":
        raise TypeError(f"checkpoint must be the path of a directory, got {checkpoint!r}.")
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, got {progress!r}.")


def _without_mesh() -> Any:
    """Set aside the caller's mesh, which would clash with the one that spreads the trials."""
    try:
        return jax.set_mesh(jax.sharding.Mesh(np.empty((), object), ()))  # JAX 0.7 refuses None
    except ValueError:  # JAX allows this only outside its transformations.
        raise TypeError(
            "sweep runs its batches from Python, so it cannot be called under jit, vmap or grad. "
            "Use jax.vmap(fn)(inputs) there, or move the transformation inside fn."
        ) from None


def _require_same_call(program: Program, rows: Sequence[np.ndarray], options: Any) -> None:
    hosts.require_agreement(
        {
            "inputs": inputs_digest(program, rows),
            "fn": digest_of(program.digest, program.fingerprint.constants),
            "batch_size or checkpoint": digest_of(options),
        }
    )
