"""Whether a user's function can have kinks, read off the operations that it is built from."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ipbc_jax._jax.programs import equations, squared_only, trace

# A selection or a branch is smooth in itself: the kink is in the comparison that steers it.
_SMOOTH = frozenset(
    """
    add add_any div integer_pow mul neg square sub complex conj imag real
    asinh atan cos cosh digamma erf erfc exp exp2 expm1 lgamma log log1p logistic sin sinh tan tanh
    cumlogsumexp cumprod cumsum reduce_prod reduce_sum reduce_window_sum
    cholesky conv_general_dilated dot_general fft triangular_solve
    broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice
    dynamic_update_slice gather pad reshape rev scatter scatter-add select_n slice split squeeze
    stack tile transpose unstack pcast pvary reshard sharding_constraint
    """.split()  # noqa: SIM905
)
_READ_WITHIN = frozenset(("closed_call", "cond", "custom_jvp_call", "jit", "remat2", "scan"))


def may_have_kinks(function: Callable[[Any], Any], x: Any) -> bool:
    """False if the function is surely smooth, so that the handling of kinks need not compile."""
    program = trace(lambda point: function(point), x)[0]
    powers = squared_only(program)
    return not all(
        _is_smooth(step) or (step.primitive.name == "abs" and id(step.outvars[0]) in powers)
        for step in equations(program)
    )


def _is_smooth(step: Any) -> bool:
    if step.primitive.name in _READ_WITHIN or not any(map(_is_continuous, step.invars)):
        return True
    return step.primitive.name in _SMOOTH and all(map(_is_continuous, step.outvars))


def _is_continuous(variable: Any) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", int), jnp.inexact)
