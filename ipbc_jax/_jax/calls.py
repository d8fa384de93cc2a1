"""Call a user's function, and explain the usual mistakes in it."""

import inspect
from collections.abc import Callable
from typing import Any

from jax import errors

from ipbc_jax._jax.complex_parts import joined
from ipbc_jax._jax.static_leaves import without_static_leaves

_LEFT_JAX = (
    errors.ConcretizationTypeError,
    errors.NonConcreteBooleanIndexError,
    errors.TracerArrayConversionError,
    errors.TracerIntegerConversionError,
)


def call(function: Callable[..., Any], role: str, /, **arguments: Any) -> Any:
    """`function(*arguments.values())`. The role and the arguments' names are for messages.

    The function sees complex variables whole.
    """
    function = without_static_leaves(function)
    values = [
        without_static_leaves(value) if name == "args" else joined(value)
        for name, value in arguments.items()
    ]
    try:
        return function(*values)
    except (TypeError, ValueError, IndexError) as error:
        # Writing into a NumPy array wraps JAX's error in one of NumPy's.
        if isinstance(error, _LEFT_JAX) or isinstance(error.__cause__, _LEFT_JAX):
            if getattr(error, "is_explained", False):
                raise
            raise _left_jax(role, " and ".join(arguments)) from error
        if not _accepts(function, len(arguments)):
            raise TypeError(_wrong_arguments(role, list(arguments))) from error
        raise


def _left_jax(role: str, inputs: str) -> TypeError:
    error = TypeError(
        f"The {role} is compiled by JAX, so it cannot hand {inputs} to NumPy, SciPy or math, test "
        "them with `if` or index by a mask. Write it with jax.numpy: jnp.exp for np.exp, and "
        "jnp.where for `if` or a mask. The traceback above shows the line."
    )
    vars(error)["is_explained"] = True
    return error


def _wrong_arguments(role: str, names: list[str]) -> str:
    hint = " All its data arrive in args, which it takes even if it needs none."
    return f"The {role} must take exactly ({', '.join(names)})." + hint * ("args" in names)


def _accepts(function: Any, count: int) -> bool:
    # JAX's Partial hides a partial within it behind a wrapper that takes anything.
    function = getattr(getattr(function, "func", None), "fun", function)
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
