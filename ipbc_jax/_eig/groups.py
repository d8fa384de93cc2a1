"""Variables that enter and leave a support together."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax._jax.inputs import is_concrete
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import divide, irregular, squared, where
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.segments import sum_by_label
from ipbc_jax._linalg.top_k import top_k


def numbered(labels: Any, size: int) -> np.ndarray:
    """Labels of any kind as numbers from 0, in the order in which they first appear."""
    if not is_concrete(labels):
        raise TypeError("groups fixes shapes, so it cannot be traced. Close over it instead.")
    listed = labels.tolist() if hasattr(labels, "tolist") else labels
    if not isinstance(listed, Sequence) or len(listed) != size or list in map(type, listed):
        raise ValueError(f"groups must be a list with a label for each of the {size} variables.")
    numbers: dict[Any, int] = {}
    found = [numbers.setdefault(_plain(label), len(numbers)) for label in listed]
    if any(label is None or label != label for label in numbers):
        raise ValueError("groups has a missing label. Give a lone variable a label of its own.")
    return np.array(found, np.int32)


def _plain(label: Any) -> Any:
    return label.item() if hasattr(label, "item") else label


class Grouping(PyTree):
    """A label for each variable, and room for a support of `slots` groups."""

    labels: Any
    count: int = static()
    slots: int = static()

    @staticmethod
    def with_room_for(labels: np.ndarray, k: int) -> tuple["Grouping", int]:
        """With room for k groups or a few more; and the most variables in that many."""
        sizes, padded = np.sort(np.bincount(labels))[::-1], max(1 << (k - 1).bit_length(), 4)
        slots = min(
            padded if sizes[:padded].sum() <= CONSTANTS.largest_padded_groups else k, len(sizes)
        )
        return Grouping(labels, len(sizes), slots), int(sizes[:slots].sum())

    def total(self, values: jax.Array) -> jax.Array:
        return sum_by_label(values, self.labels, self.count)

    def holding(self, is_marked: jax.Array) -> jax.Array:
        """Which groups hold a marked variable."""
        return self.total(is_marked.astype(np.float32)) > 0

    def members(self, chosen: jax.Array, is_in: jax.Array) -> jax.Array:
        """Which variables belong to those of the chosen groups that are in."""
        return jnp.any((self.labels[None, :] == chosen[:, None]) & is_in[:, None], axis=0)

    def largest(self, x: jax.Array, limit: jax.Array) -> jax.Array:
        """Which variables are in the `limit` groups where x is longest, and not zero."""
        lengths, chosen = top_k(self.total(squared(x)).astype(np.float32), self.slots)
        return self.members(chosen, (lax.iota(np.int32, self.slots) < limit) & (lengths > 0))

    def axes(self, chosen: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A row for each chosen group, with x's part in it at unit length; and those lengths."""
        lengths = jnp.sqrt(self.total(squared(x)))
        own = lengths.at[self.labels].get(mode="promise_in_bounds")
        x = divide(x, own, 2 + irregular(x.size, own.dtype))
        return where(self.labels[None, :] == chosen[:, None], x[None, :], 0.0), take(
            lengths, chosen
        )
