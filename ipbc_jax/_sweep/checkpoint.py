"""Resume a sweep from a directory, and save to it. Only the first process touches the files."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ipbc_jax._jax import hosts
from ipbc_jax._sweep import storage
from ipbc_jax._sweep.devices import Runner
from ipbc_jax._sweep.identity import check_header, describe_sweep, first_disagreement
from ipbc_jax._sweep.program import Program

_TRIALS_TO_RECOMPUTE = 8


def resume(
    directory: Path,
    program: Program,
    rows: Sequence[np.ndarray],
    run: Runner,
    outputs: list[np.ndarray],
) -> tuple[np.ndarray, Callable[[np.ndarray, Sequence[np.ndarray]], None]]:
    """Fill `outputs` with the stored trials.

    Returns a mask of those trials, and a function that saves a finished batch.
    """
    header = describe_sweep(program, rows)
    done = np.zeros(len(rows[0]), bool)
    damaged: list[Path] = []

    def read() -> list[int]:
        """Returns the trials that must be recomputed to show that the files are this sweep's."""
        if not directory.exists():
            return []
        storage.require_only_batches(directory)
        unproven = np.zeros_like(done)
        for batch in storage.read_batches(directory, damaged):
            is_same = check_header(batch.header, header, directory)
            unproven[batch.trials] = not is_same or program.fingerprint.is_partial
            done[batch.trials] = True
            for output, stored in zip(outputs, batch.rows, strict=True):
                output[batch.trials] = stored
        return _spread(np.flatnonzero(unproven))

    def prepare() -> None:
        directory.mkdir(parents=True, exist_ok=True)
        storage.warn_of_damage(damaged, "will be recomputed")
        storage.remove_debris(directory, damaged)

    def save(trials: np.ndarray, results: Sequence[np.ndarray]) -> None:
        batch = storage.Batch(header, trials, results)
        hosts.on_first(lambda: storage.write_batch(directory, batch))

    samples = np.array(hosts.on_first(read), int)
    done = hosts.from_first(done)
    if done.any():
        outputs[:] = map(hosts.from_first, outputs)
    for start in range(0, len(samples), run.batch_size):
        trials = samples[start : start + run.batch_size]
        path = first_disagreement(program, [output[trials] for output in outputs], run(trials))
        if path is not None:
            reason = f"holds another computation: recomputing stored trials gave another {path}"
            raise storage.refusal(directory, reason)
    hosts.on_first(prepare)
    return done, save


def _spread(trials: np.ndarray) -> list[int]:
    """A few of these trials, from the first to the last."""
    count = min(len(trials), _TRIALS_TO_RECOMPUTE)
    return trials[np.linspace(0, len(trials) - 1, count).round().astype(int)].tolist()
