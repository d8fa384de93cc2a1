"""The files of a checkpoint. docs/sweeps.md specifies the format, which must stay readable."""

import io
import json
import os
import re
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ipbc_jax._jax.arrays import wrap_key
from ipbc_jax._sweep.structure import decode

FORMAT_VERSION = 1
_FINISHED = re.compile(r"trials-\d+-\d+\.npz")
_UNFINISHED = re.compile(r"trials-[0-9a-f]{32}\.tmp")
# File systems, file browsers and syncing clients leave hidden files, and copies of ours.
_HARMLESS = re.compile(
    r"[.~@$].*|.*trials-[0-9a-f]{8}.*|Thumbs\.db|desktop\.ini|Icon\r|__MACOSX|lost\+found"
)

Header = dict[str, Any]


class Batch(NamedTuple):
    """The contents of one file: which sweep, which trials, and their flat outputs."""

    header: Header
    trials: np.ndarray
    rows: Sequence[np.ndarray]


def as_directory(path: str | os.PathLike[str]) -> Path:
    """The path with `~` expanded, unless a checkpoint already lies under that literal name."""
    return Path(path if os.path.exists(path) else os.path.expanduser(path))


def refusal(directory: Path, reason: str) -> ValueError:
    """The error for a checkpoint that belongs to another sweep."""
    return ValueError(
        f"The checkpoint '{directory}' {reason}. It was left untouched: pass another directory. "
        "ipbc.load_checkpoint reads the trials that it holds."
    )


def write_batch(directory: Path, batch: Batch) -> Path:
    """Save a batch, so that its file is either whole or absent."""
    header = json.dumps({"version": FORMAT_VERSION, **batch.header}).encode()
    members: dict[str, Any] = {"header": np.array(header), "trials": batch.trials.astype(np.int64)}
    for position, array in enumerate(batch.rows):
        # NumPy's format cannot name JAX's extra dtypes, such as bfloat16; the header does.
        is_native = array.dtype.isbuiltin != 2
        members[f"leaf_{position}"] = array if is_native else array.view(f"u{array.itemsize}")
    temporary = directory / f"trials-{uuid.uuid4().hex}.tmp"
    with temporary.open("wb") as file:
        np.savez(file, **members)
        file.flush()
        os.fsync(file.fileno())
    return temporary.replace(directory / f"trials-{batch.trials[0]:08d}-{batch.trials[-1]:08d}.npz")


def read_batches(directory: Path, damaged: list[Path]) -> Iterator[Batch]:
    """Yield each intact batch, and append the other files to `damaged`. Changes nothing."""
    for path in sorted(directory.iterdir()):
        if _FINISHED.fullmatch(path.name):
            batch = _read_batch(path)
            if batch is None:
                damaged.append(path)
            else:
                yield batch


def require_only_batches(directory: Path) -> None:
    """Refuse a path that holds anything but a checkpoint."""
    if not directory.is_dir():
        raise ValueError(f"The checkpoint '{directory}' is a file. Pass a directory.")
    names = os.listdir(directory)
    foreign = sorted(n for n in names if not (_FINISHED.fullmatch(n) or _HARMLESS.fullmatch(n)))
    if foreign:
        raise ValueError(
            f"The checkpoint '{directory}' holds files that no sweep wrote, such as "
            f"'{foreign[0]}'. It was left untouched: pass a new or empty directory."
        )


def remove_debris(directory: Path, damaged: list[Path]) -> None:
    """Delete damaged files, and those that a killed sweep had not finished writing."""
    unfinished = [path for path in directory.iterdir() if _UNFINISHED.fullmatch(path.name)]
    for path in damaged + unfinished:
        path.unlink(missing_ok=True)


def warn_of_damage(damaged: list[Path], consequence: str) -> None:
    """Name the files that could not be read."""
    if damaged:
        names = ", ".join(f"'{path}'" for path in damaged)
        message = f"Truncated or corrupted checkpoint files, whose trials {consequence}: {names}"
        warnings.warn(message, stacklevel=3)


def load_checkpoint(path: str | os.PathLike[str]) -> tuple[np.ndarray, Any]:
    """Read the finished trials of a checkpoint, without the function that made them.

    It opens what any earlier release wrote, under any version of JAX, and changes nothing.
    Damaged files are skipped with a warning.

    Args:
        path: The directory given to `sweep` as `checkpoint`.

    Returns:
        `(trials, outputs)`: the finished trials' indices in increasing order, and their outputs.
        Dicts, lists, tuples and results come back as they were, other containers as dicts.

    Raises:
        ValueError: If the directory holds no finished trials, or is no readable checkpoint.

    >>> import tempfile
    >>> from ipbc_jax._sweep import sweep
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     _ = sweep(lambda n: {"square": n * n}, [2, 3], checkpoint=directory)
    ...     trials, outputs = load_checkpoint(directory)
    >>> trials.tolist(), outputs["square"].tolist()
    ([0, 1], [4, 9])
    """
    directory = as_directory(path)
    damaged: list[Path] = []
    batches = list(read_batches(directory, damaged))
    warn_of_damage(damaged, "are left out")
    if not batches:
        raise ValueError(f"The checkpoint '{directory}' holds no finished trials.")
    header = batches[0].header
    if _mixes_sweeps([batch.header for batch in batches]):
        raise ValueError(f"The checkpoint '{directory}' mixes the files of different sweeps.")
    trials, first = np.unique(np.concatenate([b.trials for b in batches]), return_index=True)
    leaves = [
        wrap_key(np.concatenate([b.rows[position] for b in batches])[first], leaf["key_impl"])
        for position, leaf in enumerate(header["leaves"])
    ]
    return trials, decode(header["structure"], leaves)


def _mixes_sweeps(headers: list[Header]) -> bool:
    layouts = {json.dumps([h["inputs"], h["leaves"]]) for h in headers}
    environments = {json.dumps(h["environment"]) for h in headers}
    computations = {json.dumps([h["environment"], h["program"], h["data"]]) for h in headers}
    return len(layouts) > 1 or len(computations) > len(environments)


def _read_batch(path: Path) -> Batch | None:
    """None if the file is damaged. A failure to read the disk is an error, not damage."""
    content = io.BytesIO(path.read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            header = json.loads(_read_member(archive, "header").item())
            if header["version"] <= FORMAT_VERSION:
                rows = [
                    _as_dtype(_read_member(archive, f"leaf_{position}"), np.dtype(leaf["dtype"]))
                    for position, leaf in enumerate(header["leaves"])
                ]
                return Batch(header, _read_member(archive, "trials"), rows)
    except MemoryError:
        raise
    except Exception:  # zipfile has no one error for damage: it depends on the byte hit.
        return None
    raise ValueError(
        f"The checkpoint '{path.parent}' has format version {header['version']}, and this release "
        f"reads up to version {FORMAT_VERSION}. It was left untouched: upgrade ipbc_jax."
    )


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading the member whole is what makes zipfile test its checksum.
    return np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _as_dtype(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return array if array.dtype.name == dtype.name else array.view(dtype)
