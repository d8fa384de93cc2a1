"""Turn what users pass into arrays, and refuse what cannot be."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.arrays import is_key
from ipbc_jax._jax.pytree import PyTree
from ipbc_jax._jax.static_leaves import with_static_leaves

_USUAL_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))
_WIDE_INTEGERS = (np.dtype(np.int64), np.dtype(np.uint64))


class ClosedOver(PyTree):
    """What a user's function closes over. It is not input, so it is neither checked nor cast."""

    arrays: list[Any]
    scalars: dict[str, Any]  # a vector for each dtype


def is_closed_over(node: Any) -> bool:
    return isinstance(node, ClosedOver)


def is_concrete(tree: Any) -> bool:
    """Whether the values can be read now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(value: Any, name: str) -> Any:
    """Convert to a NumPy or JAX array, real or complex. Python scalars stay weakly typed."""
    if type(value) in (bool, int, float, complex):
        return float(value) if type(value) is int and _would_wrap(value, value, int) else value
    if not isinstance(value, jax.Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Fill or remove them first.")
        try:
            value = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
            if value.dtype == object:
                value = value.astype(complex if any(map(is_complex, value.flat)) else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers.") from error
        is_wide = isinstance(value, np.ndarray) and value.dtype in _WIDE_INTEGERS and value.size
        if is_wide and _would_wrap(value.min(), value.max(), value.dtype):
            value = value.astype(float)
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must hold real numbers, got dtype {value.dtype}.")
    return value


def _would_wrap(least: Any, greatest: Any, dtype: Any) -> bool:
    """JAX narrows 64-bit integers in silence. Such large ones are amounts, and never indices."""
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(dtype))
    return least < limits.min or greatest > limits.max


def as_real(value: Any, name: str) -> Any:
    """`as_numbers`, for what is real by nature."""
    if is_complex(value := as_numbers(value, name)):
        raise TypeError(
            f"{name} is complex, and must be real. "
            "If its imaginary part is only rounding, take .real; for a power, abs(z) ** 2."
        )
    return value


def as_inexact(value: Any, name: str) -> Any:
    """`as_floats`, letting complex numbers through."""
    return value if is_complex(value := as_numbers(value, name)) else as_floats(value, name)


def as_complex(value: Any) -> Any:
    """An array from `as_numbers` as complex numbers of its own precision."""
    if not hasattr(value, "dtype"):
        return complex(value)
    if is_complex(value):
        return value
    return value.astype(complex_dtype(working_dtype(value)))


def as_floats(value: Any, name: str) -> Any:
    """`as_real`, with integers promoted to JAX's default float."""
    if isinstance(value, jax.Array) and value.dtype in _USUAL_FLOATS:
        return value
    value = as_real(value, name)
    if is_float(value):
        return value
    return value.astype(float) if hasattr(value, "astype") else float(value)


def _is_array_like(node: Any) -> bool:
    """Lists and tuples of plain numbers stand for arrays; other containers are pytrees."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(item, numbers.Number) or _is_array_like(item) for item in node)


def as_real_tree(tree: Any, name: str) -> Any:
    """`as_real` on every array of a pytree."""
    return _converted(as_real, tree, name)


def as_numbers_tree(tree: Any, name: str) -> Any:
    """`as_numbers` on every array of a pytree."""
    return _converted(as_numbers, tree, name)


def as_data_tree(tree: Any, name: str) -> Any:
    """`as_numbers_tree` for a function's data, which may hold keys, functions and strings too."""
    tree = with_static_leaves(tree)
    return _converted(lambda leaf, at: leaf if is_key(leaf) else as_numbers(leaf, at), tree, name)


def _converted(convert: Callable[[Any, str], Any], tree: Any, name: str) -> Any:
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: convert(leaf, name + jax.tree_util.keystr(path)),
        tree,
        is_leaf=_is_array_like,
    )


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number that fixes a shape, and so cannot be traced."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} fixes a shape, so it cannot be traced. "
            "Pass a Python int, and mark it static under jit."
        )
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    return operator.index(value)


def as_nonnegative(value: Any, name: str, *, strict: bool = False) -> Any:
    """A finite value that is at least zero (above zero if strict), checked when concrete."""
    if type(value) in (int, float) and 0 < value < math.inf:
        return value
    value = as_real(value, name)
    if is_concrete(value):
        known = np.asarray(value)
        if not np.all(np.isfinite(known) & (known > 0 if strict else known >= 0)):
            sign = "positive" if strict else "non-negative"
            raise ValueError(f"{name} must be finite and {sign}, got {value}.")
    return value


def as_scalar(value: Any, name: str) -> Any:
    """One floating-point number."""
    if np.ndim(value := as_floats(value, name)):
        raise ValueError(f"{name} must be a scalar. Use jax.vmap to try several.")
    return value


def is_float(leaf: Any) -> bool:
    """Whether a leaf holds floating-point numbers."""
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def is_complex(leaf: Any) -> bool:
    """Whether a leaf holds complex numbers."""
    dtype = getattr(leaf, "dtype", int)
    return isinstance(leaf, complex) or jnp.issubdtype(dtype, jnp.complexfloating)


def is_inexact(leaf: Any) -> bool:
    """Whether a leaf holds floating-point numbers, real or complex."""
    return is_float(leaf) or is_complex(leaf)


def working_dtype(tree: Any) -> np.dtype:
    """The widest float among the arrays' parts, at least float32; JAX's default if none is set."""
    sizes = [
        leaf.dtype.itemsize // (1 + is_complex(leaf))
        for leaf in jax.tree.leaves(tree, is_closed_over)
        if is_inexact(leaf) and hasattr(leaf, "dtype") and not getattr(leaf, "weak_type", False)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) < 8 else np.float64)


def complex_dtype(dtype: Any) -> np.dtype:
    """The complex numbers of this precision."""
    return np.result_type(dtype, np.complex64)


def cast(tree: Any, dtype: Any) -> Any:
    """Every leaf as a JAX array of this real dtype, or of complex numbers with such parts."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, complex_dtype(dtype) if is_complex(leaf) else dtype), tree
    )


def cast_floats(tree: Any, dtype: Any) -> Any:
    """`cast`, leaving integer leaves alone, since they may be indices."""
    return jax.tree.map(
        lambda leaf: cast(leaf, dtype) if is_inexact(leaf) else leaf, tree, is_leaf=is_closed_over
    )


def as_key(key: Any) -> jax.Array:
    """One typed random key, from either kind of JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or key.ndim:
        raise TypeError("key must be a single JAX random key, such as jax.random.key(0).")
    return key
