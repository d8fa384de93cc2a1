"""Any supported kind of matrix as an operator."""

from typing import Any

import jax

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.pytree import as_pytree_function
from ipbc_jax.operators._base import Dense, Operator
from ipbc_jax.operators._matvec import MatVec
from ipbc_jax.operators._sparse import Entries, SparseMatrix, as_matrix
from ipbc_jax.operators._symmetrizing import symmetrized


def as_operator(matrix: Any, name: str) -> Operator:
    """A dense or sparse square matrix, or an operator, as an operator."""
    if isinstance(matrix, Operator):
        return matrix
    if callable(matrix):
        raise TypeError(
            f"{name} is a function, and its size is unknown. "
            "Pass operators.MatVec(fn, size), with fn(x, args) written in JAX."
        )
    matrix = as_matrix(matrix, name)
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"{name} must be square, got shape {matrix.shape}. "
            "For the covariance of a data matrix X, pass operators.Gram(X)."
        )
    return SparseMatrix(matrix) if isinstance(matrix, Entries) else Dense(symmetrized(matrix))


def sized(matrix: Any, size: int | None) -> Any:
    """A plain product `fn(x)` as an operator, if another argument has told its size."""
    if size is None or not callable(matrix) or hasattr(matrix, "shape"):
        return matrix
    return MatVec(_call, size, args=as_pytree_function(matrix, "the product"))


def _call(x: jax.Array, product: Any) -> Any:
    return call(product, "product function", x=x)
