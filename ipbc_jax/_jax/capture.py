"""Split a Python function into a program that `jit` can compare, and the values it closes over."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core.primitives import convert_element_type_p

from ipbc_jax._jax import closures
from ipbc_jax._jax.fingerprint import digest_of, read
from ipbc_jax._jax.inputs import ClosedOver, is_inexact
from ipbc_jax._jax.retyping import bind_retyped
from ipbc_jax._jax.rules import derivative_rules, first_derivative
from ipbc_jax._jax.sharding import axes_of
from ipbc_jax._jax.static_leaves import Static, without_static_leaves
from ipbc_jax._jax.versions import open_jaxpr, trace_of, varying_axes


class FlatFunction(NamedTuple):
    """A user's function, taking the leaves of its arguments."""

    call: Callable[..., Any]
    source: Any  # equal only for the same Python function
    x: slice  # which leaves are variables rather than data


@dataclass(frozen=True)
class Program:
    """A function for one signature. Two are equal only if they and their derivatives agree."""

    signature: tuple[Any, ...]
    digest: str
    types: list[Any] = field(hash=False)  # of its inputs
    results: list[Any] = field(hash=False)  # the types of its outputs
    identity: Any = field(hash=False)  # all that the digest leaves out
    run: Callable[[ClosedOver, list[Any]], Any] = field(compare=False)

    def __repr__(self) -> str:
        return f"program {self.digest[:8]}"


def captured(
    function: FlatFunction, types: list[Any], signature: tuple[Any, ...]
) -> tuple[Program, ClosedOver, frozenset[Any]]:
    """The program, what it closes over, and the axes of `shard_map` that its values vary over."""
    seen = []

    def flat(*inputs: Any) -> list[Any]:
        outputs, structure = jax.tree.flatten(jax.tree.map(_as_output, function.call(*inputs)))
        seen.append((trace_of(inputs[0]), structure))
        return outputs

    closed: Any = jax.make_jaxpr(flat)(*types)
    trace, structure = seen.pop()
    inputs, outputs = list(closed.in_avals), list(closed.out_avals)
    arrays = closures.closed_over(closed)
    axes = axes_of(arrays).union(*map(varying_axes, outputs))
    program, scalars = closures.with_scalars_as_inputs(open_jaxpr(closed))
    try:
        rules = derivative_rules(program, trace)
    except Exception:
        # A rule that reads one of the function's own variables works only while the function runs.
        source = function.source, first_derivative(flat, inputs, function.x)
        direct = Program(signature, "", inputs, outputs, source, _caller(function))
        return direct, ClosedOver([], {}), axes
    found = read(program)
    embedded = closures.embedded(found.constants, arrays[len(closed.consts) :])
    digest = digest_of(found.digest, embedded)
    identity = found.objects, rules, structure, [each.aval for each in program.constvars]
    run = _runner(program, [scalar.aval.dtype.name for scalar in scalars], structure)
    closed_over = ClosedOver([*map(_as_argument, arrays)], _packed(scalars))
    return Program(signature, digest, inputs, outputs, identity, run), closed_over, axes


def _caller(function: FlatFunction) -> Callable[..., Any]:
    return lambda _, leaves: function.call(*leaves)


def _runner(program: Any, dtypes: list[str], structure: Any) -> Callable[..., Any]:
    """Made apart from the tracing, so that `jit`'s cache keeps none of the user's values alive."""

    def run(closed_over: ClosedOver, leaves: list[Any]) -> Any:
        packed = closed_over.scalars.items()
        waiting = {dtype: iter(_entries(vector)) for dtype, vector in packed}
        arguments = [*leaves, *(next(waiting[dtype]) for dtype in dtypes)]
        outputs = closures.evaluate(program, iter(closed_over.arrays), arguments, bind_retyped)
        outputs = [*map(_as_result, outputs, program.outvars)]
        return without_static_leaves(structure.unflatten(outputs))

    return run


def _as_output(leaf: Any) -> Any:
    """What JAX cannot trace is handed on as it is, for the caller to convert or refuse."""
    is_array = isinstance(leaf, jax.Array | bool | int | float | complex)
    if is_array or not hasattr(leaf, "__array__"):
        return leaf if is_array else Static(leaf)
    array = np.asarray(leaf)
    return array if array.dtype.kind in "biufc" or is_inexact(array) else Static(leaf)


def _as_result(value: Any, atom: Any) -> Any:
    """A number that the user wrote as a Python scalar stays weakly typed."""
    if not atom.aval.weak_type or jax.typeof(value).weak_type:
        return value
    return convert_element_type_p.bind(
        value, new_dtype=atom.aval.dtype, weak_type=True, sharding=None
    )


def _as_argument(constant: Any) -> Any:
    """JAX wraps a NumPy constant in a type that `jit` takes slowly, or not at all."""
    is_wrapped = not isinstance(constant, jax.Array) and hasattr(constant, "__array__")
    return np.asarray(constant) if is_wrapped else constant


def _packed(scalars: list[Any]) -> dict[str, Any]:
    """One vector for each dtype, since every argument adds to the cost of a call."""
    groups: dict[Any, list[Any]] = {}
    for scalar in scalars:
        groups.setdefault(scalar.aval.dtype, []).append(np.asarray(scalar.val))
    return {dtype.name: np.array(values, dtype) for dtype, values in groups.items()}


def _entries(vector: Any) -> list[Any]:
    return [lax.index_in_dim(vector, i, keepdims=False) for i in range(len(vector))]
