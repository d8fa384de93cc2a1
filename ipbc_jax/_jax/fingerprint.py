"""Tell traced programs apart, without reference to memory addresses or source locations."""

import enum
import hashlib
import re
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from ipbc_jax._jax import batching
from ipbc_jax._jax.arrays import to_host
from ipbc_jax._jax.cpu_kernel import plain_route
from ipbc_jax._jax.versions import ClosedJaxpr, class_parameters, open_jaxpr

# Labels, derivative rules and functions that also appear as a jaxpr: none changes a result.
_INERT_PARAMETERS = {
    "jit": {"name"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "reduce": {"computation"},
    "remat2": {"policy"},
}
_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, np.generic)
_GENERATORS = ("threefry2x32", "rbg", "unsafe_rbg")
# These say how values are arranged or where they lie, and their repr says it in full.
_LAYOUT_TYPES = (
    jax.core.ShapedArray,
    jax.Device,
    jax.sharding.AbstractMesh,
    jax.sharding.Mesh,
    jax.sharding.PartitionSpec,
    jax.sharding.Sharding,
    jax.tree_util.PyTreeDef,
)
_LAYOUT_NAMES = ("FlatTree", "KeyTy", "UnspecifiedValue")


@dataclass
class Fingerprint:
    """What a jaxpr computes.

    Attributes:
        digest: A hash of its operations and scalars, the same in every process.
        constants: The arrays that it, and every jaxpr inside it, closes over.
        objects: Parameters that text cannot pin down, such as Python callbacks.
        dtypes: The names of the dtypes that occur in it.
        is_partial: Whether such a parameter can change a result, so that equal digests and
            constants do not prove two programs the same.
    """

    digest: str = ""
    constants: list[Any] = field(default_factory=list)
    objects: list[Any] = field(default_factory=list)
    dtypes: set[str] = field(default_factory=set)
    is_partial: bool = False


# JAX reuses the jaxprs of jitted functions, so a repeated sweep reads only the outermost one.
_known: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()


def digest_of(text: Any, arrays: Iterable[Any] = ()) -> str:
    """A hash of `repr(text)` and of the arrays' types and contents."""
    hasher = hashlib.sha256(repr(text).encode())
    for array in map(to_host, arrays):
        hasher.update(f"{array.dtype.name}{array.shape}".encode())
        hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()


def toolchain() -> dict[str, str]:
    """What lies beneath this library, and can change the program that a call traces to."""
    return {"jax": jax.__version__, "numpy": np.__version__, "platform": jax.default_backend()}


def fingerprint(jaxpr: Any) -> Fingerprint:
    """The fingerprint of an open or closed jaxpr."""
    if jaxpr not in _known:
        _known[jaxpr] = read(jaxpr)
    return _known[jaxpr]


def read(jaxpr: Any) -> Fingerprint:
    """`fingerprint` without the cache, for a program that is read once."""
    found = Fingerprint(constants=list(getattr(jaxpr, "consts", ())))
    jaxpr = open_jaxpr(jaxpr)
    numbers: dict[int, int] = {}
    dtypes = set()

    def name(atom: Any, is_input: bool = False) -> Any:
        if id(atom) in numbers:
            return numbers[id(atom)]
        if isinstance(atom, Literal) and not is_input:
            value = to_host(atom.val)
            return getattr(atom.aval, "dtype", None), value.dtype.name, _describe(value, found)
        numbers[id(atom)] = len(numbers)
        dtype = getattr(atom.aval, "dtype", None)
        dtypes.add(dtype)
        return dtype, getattr(atom.aval, "shape", None)

    lines: list[Any] = [list(map(name, jaxpr.constvars)), [name(v, True) for v in jaxpr.invars]]
    for equation in jaxpr.eqns:
        operation = equation.primitive.name
        inert = _INERT_PARAMETERS.get(operation, ())
        plain = plain_route(equation)
        given = equation.params if plain is None else {"call": plain}
        was_partial = found.is_partial
        parameters = [
            (key, _describe(given[key], found))
            for key in sorted(given)
            if key not in inert and not _is_our_rule(given[key])
        ]
        lines.append((operation, parameters, list(map(name, equation.invars + equation.outvars))))
        if not equation.outvars and operation.startswith("debug"):  # it only reports
            found.is_partial = was_partial
    lines.append(list(map(name, jaxpr.outvars)))
    found.dtypes.update(map(str, dtypes))
    found.digest = digest_of(lines)
    return found


def _is_our_rule(parameter: Any) -> bool:
    """Our `custom_vmap` rules are made anew at each trace, and follow from the call they batch."""
    return callable(parameter) and getattr(parameter, "__module__", "") == batching.__name__


def _describe(value: Any, found: Fingerprint) -> Any:
    """A description of a parameter whose repr is stable. What it leaves out goes into `found`."""
    if isinstance(value, _PLAIN_TYPES):
        return value
    if type(value).__name__ == "PRNGImpl" and value.name in _GENERATORS:
        return value.name
    if isinstance(value, tuple | list):
        return [_describe(item, found) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(repr(_describe(item, found)) for item in value)
    if isinstance(value, Mapping):
        return sorted(repr(_describe(item, found)) for item in value.items())
    if isinstance(value, np.ndarray):
        return digest_of("", [value]) if value.ndim else value.tobytes()
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner = fingerprint(value)
        found.constants += inner.constants
        found.objects += inner.objects
        found.dtypes |= inner.dtypes
        found.is_partial |= inner.is_partial
        return inner.digest
    if isinstance(value, _LAYOUT_TYPES) or type(value).__name__ in _LAYOUT_NAMES:
        found.objects.append(value)
        return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))
    kind = f"{type(value).__module__}.{type(value).__qualname__}"
    if (parameters := _fields(value)) is not None:
        return kind, _describe(parameters, found)
    found.objects.append(_behaviour(value))
    found.is_partial = True
    return kind


def _fields(value: Any) -> dict[str, Any] | None:
    """What defines one of JAX's own records or operations; None for anything else."""
    if not type(value).__module__.startswith("jax."):
        return None
    if is_dataclass(value):
        return {each.name: getattr(value, each.name) for each in fields(value)}
    return class_parameters(value)


def _behaviour(value: Any) -> Any:
    """Equal for functions that one definition makes over the same variables, as for any object."""
    if not isinstance(value, FunctionType) or value.__kwdefaults__:
        return value
    # The program keeps the function alive, and with it these ids.
    scope = value.__globals__, *(value.__closure__ or ()), *(value.__defaults__ or ())
    return tuple(map(id, (value.__code__, *scope)))
