"""Resume a sweep from a directory, and save to it. Only the first process touches the files."""

from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from ipbc_jax._jax import hosts
from ipbc_jax._sweep import storage
from ipbc_jax._sweep.devices import Runner
from ipbc_jax._sweep.identity import check_header, describe_sweep, first_disagreement
from ipbc_jax._sweep.program import Program

_TRIALS_TO_RECOMPUTE = 8
_SAVE_SECONDS = 15.0
_MOST_FILES = 256  # Google Drive is slow to list a large folder, and may fail to


class Writer:
    """Saves finished trials. It rewrites the newest file until that holds its share of them."""

    def __init__(self, directory: Path, header: storage.Header, outputs: list[np.ndarray]) -> None:
        self._directory, self._header, self._outputs = directory, header, outputs
        self._batches: list[np.ndarray] = []  # that belong in the newest file
        self._count = self._saved_count = 0  # of their trials
        self._path: Path | None = None
        self._saved_at = -np.inf

    def add(self, trials: np.ndarray) -> None:
        """Note that the outputs of these trials are in place."""
        hosts.on_first(lambda: self._add(trials))

    def __enter__(self) -> None:
        pass

    def __exit__(self, failure: Any, *_: Any) -> None:
        if failure is None:
            hosts.on_first(self._save)
        else:  # The other processes may not have failed, and cannot be waited for.
            self._save()

    def _add(self, trials: np.ndarray) -> None:
        self._batches.append(trials)
        self._count += len(trials)
        is_full = self._count * _MOST_FILES >= self._header["num_trials"]
        if is_full or monotonic() - self._saved_at >= _SAVE_SECONDS:
            self._save()
        if is_full:
            self._batches, self._count, self._saved_count, self._path = [], 0, 0, None

    def _save(self) -> None:
        if self._count == self._saved_count:
            return
        trials = np.sort(np.concatenate(self._batches))
        batch = storage.Batch(self._header, trials, [output[trials] for output in self._outputs])
        outdated, self._path = self._path, storage.write_batch(self._directory, batch)
        if outdated is not None and outdated != self._path:
            outdated.unlink(missing_ok=True)
        self._saved_count, self._saved_at = self._count, monotonic()


def resume(
    directory: Path,
    program: Program,
    rows: Sequence[np.ndarray],
    run: Runner,
    outputs: list[np.ndarray],
) -> tuple[np.ndarray, Writer]:
    """Fill `outputs` with the stored trials.

    Returns a mask of those trials, and what saves the others.
    """
    header = describe_sweep(program, rows)
    done = np.zeros(len(rows[0]), bool)
    damaged: list[Path] = []
    headers = [header]

    def read() -> list[int]:
        """Returns the trials that must be recomputed to show that the files are this sweep's."""
        if not directory.exists():
            return []
        storage.require_only_batches(directory)
        unproven = np.zeros_like(done)
        for batch in storage.read_batches(directory, damaged):
            is_same = check_header(batch.header, header, directory)
            unproven[batch.trials] = not is_same or program.fingerprint.is_partial
            # Data that differ by rounding keep their first hash, or the files would seem mixed.
            if batch.header["environment"] == header["environment"]:
                headers[0] = batch.header
            done[batch.trials] = True
            for output, stored in zip(outputs, batch.rows, strict=True):
                output[batch.trials] = stored
        return _spread(np.flatnonzero(unproven))

    def prepare() -> None:
        directory.mkdir(parents=True, exist_ok=True)
        storage.warn_of_damage(damaged, "will be recomputed")
        storage.remove_debris(directory, damaged)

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
    return done, Writer(directory, headers[0], outputs)


def _spread(trials: np.ndarray) -> list[int]:
    """A few of these trials, from the first to the last."""
    count = min(len(trials), _TRIALS_TO_RECOMPUTE)
    return trials[np.linspace(0, len(trials) - 1, count).round().astype(int)].tolist()
