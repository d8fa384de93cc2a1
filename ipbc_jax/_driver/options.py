"""When a run stops and what it records."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.backend import require_precision
from ipbc_jax._jax.inputs import as_count, as_nonnegative, is_concrete
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._methods.adaptive import AdaptiveIPBC
from ipbc_jax._methods.base import Method


class Options(PyTree):
    """The limits are leaves, so they can be batched. None stands for the method's default."""

    tol: Any = None
    max_steps: Any = None
    history: bool | str = static(default=False)
    history_rows: int = static(default=0)
    stride: int = static(default=1)  # steps between an accelerator's tests; see `strided_loop`
    is_traced: bool = static(default=False)  # a transformed call repays a longer compilation

    def limits(self, method: Method, dtype: Any) -> tuple[jax.Array, jax.Array]:
        tol = method._default_tol(dtype) if self.tol is None else self.tol
        max_steps = method._default_max_steps if self.max_steps is None else self.max_steps
        return jnp.asarray(tol, dtype), jnp.asarray(max_steps, jnp.int32)

    def is_invalid(self) -> jax.Array:
        limits = [jnp.asarray(limit) for limit in (self.tol, self.max_steps) if limit is not None]
        return ~jnp.asarray([(limit >= 0) & jnp.isfinite(limit) for limit in limits], bool).all()


def checked_method(method: Any) -> Method:
    """The method to run."""
    if method is None:
        return AdaptiveIPBC()
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as ipbc_jax.IPBC(), got {method!r}.")
    method._check_scalars()
    return method


def checked_options(
    method: Method, tol: Any, max_steps: Any, history: Any, size: int, dtype: np.dtype
) -> Options:
    """The options of a run on `size` variables."""
    require_precision(dtype)
    if history not in (False, True, "iterates"):
        raise ValueError(f'history must be False, True or "iterates", got {history!r}.')
    if tol is not None:
        tol = as_nonnegative(tol, "tol")
    if np.ndim(tol) or np.ndim(max_steps):
        raise ValueError("tol and max_steps must be scalars. Use jax.vmap to try several.")
    if max_steps is not None and (history or is_concrete(max_steps)):
        max_steps = as_count(max_steps, "max_steps", minimum=0)
    rows = 0
    if history:
        rows = 1 + (method._default_max_steps if max_steps is None else max_steps)
        refuse_if_too_large(
            rows * (3 + size * (history == "iterates")) * dtype.itemsize,
            f"A history of {rows} rows",
            "Lower max_steps, or record no iterates.",
        )
    if isinstance(max_steps, int):
        max_steps = min(max_steps, np.iinfo(np.int32).max - 1)
    return Options(tol, max_steps, history, rows)
