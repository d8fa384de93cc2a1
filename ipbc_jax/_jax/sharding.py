"""Solve with inputs that are sharded over a mesh."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec

from ipbc_jax._jax.versions import as_varying, varying_axes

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


def with_automatic_axes(tree: Any) -> Any:
    """A context with the mesh that `automatic_sharding` gives a function of this tree."""
    meshes = [jax.sharding.get_abstract_mesh()]
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return contextlib.nullcontext()
    automatic = dict.fromkeys(mesh.explicit_axes, AxisType.Auto)
    return jax.sharding.use_abstract_mesh(mesh.update_axis_types(automatic))


def axes_of(tree: Any) -> frozenset[Any]:
    """The axes of `shard_map` over which any leaf differs."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return frozenset().union(*(varying_axes(jax.typeof(array)) for array in arrays))


def is_in_place(leaf: Any) -> bool:
    """Whether a solver can read this leaf where it lies, with no copy or change of mesh."""
    return isinstance(leaf, jax.Array) and not jax.typeof(leaf).sharding.mesh.explicit_axes


def varying_over(value: Any, axes: frozenset[Any]) -> Any:
    """The value, typed as differing over at least these axes of `shard_map`."""
    missing = tuple(axes - varying_axes(jax.typeof(value)))
    return as_varying(value, missing) if missing else value


def varying_like(tree: Any, others: Callable[[], Any]) -> Any:
    """`tree`, typed as differing between the devices that any of `others()` differs between.

    Inside `shard_map`, the gradient at a point that all devices share would be their sum.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(varying_axes, jax.make_jaxpr(others)().out_avals))
    return jax.tree.map(lambda leaf: varying_over(leaf, axes), tree)
