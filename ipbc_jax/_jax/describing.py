"""Short descriptions of arrays and what holds them, for `repr`. Tracers work too."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_MOST_SHOWN = 6  # entries of an array
_MOST_ITEMS = 3  # of a container
_LONGEST_FIELD = 240
_WIDTH = 96


def described(name: str, fields: dict[str, Any]) -> str:
    """`name(field=...)`, without the fields that are None."""
    return laid_out(name, [f"{key}={brief(v)}" for key, v in fields.items() if v is not None])


def laid_out(name: str, fields: Sequence[str]) -> str:
    """On one line if that fits, and otherwise on a line for each field."""
    line = f"{name}({', '.join(fields)})"
    if len(line) <= _WIDTH:
        return line
    cut = [
        text if len(text) <= _LONGEST_FIELD else text[:_LONGEST_FIELD] + "..." for text in fields
    ]
    return "".join([f"{name}(\n", *(f"    {text},\n" for text in cut), ")"])


def brief(value: Any) -> str:
    """One line that holds no large array."""
    if isinstance(value, np.ndarray | np.generic | jax.Array | float):
        return _array(value)
    if isinstance(value, dict):
        return "{" + _items([f"{key!r}: {brief(item)}" for key, item in value.items()]) + "}"
    if type(value) in (list, tuple):
        return ("[{}]" if type(value) is list else "({})").format(_items([*map(brief, value)]))
    if callable(value):
        function = getattr(value, "func", value)
        return getattr(function, "__name__", type(function).__name__).lstrip("_")
    return " ".join(repr(value).replace("(\n    ", "(").replace(",\n)", ")").split())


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
    known, zeros = sizes[~np.isnan(sizes)], np.count_nonzero(sizes == 0)
    facts = [f"{known.size - zeros} non-zeros"] if zeros else []
    if known.size:
        facts.append(
            f"{'magnitudes' if is_complex else 'values'} {known.min():.4g} to {known.max():.4g}"
        )
    return ", ".join(facts + [f"{sizes.size - known.size} NaN"] * (known.size < sizes.size))
