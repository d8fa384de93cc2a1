"""Every combination of some parameters, as the inputs of a sweep."""

import operator
from typing import Any

import jax
import numpy as np

from ipbc_jax._sweep.trials import as_inputs


def grid(**axes: Any) -> dict[str, Any]:
    """The Cartesian product of the axes, with one row a trial and the last axis varying fastest.

    Args:
        **axes: Lists of numbers, arrays or PRNG keys. Each contributes its rows, so an array
            of shape `(n, d)` is `n` vectors.

    Returns:
        A dict with a row for each combination, ready for `sweep`.

    Raises:
        ValueError: If there is no axis, or one is not an array of rows.

    >>> trials = grid(size=[1, 2], penalty=[0.1, 0.2, 0.3])
    >>> trials["size"].tolist(), trials["penalty"].tolist()
    ([1, 1, 1, 2, 2, 2], [0.1, 0.2, 0.3, 0.1, 0.2, 0.3])
    """
    if not axes:
        raise ValueError("grid needs at least one axis, as in grid(penalty=[0.1, 1.0]).")
    values, lengths = zip(*(as_inputs(axis, name) for name, axis in axes.items()), strict=True)
    return {
        name: jax.tree.map(operator.itemgetter(rows.ravel()), axis)
        for name, axis, rows in zip(axes, values, np.indices(lengths), strict=True)
    }
