"""What every feasible set offers."""

from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._pytree import PyTree


class Set(PyTree):
    """A closed set with a Euclidean projection. Its numbers are leaves."""

    def project(self, x: Any) -> Any:
        """A nearest point of the set, with the structure and precision of `x`."""
        raise NotImplementedError

    def _sample(self, key: jax.Array, like: Any) -> Any:
        """A random feasible start with the structure of `like`, itself a feasible point."""
        raise NotImplementedError

    def _is_empty(self, like: Any) -> jax.Array:
        """Whether no point with the structure of `like` belongs to the set."""
        return jnp.asarray(False)

    def _tangent(self, x: Any, direction: Any) -> Any:
        """`direction` without its part along the normals of the set's equalities at `x`."""
        return direction
