"""How much memory there is, and how much a program needs."""

import math
import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from ipbc_jax._jax.versions import jaxprs_in_params

_peaks: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def capacity() -> int:
    """The bytes that the default device has, or else the host."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return limit or sys.maxsize


def refuse_if_too_large(needed: int, what: str, cure: str) -> None:
    """Raise if `what` needs more bytes than the device has."""
    if needed >= 2**26 and needed > capacity():
        raise ValueError(
            f"{what} would need {needed / 2**30:,.1f} GiB of memory, "
            f"and the device has {capacity() / 2**30:,.1f} GiB. {cure}"
        )


def bytes_when_compiled(compile_program: Callable[[], Any]) -> int | None:
    """What a program holds on each device, by XLA's plan; None if it is too large to compile."""
    try:
        plan = compile_program().memory_analysis()
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            return None
        raise
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def _bytes(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _peak_bytes(jaxpr: Any) -> int:
    """The most memory that the jaxpr's own values hold at one time, if nothing is fused."""
    if jaxpr in _peaks:
        return _peaks[jaxpr]
    last_use = {
        variable: position
        for position, atoms in enumerate([*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars])
        for variable in atoms
        if not isinstance(variable, Literal)
    }
    freed_after = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for position, equation in enumerate(jaxpr.eqns):
        inner = max(map(_peak_bytes, jaxprs_in_params(equation.params)), default=0)
        if equation.primitive.name == "cond":
            # vmap gives each trial a copy of every operand of a branch, shared or not.
            inner += sum(map(_bytes, equation.invars))
        for variable in equation.outvars:
            live += _bytes(variable)
            freed_after[last_use.get(variable, position)] += _bytes(variable)
        peak = max(peak, live + inner)
        live -= freed_after[position]
    # Outputs that are constants are copied for every trial as well.
    _peaks[jaxpr] = max(peak, sum(map(_bytes, jaxpr.outvars)))
    return _peaks[jaxpr]


def bytes_needed(jaxpr: Any) -> int:
    """The memory that a program would need with nothing fused, known without compiling it."""
    return sum(map(_bytes, jaxpr.invars)) + _peak_bytes(jaxpr)
