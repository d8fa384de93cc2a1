"""Pytrees whose leaves share a leading trial axis, held in host memory."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.inputs import is_concrete
from ipbc_jax._jax.labels import checked_labels


class Leaf(NamedTuple):
    """One trial's share of an array. PRNG keys are described by their data and `key_impl`."""

    path: str
    dtype: str
    shape: tuple[int, ...]
    key_impl: str | None


def as_inputs(tree: Any, name: str) -> tuple[Any, int]:
    """`as_trials` for what JAX will compute on. Integers that would be rounded are refused."""
    trials = as_trials(tree, name)
    given = jax.tree.leaves_with_path(tree, is_leaf=_stands_for_array)
    for (path, value), array in zip(given, jax.tree.leaves(trials[0]), strict=True):
        if not isinstance(value, np.ndarray | jax.Array) and array.dtype.kind in "fc":
            _require_exact_integers(value, array, name + jax.tree_util.keystr(path))
    return trials


def _require_exact_integers(table: Any, array: np.ndarray, name: str) -> None:
    """A data frame or a list becomes one array, in which integers beside floats are floats too."""
    held = in_jax_precision(array, name)
    is_large = np.abs(held) >= 2.0 ** (jnp.finfo(held.dtype).nmant + 1)
    if not is_large.any():
        return
    entries = np.asarray(table.astype(object) if hasattr(table, "astype") else table, object)
    for entry, rounded in zip(entries[is_large], held[is_large].tolist(), strict=True):
        if isinstance(entry, numbers.Integral) and int(entry) != rounded:
            raise ValueError(
                f"{name} holds integers beside floats, and {held.dtype} cannot hold {entry} "
                "exactly. Pass each column as an array of its own, as dict(frame) does, or make "
                "the integers floats if they may be rounded."
            )


def as_trials(tree: Any, name: str) -> tuple[Any, int]:
    """The tree with an array for each leaf, and the length that they share."""
    checked_labels(**{name: tree})
    paths_and_values, structure = jax.tree.flatten_with_path(tree, is_leaf=_stands_for_array)
    if not paths_and_values:
        raise ValueError(f"{name} holds no arrays. Pass arrays with one row a trial.")
    labels = [name + jax.tree_util.keystr(path) for path, _ in paths_and_values]
    arrays = [_as_rows(pair[1], at) for pair, at in zip(paths_and_values, labels, strict=True)]
    for label, array in zip(labels, arrays, strict=True):
        if len(array) != len(arrays[0]):
            raise ValueError(
                f"{label} has {len(array)} rows but {labels[0]} has {len(arrays[0])}. "
                "Every array needs one row a trial; ipbc.grid forms all combinations."
            )
    return jax.tree.unflatten(structure, arrays), len(arrays[0])


def in_jax_precision(array: np.ndarray, name: str) -> np.ndarray:
    """The array as JAX will hold it. Integers that would wrap around are refused."""
    narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
    if array.dtype.kind in "iu" and narrowed is not array and np.any(narrowed != array):
        raise ValueError(
            f"{name} holds integers too large for {narrowed.dtype}. Enable jax_enable_x64."
        )
    return narrowed


def _stands_for_array(node: Any) -> bool:
    # A tuple of lists is several arrays, as in `inputs=(seeds, penalties)`; a list of them is rows.
    if type(node) is tuple:
        return bool(node) and all(map(_is_number, node))
    return type(node) is list and _holds_only_numbers(node)


def _holds_only_numbers(node: Any) -> bool:
    return all(map(_holds_only_numbers, node)) if type(node) in (list, tuple) else _is_number(node)


def _is_number(node: Any) -> bool:
    return isinstance(node, numbers.Number | np.bool_)


def _as_rows(value: Any, name: str) -> Any:
    if not is_concrete(value):
        raise TypeError(f"{name} is traced. Under jit, vmap or grad, batch with jax.vmap instead.")
    if not isinstance(value, jax.Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Fill or remove them first.")
        cure = " Pass dict(frame) to keep each column's type." if hasattr(value, "columns") else ""
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} must be rectangular: its rows differ in shape.") from error
        if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
            raise TypeError(
                f"{name} must hold numbers or PRNG keys, got dtype {value.dtype}.{cure}"
            )
    if value.ndim == 0:
        raise ValueError(
            f"{name} has no leading axis of trials. Split a single key with jax.random.split, "
            "stack separate values, and let fn close over what all trials share."
        )
    return value
