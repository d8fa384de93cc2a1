"""Keep each device's problem its own inside `shard_map`.

There, the gradient with respect to a point that all devices share is the sum of their gradients.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def varying_like(tree: Any, others: Callable[[], Any]) -> Any:
    """`tree`, typed as differing between the devices that any of `others()` differs between."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    types = jax.make_jaxpr(others)().out_avals
    axes = frozenset().union(*(each.manual_axis_type.varying for each in types))

    def widened(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - jax.typeof(leaf).manual_axis_type.varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widened, tree)
