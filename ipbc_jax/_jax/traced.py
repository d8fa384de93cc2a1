"""A user's function as it is now: a traced program, and the values that it closes over.

`jit` knows a Python function by its identity, so it misses an edited variable and compiles again
for a new lambda. It knows a `TracedFunction` by its operations, and takes its values as arguments.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.capture import FlatFunction, Program, captured
from ipbc_jax._jax.inputs import ClosedOver, complex_dtype, is_complex, is_inexact
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._jax.sharding import axes_of, varying_over, with_automatic_axes
from ipbc_jax._jax.static_leaves import Static, without_static_leaves
from ipbc_jax._jax.versions import varying_axes

Output = TypeVar("Output")


class TracedFunction(PyTree):
    """A function with a program for each signature. It reads only the leaves of its arguments."""

    own: list[Any]  # the leaves of a function that was a pytree
    closed_over: tuple[ClosedOver, ...]
    programs: tuple[Program, ...] = static()

    @property
    def returns_complex(self) -> bool:
        return any(is_complex(each) for program in self.programs for each in program.results)

    def __call__(self, *arguments: Any) -> Any:
        signature, leaves = _signature(self.own, arguments)
        for program, closed_over in zip(self.programs, self.closed_over, strict=True):
            if program.signature == signature:
                return program.run(closed_over, [*map(_as_type, leaves, program.types)])
        known = " or ".join(str(program.signature) for program in self.programs)
        raise TypeError(f"The function was traced for the arguments {known}, not {signature}.")


def needs_tracing(function: Any) -> bool:
    """False for no function, one that is traced, and one of this library's, which never change."""
    plain = function.func if isinstance(function, jax.tree_util.Partial) else None
    is_ours = str(getattr(plain, "__module__", "")).startswith("ipbc_jax.")
    if is_ours and "<" not in getattr(plain, "__qualname__", "<"):
        return False
    return function is not None and not isinstance(function, TracedFunction)


class Tracing:
    """Traces the functions of one call, in its precision.

    Attributes:
        dtype: The working precision.
        axes: The axes of `shard_map` over which every argument is taken to differ.
        found_axes: Those, and the axes over which any result so far differs.
    """

    def __init__(self, dtype: Any, axes: frozenset[Any]) -> None:
        self.dtype, self.axes, self.found_axes = dtype, axes, axes
        self._done: dict[Any, tuple[Program, ClosedOver]] = {}

    def inexact_type(self, leaf: Any) -> jax.ShapeDtypeStruct:
        """The type of `cast(leaf, dtype)`."""
        dtype = complex_dtype(self.dtype) if is_complex(leaf) else self.dtype
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype)

    def types(self, tree: Any) -> Any:
        """The type of each leaf once it is in the working precision."""

        def type_of(leaf: Any) -> jax.ShapeDtypeStruct:
            if is_inexact(leaf):
                return self.inexact_type(leaf)
            found = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
            return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)

        return jax.tree.map(type_of, tree)

    def function(self, function: Any, role: str, *calls: dict[str, Any]) -> TracedFunction:
        """The function traced for each call, whose arguments are `types` or Python ints, x first.

        The role and the arguments' names are for messages, as in `call`.
        """
        typed = self.types(function)
        programs, closed_over = zip(*(self._once(typed, role, each) for each in calls), strict=True)
        return TracedFunction(jax.tree.leaves(function), closed_over, programs)

    def _once(self, function: Any, role: str, given: dict[str, Any]) -> tuple[Program, ClosedOver]:
        own = jax.tree.leaves(function)
        signature, _ = _signature(own, [*given.values()])
        values = [Static(value) if type(value) is int else value for value in given.values()]
        types, structure = jax.tree.flatten((function, values))

        def flat(*leaves: Any) -> Any:
            function, values = jax.tree.unflatten(structure, leaves)
            arguments = zip(given, without_static_leaves(values), strict=True)
            return call(function, role, **dict(arguments))

        if (key := (structure, *types)) not in self._done:
            if self.axes:
                types = [varying_over(jnp.zeros(t.shape, t.dtype), self.axes) for t in types]
            x = slice(len(own), len(own) + len(jax.tree.leaves(given["x"])))
            program, closed_over, axes = captured(
                FlatFunction(flat, structure, x), types, signature
            )
            self._done[key], self.found_axes = (program, closed_over), self.found_axes | axes
        return self._done[key]


def with_tracing(rebuild: Callable[[Tracing], Output], dtype: Any, inputs: Any) -> Output:
    """`rebuild(tracing)`, in the setting in which a solver of these inputs calls its functions."""
    tracing = Tracing(dtype, axes_of(inputs))
    with jax.default_matmul_precision("highest"), with_automatic_axes(inputs):
        rebuilt = rebuild(tracing)
        if tracing.found_axes == tracing.axes:
            return rebuilt
        # Inside `shard_map` a closed-over value makes x differ between devices, and so its type.
        return rebuild(Tracing(dtype, tracing.found_axes))


def _signature(own: list[Any], arguments: Sequence[Any]) -> tuple[tuple[Any, ...], list[Any]]:
    """What selects a program, and the arrays that it takes. A Python int is part of the former."""
    numbers = [each for each in arguments if type(each) is int]
    leaves = [*own, *jax.tree.leaves([each for each in arguments if type(each) is not int])]
    return (*numbers, *((np.shape(leaf), is_complex(leaf)) for leaf in leaves)), leaves


def _as_type(value: Any, wanted: Any) -> Any:
    if getattr(value, "dtype", None) != wanted.dtype:
        value = lax.convert_element_type(value, wanted.dtype)
    axes = varying_axes(wanted)
    return varying_over(value, axes) if axes else value
