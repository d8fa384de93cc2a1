"""Short descriptions of arrays and what holds them, for `repr`. Tracers work too."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

_MOST_SHOWN = 6  # entries of an array
_MOST_ITEMS = 3  # of a container
_LONGEST_FIELD = 240
_WIDTH = 96
_MOST_PLACES = 12  # of non-zeros
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def described(name: str, fields: dict[str, Any]) -> str:
    """`name(field=...)`, without the fields that are None."""
    return laid_out(name, [f"{key}={brief(v)}" for key, v in fields.items() if v is not None])


def laid_out(name: str, fields: Sequence[str]) -> str:
    """On one line if that fits, and otherwise on a line for each field."""
    line = f"{name}({', '.join(fields)})"
    if len(line) <= _WIDTH:
        return line
    return "".join([f"{name}(\n", *(f"    {_shortened(text)},\n" for text in fields), ")"])


def _shortened(text: str) -> str:
    """Cut between two items, with the brackets closed."""
    if len(text) <= _LONGEST_FIELD:
        return text
    kept, closers = text[:_LONGEST_FIELD].rpartition(", ")[0], ""
    for mark in kept:
        closers = closers[1:] if mark in ")]}" else _CLOSERS.get(mark, "") + closers
    return f"{kept or text[:_LONGEST_FIELD]}, ...{closers}"


def brief(value: Any) -> str:
    """One line that holds no large array."""
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return _array(value)
    if hasattr(value, "_counts"):  # a status, whose own repr adds its message
        return value._counts()
    if isinstance(value, Mapping):
        return "{" + _items([f"{key!r}: {brief(item)}" for key, item in value.items()]) + "}"
    if isinstance(value, list | tuple):
        items = _items([*map(brief, value)])
        return f"[{items}]" if isinstance(value, list) or len(value) == 1 else f"({items})"
    if callable(value):
        function = getattr(value, "func", value)
        return getattr(function, "__name__", type(function).__name__).lstrip("_")
    if type(value).__module__.startswith("ipbc_jax") or jax.tree_util.all_leaves([value]):
        return " ".join(repr(value).replace("(\n    ", "(").replace(",\n)", ")").split())
    leaves = _items([*map(brief, jax.tree.leaves(value))])
    return "None" if value is None else f"{type(value).__name__}({leaves})"


def _items(texts: list[str]) -> str:
    more = [f"and {len(texts) - _MOST_ITEMS} more"] if len(texts) > _MOST_ITEMS + 1 else []
    return ", ".join([*texts[:_MOST_ITEMS], *more] if more else texts)


def _array(array: Any) -> str:
    kind = f"{getattr(array, 'dtype', 'float')}[{','.join(map(str, np.shape(array)))}]"
    if isinstance(array, jax.core.Tracer):
        return f"traced {kind}"
    if isinstance(array, jax.Array) and (
        array.is_deleted() or not array.is_fully_addressable or not _is_numeric(array)
    ):
        return kind
    values = np.asarray(array)
    if values.size <= _MOST_SHOWN and values.ndim <= 1:
        texts = [
            str(v) if isinstance(v, int | str) else f"{v:.6g}" for v in values.ravel().tolist()
        ]
        return f"[{', '.join(texts)}]" if values.ndim else texts[0]
    return f"{kind} with {_contents(values)}" if 0 < values.size <= 2**22 else kind


def _is_numeric(array: jax.Array) -> bool:
    return not jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _contents(values: np.ndarray) -> str:
    is_complex = np.iscomplexobj(values)
    sizes = np.abs(values) if is_complex else values.astype(float)
    is_held = (sizes != 0) & ~np.isnan(sizes)
    held, facts = sizes[is_held], []
    if np.any(sizes == 0):
        is_listed = sizes.ndim == 1 and 0 < held.size <= _MOST_PLACES
        places = f" at {np.flatnonzero(is_held).tolist()}" if is_listed else ""
        facts.append(f"{held.size} non-zero{'s' * (held.size != 1)}{places}")
    if held.size:
        extent = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (held.min(), held.max())))
        facts.append(f"{'magnitudes' if is_complex else 'values'} {extent}")
    missing = int(np.isnan(sizes).sum())
    return ", ".join(facts + [f"{missing} NaN"] * (missing > 0))
