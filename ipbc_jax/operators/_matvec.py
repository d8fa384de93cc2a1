"""A matrix known only by its products."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.complex_parts import has_complex, mixing_with_reals
from ipbc_jax._jax.inputs import (
    as_count,
    as_data_tree,
    as_inexact,
    as_numbers,
    complex_dtype,
    is_complex,
    working_dtype,
)
from ipbc_jax._jax.pytree import as_pytree_function, static
from ipbc_jax._jax.traced import TracedFunction, Tracing, with_tracing
from ipbc_jax._linalg.numerics import irregular
from ipbc_jax.operators._base import Operator

_LARGEST_EXACT_DIAGONAL = 8192
_PROBES = 64


class MatVec(Operator):
    """The symmetric or Hermitian d x d matrix whose product with x is `fn(x, args)`.

    Attributes:
        fn: A JAX function, linear in x.
        size: d.
        args: Data for `fn`. Pass arrays here, so that new numbers do not recompile.
        diagonal: The matrix's diagonal, which guides the search. Without it, it costs d
            products, or beyond d = 8192 is estimated from 64.

    Raises:
        TypeError: If `fn` is not a function.
        ValueError: If `size` is below 1, or `diagonal` has the wrong shape.

    >>> (MatVec(lambda x, v: v * (v @ x), 2, args=[1.0, 2.0]) @ [1, 0]).tolist()
    [1.0, 2.0]
    """

    fn: Callable[[jax.Array, Any], Any]
    size: int = static()
    args: Any = None
    diagonal: Any = None

    def __post_init__(self) -> None:
        self._set(
            fn=as_pytree_function(self.fn, "fn"),
            size=as_count(self.size, "size"),
            args=as_data_tree(self.args, "args"),
        )
        if self.diagonal is not None:
            self._set(diagonal=as_inexact(self.diagonal, "diagonal").real)
            if np.shape(self.diagonal) != (self.size,):
                raise ValueError(
                    f"diagonal must have shape ({self.size},), got {np.shape(self.diagonal)}."
                )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _product(self, x: jax.Array) -> Any:
        return as_numbers(call(self.fn, "product function", x=x, args=self.args), "the product")

    def _is_complex(self) -> bool:
        probe = jax.ShapeDtypeStruct((self.size,), working_dtype(self))
        with mixing_with_reals(True):
            return is_complex(jax.eval_shape(lambda x: self._product(x), probe))

    def _times(self, x: jax.Array) -> jax.Array:
        product = self._product(x)
        product = jnp.asarray(product, complex_dtype(x.dtype) if is_complex(product) else x.dtype)
        if product.shape != x.shape:
            raise ValueError(
                f"The product must have the shape {x.shape} of x, got {product.shape}."
            )
        return product

    def _diagonal(self, dtype: Any) -> jax.Array:
        if self.diagonal is not None:
            return self.diagonal
        if self.size <= _LARGEST_EXACT_DIAGONAL:
            return lax.map(
                lambda j: self._times(jax.nn.one_hot(j, self.size, dtype=dtype))[j].real,
                jnp.arange(self.size),
                batch_size=min(_PROBES, -(-self.size // 2)),
            )
        # Hutchinson's estimate. Entries lost in its noise are raised to the noise, so that a
        # positive matrix never seems to have a zero or negative diagonal.
        signs = jnp.sign(irregular(self.size + _PROBES, dtype))
        probes = jax.vmap(lambda start: lax.dynamic_slice(signs, (start,), (self.size,)))(
            jnp.arange(_PROBES)
        )
        samples = probes * jax.vmap(self._times)(probes).real
        estimate, noise = samples.mean(axis=0), 6 * samples.std(axis=0) / _PROBES**0.5
        return jnp.where(jnp.abs(estimate) < noise, noise / 2, estimate)


def _is_matvec(node: Any) -> bool:
    return isinstance(node, MatVec)


def _is_untraced(node: Any) -> bool:
    return _is_matvec(node) and not isinstance(node.fn, TracedFunction)


def traced_products(tree: Any, x: Any = None, *others: Any) -> Any:
    """The tree with the function of each `MatVec` traced, for one call of a solver from x."""
    if not any(map(_is_untraced, jax.tree.leaves(tree, _is_matvec))):
        return tree
    dtype, inputs = working_dtype((tree, x)), (tree, x, others)
    return with_tracing(lambda tracing: with_traced_products(tracing, tree, x), dtype, inputs)


def with_traced_products(tracing: Tracing, tree: Any, x: Any) -> Any:
    """`traced_products`, as part of a larger tracing."""
    nodes, structure = jax.tree.flatten(tree, _is_matvec)
    if not any(map(_is_untraced, nodes)):
        return tree

    def traced(node: Any, dtypes: list[Any]) -> Any:
        if not _is_untraced(node):
            return node
        args = tracing.types(node.args)
        calls = [{"x": jax.ShapeDtypeStruct((node.size,), each), "args": args} for each in dtypes]
        fn = tracing.function(node.fn, "product function", *calls)
        return node._replace(fn=fn, args=jax.tree.leaves(node.args))

    with mixing_with_reals(True):
        found = [traced(node, [tracing.dtype]) for node in nodes]
        fns = (new.fn for old, new in zip(nodes, found, strict=True) if _is_untraced(old))
        # One complex matrix makes the vectors of all complex.
        if has_complex((tree, x)) or any(fn.returns_complex for fn in fns):
            found = [traced(node, [tracing.dtype, complex_dtype(tracing.dtype)]) for node in nodes]
    return jax.tree.unflatten(structure, found)


def untraced(traced: Any, original: Any) -> Any:
    """An operator that went through `traced_products` and `jit`, with its own function again."""
    if not _is_untraced(original):
        return traced
    args = jax.tree.unflatten(jax.tree.structure(original.args), traced.args)
    return traced._replace(fn=original.fn, args=args)
