"""Refuse pandas inputs whose labels disagree in order, since arrays are matched by position."""

import functools
import inspect
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Labels = dict[str, Any]  # pandas indexes by their names, such as "args[1].columns"
Arguments = ParamSpec("Arguments")
Built = TypeVar("Built")


def checked_labels(**inputs: Any) -> Labels:
    """The labels of the pandas objects in these pytrees, and of those that they were built from."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return {}
    found: Labels = {}
    for name, tree in inputs.items():
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=_has_labels):
            if isinstance(node, pandas.Series | pandas.DataFrame):
                own = dict(zip(("index", "columns"), node.axes, strict=False))
            else:
                own = vars(node)["_labels"] if _has_labels(node) else {}
            for axis, labels in own.items():
                _add(found, f"{name}{jax.tree_util.keystr(path)}.{axis}", labels)
    return found


def check_order(value: Any, name: str, expected: Any, expected_name: str) -> None:
    """For a pandas object whose entries stand for those of a plain sequence."""
    for own_name, labels in checked_labels(**{name: value}).items():
        _add({expected_name: sys.modules["pandas"].Index(expected)}, own_name, labels)


def keep_labels(node: Any, labels: Labels) -> None:
    """Note them beside a node's fields, so that they are no part of its pytree."""
    vars(node).pop("_labels", None)
    if labels:
        vars(node)["_labels"] = labels


def keeping_labels(build: Callable[Arguments, Built]) -> Callable[Arguments, Built]:
    """For a function that makes arrays of its arguments before a constructor sees them."""
    names = list(inspect.signature(build).parameters)

    @functools.wraps(build)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Built:
        labels = checked_labels(**dict(zip(names, args, strict=False)) | kwargs)
        keep_labels(built := build(*args, **kwargs), labels)
        return built

    return checked


def _has_labels(node: Any) -> bool:
    is_ours = type(node).__module__.startswith("ipbc_jax.")
    return is_ours and "_labels" in getattr(node, "__dict__", ())


def _add(found: Labels, name: str, labels: Any) -> None:
    for other, known in found.items():
        if known.equals(labels):
            return
        if len(known) == len(labels) and _is_reordered([*known.dropna()], [*labels.dropna()]):
            raise ValueError(
                f"{other} and {name} hold the same labels in a different order. Entries are "
                "matched by position, so put them in one order with .reindex or .loc, or pass "
                ".to_numpy() if the positions are right."
            )
    found[name] = labels


def _is_reordered(these: list[Any], those: list[Any]) -> bool:
    return these != those and Counter(these) == Counter(those)
