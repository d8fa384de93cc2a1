"""Read a program for steps that are right on a CPU and not on an accelerator."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.source_info_util import summarize
from jax.interpreters.partial_eval import dce_jaxpr

from ipbc_jax._jax.versions import jaxprs_in_params, open_jaxpr


def hazards(function, *args):
    """Each such step of `function(*args)`, with the lines that wrote it."""
    program = open_jaxpr(jax.make_jaxpr(function)(*args))
    program, _ = dce_jaxpr(program, [True] * len(program.outvars))
    checks = {"rounded product": _is_rounded_product, "unordered sum": _is_unordered_sum}
    return {
        f"{name} at {summarize(step.source_info, num_frames=2)}"
        for step in _steps_on_an_accelerator(program)
        for name, applies in checks.items()
        if applies(step)
    }


def _steps_on_an_accelerator(program):
    for step in program.eqns:
        yield step
        inner = jaxprs_in_params(step.params)
        if platforms := step.params.get("branches_platforms"):
            inner = [p for p, names in zip(inner, platforms, strict=True) if names != ("cpu",)]
        for each in inner:
            yield from _steps_on_an_accelerator(each)


def _is_rounded_product(step):
    """By default a GPU or TPU multiplies float32 matrices with 11 bits or fewer."""
    return (
        step.primitive.name in ("dot_general", "conv_general_dilated")
        and step.outvars[0].aval.dtype in (jnp.float32, jnp.complex64)
        and step.params["precision"] != (lax.Precision.HIGHEST,) * 2
    )


def _is_unordered_sum(step):
    """A GPU adds the terms at a repeated index in any order, so their rounding varies.

    Where indices cannot repeat, say so with `unique_indices=True`. The same goes for a gather
    that is differentiated, since its transpose is such a sum.
    """
    if step.primitive.name not in ("scatter-add", "scatter-sub", "scatter-mul"):
        return False
    target, indices, _ = (atom.aval for atom in step.invars)
    batched = step.params["dimension_numbers"].scatter_indices_batching_dims
    terms = math.prod(n for axis, n in enumerate(indices.shape[:-1]) if axis not in batched)
    is_rounded = jnp.issubdtype(target.dtype, jnp.inexact)
    return is_rounded and terms > 1 and not step.params["unique_indices"]
