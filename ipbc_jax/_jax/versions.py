"""Names that have moved between the releases of JAX that we support."""

import importlib
import weakref
from typing import Any

import jax
from jax import lax
from jax.extend import core


def _first_found(name: str, *modules: str) -> Any:
    """Newest home first, since reading a name from its old one may warn."""
    homes = map(importlib.import_module, modules)
    return getattr(next(home for home in homes if hasattr(home, name)), name)


enable_x64 = _first_found("enable_x64", "jax", "jax.experimental")
jaxprs_in_params = _first_found("jaxprs_in_params", "jax.extend.core", "jax.core")
get_opaque_trace_state = _first_found("get_opaque_trace_state", "jax.extend.core", "jax.core")
# Newer JAX has one class, which holds its constants, and is removing the names of the wrapper.
_HAS_ONE_JAXPR = hasattr(core.Jaxpr, "consts")
ClosedJaxpr: Any = core.Jaxpr if _HAS_ONE_JAXPR else core.ClosedJaxpr

_OPERATION_CLASSES = ("HiPrim", "HiPrimitive")
_RULES = {
    "custom_jvp_call": "jvp",
    "CustomJVPTraced": "jvp",
    "custom_vjp_call": "vjp",
    "CustomVJPTraced": "vjp",
}


def is_x64() -> bool:
    """Whether JAX computes in float64 here, by its configuration or within `enable_x64`."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def open_jaxpr(program: Any) -> Any:
    """What holds the equations of a jaxpr, closed or not."""
    return program.jaxpr if not _HAS_ONE_JAXPR and isinstance(program, ClosedJaxpr) else program


def varying_axes(abstract: Any) -> frozenset[Any]:
    """The axes of `shard_map` over which values of this type differ."""
    if hasattr(abstract, "manual_axis_type"):
        return abstract.manual_axis_type.varying
    return abstract.vma


def as_varying(value: Any, axes: tuple[Any, ...]) -> Any:
    """The value, typed as differing over these further axes."""
    if hasattr(lax, "pcast"):
        return lax.pcast(value, axes, to="varying")
    return vars(lax)["pvary"](value, axes)


def scan_sizes(parameters: dict[str, Any]) -> tuple[int, int]:
    """How many operands of a `scan` step are constants, and how many are carried."""
    if "ft_in" in parameters:
        constants, carried, _ = parameters["ft_in"].unpack()
        return len(constants), len(carried)
    return parameters["num_consts"], parameters["num_carry"]


def class_parameters(value: Any) -> dict[str, Any] | None:
    """What defines an operation that newer JAX keeps as an object; None for any other value."""
    is_operation = any(base.__name__.endswith(_OPERATION_CLASSES) for base in type(value).__mro__)
    if not is_operation:
        return None
    return {k: v.jaxpr if isinstance(v, jax.stages.Traced) else v for k, v in value.params.items()}


def inner_programs(equation: Any) -> list[Any]:
    """The open jaxprs of the loops, branches and calls that an equation makes."""
    return [*jaxprs_in_params(class_parameters(equation.params.get("_prim")) or equation.params)]


def custom_rule(equation: Any) -> str | None:
    """Which kind of custom derivative an equation has: "jvp", "vjp" or None."""
    operation = equation.params.get("_prim")
    return _RULES.get(equation.primitive.name if operation is None else type(operation).__name__)


def rule_file(equation: Any) -> str:
    """The file that defines an equation's `custom_jvp` rule, if that is known."""
    origin = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return getattr(origin, "func_filename", None) or ""


def trace_of(value: Any) -> Any:
    """A weak reference to a tracer's trace, which does not count as a leak; None for an array."""
    return weakref.ref(value._trace) if isinstance(value, jax.core.Tracer) else None


def bind(equation: Any, *operands: Any) -> list[Any]:
    """The results of one step of a jaxpr."""
    primitive = equation.primitive
    found = primitive.get_bind_params(equation.params)
    functions, parameters = found if isinstance(found, tuple) else ((), found)
    with equation.ctx.manager:
        results = primitive.bind(*functions, *operands, **parameters)
    return results if primitive.multiple_results else [results]
