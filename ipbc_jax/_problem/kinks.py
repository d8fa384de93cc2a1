"""Whether a user's function can have kinks, read off the operations that it is built from."""

from collections.abc import Callable
from typing import Any

import jax

from ipbc_jax._jax.inputs import is_float
from ipbc_jax._jax.programs import equations

_PIECEWISE = ("abs", "max", "min", "clamp", "sign", "select_n", "cond", "while", "custom_vjp_call")
_ORDERING = ("reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k", "svd", "eigh")
_WINDOWED = ("scatter-max", "scatter-min", "reduce_window_max")
_KINKED = frozenset((*_PIECEWISE, *_ORDERING, *_WINDOWED, "sqrt", "pow", "cbrt"))


def may_have_kinks(function: Callable[[Any], Any], x: Any) -> bool:
    """False if the function is surely smooth, so that the handling of kinks need not compile."""
    return _has_kinked_operation(jax.make_jaxpr(lambda point: function(point))(x).jaxpr)


def _has_kinked_operation(program: Any) -> bool:
    return any(
        (step.primitive.name in _KINKED and any(is_float(out.aval) for out in step.outvars))
        or step.primitive.name in ("argmax", "argmin")
        for step in equations(program)
    )
