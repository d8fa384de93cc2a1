"""The variables that every support must hold."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.inputs import is_concrete


def as_indices(always_select: Any, size: int, names: Any = None) -> Any:
    """The positions of variables that are given by position or by one of `names`."""
    if not is_concrete(always_select):
        indices = jnp.atleast_1d(jnp.asarray(always_select))
        if indices.ndim != 1 or not jnp.issubdtype(indices.dtype, jnp.integer):
            raise ValueError(f"always_select must be a list of integers, got {indices.aval}.")
        return indices
    listed = always_select.tolist() if hasattr(always_select, "tolist") else always_select
    listed = [listed] if isinstance(listed, str) or not np.iterable(listed) else listed
    known = [] if names is None else list(names)
    return np.array([_position(each, size, known) for each in listed], np.int32)


def _position(entry: Any, size: int, names: list[Any]) -> int:
    if isinstance(entry, str):
        if names.count(entry) == 1:
            return names.index(entry)
        cause = f"{names.count(entry) or 'no'} columns have that name"
        raise ValueError(
            f"always_select has {entry!r}, but {cause if names else 'the columns have no names'}. "
            "Give the name of one column of a data frame, or an index."
        )
    if np.ndim(entry) or np.asarray(entry).dtype.kind not in "iu":
        raise ValueError(
            f"always_select must list indices or column names, got {entry!r}. "
            "For a mask, pass np.flatnonzero(mask)."
        )
    if not 0 <= entry < size:
        raise ValueError(f"always_select has {entry}, but indices run from 0 to {size - 1}.")
    return int(entry)


def required_mask(indices: Any, labels: np.ndarray, k: int | None, name: str = "k") -> Any:
    """Marks these variables and the rest of their groups; and whether traced ones are invalid."""
    xp = np if is_concrete(indices) else jnp
    groups = xp.arange(labels.max() + 1, dtype=np.int32)
    chosen = xp.asarray(labels, np.int32)[indices]
    is_kept = xp.any(groups[:, None] == chosen[None, :], axis=1)
    is_over = k is not None and is_kept.sum() > k
    if xp is np and is_over:
        noun = "variables" if len(groups) == len(labels) else "groups"
        raise ValueError(
            f"always_select holds {is_kept.sum()} {noun}, which count towards {name}={k}. "
            f"Raise {name}, or keep fewer."
        )
    return is_kept[labels], is_over | xp.any((indices < 0) | (indices >= len(labels)))
