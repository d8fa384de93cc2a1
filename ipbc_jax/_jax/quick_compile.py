"""Compile sooner on a CPU, for programs whose time goes to library routines anyway."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.versions import get_opaque_trace_state

_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def is_outermost() -> bool:
    """Whether no transformation, such as `jit` or `vmap`, is tracing this call."""
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def quickly_compiled(jitted: Any, static_argnames: Any) -> Callable[..., Any]:
    """The jitted function with cheaper code generation, where JAX allows the choice."""
    if not (is_outermost() and fast_paths.is_cpu() and fast_paths.ENABLED["quick compile"]):
        return jitted
    return _with_options(jitted, static_argnames)


@functools.cache
def _with_options(jitted: Any, static_argnames: Any) -> Callable[..., Any]:
    chosen = jax.jit(jitted.__wrapped__, static_argnames=static_argnames, compiler_options=_OPTIONS)

    def call(*args: Any, **static: Any) -> Any:
        nonlocal chosen
        try:
            return chosen(*args, **static)
        except jax.errors.JaxRuntimeError as error:
            if "compile option" not in str(error):  # XLA's options come and go between releases
                raise
        chosen = jitted
        return jitted(*args, **static)

    return call
