"""Solve with inputs that are sharded over a mesh."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import PartitionSpec

Params = ParamSpec("Params")
Output = TypeVar("Output")


def automatic_sharding(function: Callable[Params, Output]) -> Callable[Params, Output]:
    """Leave explicit mesh axes to the compiler, and replicate the output. Goes inside `jit`.

    Otherwise every gather and product would have to state its own sharding.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **static: Any) -> Output:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        compute: Callable[..., Output] = functools.partial(function, **static)
        if mesh is None:
            return compute(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            axes, replicated = mesh.explicit_axes, PartitionSpec()
            return jax.sharding.auto_axes(compute, axes=axes, out_sharding=replicated)(*args)

    return wrapped
