"""A set given by the user's own projection."""

from collections.abc import Callable
from typing import Any

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.complex_parts import shapes, split_like
from ipbc_jax._jax.inputs import as_numbers_tree, cast_floats, working_dtype
from ipbc_jax._jax.pytree import as_pytree_function
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax.sets._base import Set
from ipbc_jax.sets._phases import on_parts
from ipbc_jax.sets._points import as_args, as_point


class Projection(Set):
    """The set onto which `fn(x, args)` projects.

    Attributes:
        fn: A JAX function that returns a nearest point, with the structure of x.
        args: Data for `fn`, which can be batched and differentiated.

    Raises:
        TypeError: If `fn` is not a function.

    >>> import jax.numpy as jnp
    >>> at_least = Projection(lambda x, floor: jnp.maximum(x, floor), args=1.0)
    >>> print(at_least.project([0, 2]))
    [1. 2.]
    """

    fn: Callable[[Any, Any], Any]
    args: Any = None

    _may_cancel = True
    _numbers = "either"

    def __post_init__(self) -> None:
        self._set(fn=as_pytree_function(self.fn, "fn"), args=as_args(self.args))

    @on_parts
    @full_precision
    def project(self, x: Any) -> Any:
        x = as_point(x)
        dtype = working_dtype(x)
        point = call(self.fn, "projection", x=x, args=cast_floats(self.args, dtype))
        point = as_numbers_tree(point, "The result of fn")
        expected, found = shapes(x), shapes(point)
        if found != expected:
            raise ValueError(
                f"fn returned shape {found} for x of shape {expected}. "
                "Return a point with the structure and shapes of x."
            )
        return split_like(x, point, "The result of fn")
