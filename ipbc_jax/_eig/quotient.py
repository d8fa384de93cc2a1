"""The Rayleigh quotient x'Ax / x'Bx as a block, on a sphere with optional sparsity."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax.complex_parts import joined, mixing_with_reals, split
from ipbc_jax._jax.inputs import as_count, as_nonnegative, as_scalar
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import inner, real_product, squared
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._problem.block import SmoothBlock
from ipbc_jax.operators._base import Identity, OnParts
from ipbc_jax.operators._pencil import Pencil
from ipbc_jax.operators._spectrum import largest_eigenvalue
from ipbc_jax.penalties import L0, L1, Penalty
from ipbc_jax.sets import SparseSphere, Sphere


class Sparsity(PyTree):
    """At most one of a penalty and a limit k on the non-zeros. For a search, k is padded."""

    penalty: Penalty | None = None
    k: int | None = static(default=None)


def checked_sparsity(size: int, k: Any, l0: Any, l1: Any) -> Sparsity:
    """The sparsity that a user asked for."""
    given = [name for name, value in {"k": k, "l0": l0, "l1": l1}.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"Give at most one of k, l0 and l1; got {' and '.join(given)}.")
    for name, kind, weight in (("l0", L0, l0), ("l1", L1, l1)):
        if weight is not None:
            return Sparsity(kind(as_scalar(as_nonnegative(weight, name), name)))
    return Sparsity(k=None if k is None or as_count(k, "k") >= size else as_count(k, "k"))


def _quotient(x: jax.Array, pencil: Pencil, products: Any = None) -> tuple[jax.Array, jax.Array]:
    if x.shape != (pencil.size,):
        raise ValueError(f"x0 must have shape {(pencil.size,)} to match A, got {x.shape}.")
    with mixing_with_reals(jnp.iscomplexobj(x)):
        Ax, Bx = products or (pencil.A._times(x), pencil.B._times(x))
    f, g = jnp.sum(real_product(x, Ax)), jnp.sum(real_product(x, Bx))
    # A form within rounding of zero is zero, not negative, nor a tiny denominator.
    rounding = 16 * jnp.finfo(x.dtype).eps * squared(x)
    f = jnp.where((f < 0) & (-f <= inner(rounding, pencil.a_diagonal)), 0.0, f)
    return f, jnp.where(jnp.abs(g) <= inner(rounding, pencil.b_diagonal), 0.0, g)


class QuotientBlock(SmoothBlock):
    """Its two products give the value and the gradient, and read only the support's rows."""

    def _is_complex(self) -> bool:
        return self.args.is_complex

    def _linearize(self, x: Any) -> tuple[tuple[jax.Array, jax.Array], Callable[[Any], Any]]:
        pencil, x = self.args, joined(x)
        if x.shape != (pencil.size,):
            _quotient(x, pencil)
        with mixing_with_reals(jnp.iscomplexobj(x)):
            if isinstance(self.constraint, SparseSphere):
                support = top_k_indices((x != 0).astype(jnp.float32), self.constraint.k)
                Ax, Bx = (M._times_sparse(support, take(x, support)) for M in (pencil.A, pencil.B))
            else:
                Ax, Bx = pencil.A._times(x), pencil.B._times(x)

        def pull_back(by: Any) -> Any:
            return (jax.tree.map(lambda a, b: 2 * (by[0] * a + by[1] * b), split(Ax), split(Bx)),)

        return _quotient(x, pencil, (Ax, Bx)), pull_back

    def _dense_pencil(self) -> Pencil | None:
        plain = all(part is None for part in (self.weights, self.penalty, self.gradient))
        return (
            self.args
            if plain and self.args.is_dense and isinstance(self.constraint, Sphere)
            else None
        )

    def _constants(self, x: Any) -> tuple[Any, Any]:
        B, diagonal = self.args.B, self.args.b_diagonal
        if self.args.is_complex and not isinstance(B, Identity):
            B, diagonal = OnParts(B), jnp.tile(diagonal, 2)
        return 0.0, 2 * largest_eigenvalue(B, diagonal)


def quotient_block(pencil: Pencil, sparsity: Sparsity | None = None) -> QuotientBlock:
    """The block for max x'Ax / x'Bx - penalty over unit x with at most k non-zeros."""
    sparsity = sparsity or Sparsity()
    constraint = Sphere() if sparsity.k is None else SparseSphere(sparsity.k)
    return QuotientBlock(_quotient, constraint, penalty=sparsity.penalty)._replace(args=pencil)
