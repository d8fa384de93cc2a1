"""A pytree's structure as JSON, so that outputs can be rebuilt without the code that made them."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from ipbc_jax._result import History, Result, Runs
from ipbc_jax._status import Status

# These names are stored in checkpoints. Fields added to these classes need defaults.
_RECORDS: dict[str, Any] = {"Result": Result, "Runs": Runs, "History": History, "Status": Status}
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
_KINDS = {kind: name for name, kind in (_RECORDS | _SEQUENCES).items()}


def entry_name(entry: Any) -> str | int:
    """The dict key, attribute or index that one step of a key path stands for."""
    name = next((getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)), entry)
    return name if type(name) in (str, int) else str(name)


def encode(structure: Any) -> Any:
    """Leaves become their positions. Containers other than the known ones become dicts."""
    return _encode(structure.unflatten([object()] * structure.num_leaves), itertools.count())


def decode(encoded: Any, leaves: Sequence[Any]) -> Any:
    """Rebuild an encoded tree around these leaves."""
    if not isinstance(encoded, dict):
        return None if encoded is None else leaves[encoded]
    kind = encoded["type"]
    children = {name: decode(child, leaves) for name, child in encoded["children"]}
    if kind in _RECORDS:
        return _RECORDS[kind](**children)
    return _SEQUENCES[kind](children.values()) if kind in _SEQUENCES else children


def _encode(node: Any, positions: Iterator[int]) -> Any:
    if node is None:
        return None
    if type(node) is object:
        return next(positions)
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {
        "type": _KINDS.get(type(node), "dict"),
        "children": [[entry_name(path[0]), _encode(child, positions)] for path, child in children],
    }
