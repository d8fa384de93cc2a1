"""The outputs of a sweep as columns, with one row per trial."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ipbc_jax._jax.arrays import to_host
from ipbc_jax._status import Status
from ipbc_jax._sweep.structure import entry_name
from ipbc_jax._sweep.trials import as_trials

_MOST_COLUMNS_PER_LEAF = 16


def to_table(outputs: Any, inputs: Any = None) -> dict[str, np.ndarray]:
    """Columns of equal length with a row a trial, which `pandas.DataFrame` accepts.

    A column is named by its leaf's path, as in `"fit.value"`. A status appears by name, beside
    a `converged` column. An array of up to 16 numbers a trial gets a column for each, as in
    `"x[0]"`; a larger one gets one column of arrays.

    Args:
        outputs: What `sweep` or `jax.vmap` returned.
        inputs: The inputs of those trials, to come first. A name that an output also has is
            prefixed with `"input."`.

    Returns:
        A dict of NumPy columns, which `pandas.DataFrame` takes as it is.

    Raises:
        ValueError: If the arrays differ in their number of rows.

    >>> table = to_table({"x": np.eye(2), "status": Status(np.array([0, 2]))}, {"seed": [7, 8]})
    >>> list(table)
    ['seed', 'status', 'converged', 'x[0]', 'x[1]']
    >>> table["status"].tolist()
    ['CONVERGED', 'MAX_STEPS']
    """
    outputs, num_trials = as_trials(outputs, "outputs")
    columns = list(_columns(outputs, "output"))
    if inputs is not None:
        inputs, num_inputs = as_trials(inputs, "inputs")
        if num_inputs != num_trials:
            raise ValueError(f"inputs has {num_inputs} trials but outputs has {num_trials}.")
        taken = {name for name, _ in columns}
        columns[:0] = [
            (f"input.{name}" if name in taken else name, column)
            for name, column in _columns(inputs, "input")
        ]
    table: dict[str, np.ndarray] = {}
    for name, column in columns:
        # Outputs may hold both a status and the `converged` that follows from it.
        if name in table and not np.array_equal(table[name], column):
            raise ValueError(f"Two different columns would be named '{name}'. Rename one.")
        table[name] = column
    return table


def column_name(path: Any, root: str) -> str:
    """A key path with dots. A bare array, or a position in a tuple, is named after `root`."""
    names = [entry_name(entry) for entry in path]
    return ".".join(map(str, names if names and isinstance(names[0], str) else [root, *names]))


def is_status(node: Any) -> bool:
    """For `is_leaf`: a status is read whole, not as its integer code."""
    return isinstance(node, Status)


def _columns(tree: Any, root: str) -> Iterator[tuple[str, np.ndarray]]:
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_status):
        name = column_name(path, "status" if is_status(leaf) and not path else root)
        if is_status(leaf):
            is_plain = name.rpartition(".")[2] == "status"
            prefix = name.removesuffix("status") if is_plain else f"{name}."
            yield from _split(name, leaf.name)
            yield from _split(f"{prefix}converged", np.asarray(leaf == Status.CONVERGED))
        else:
            yield from _split(name, to_host(leaf))


def _split(name: str, array: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    if array.ndim == 1:
        yield name, array
    elif math.prod(array.shape[1:]) > _MOST_COLUMNS_PER_LEAF:
        yield name, np.fromiter(array, dtype=object, count=len(array))
    else:
        for index in np.ndindex(array.shape[1:]):
            yield f"{name}[{','.join(map(str, index))}]", array[:, *index]
