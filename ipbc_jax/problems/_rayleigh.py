"""Rayleigh quotients on spheres: Examples 1.2 and 1.3 of the paper, and (FQP)."""

from typing import Any

import jax
import numpy as np

from ipbc_jax._eig.quotient import checked_sparsity, quotient_block
from ipbc_jax._jax.inputs import as_floats, is_concrete, working_dtype
from ipbc_jax._jax.labels import keeping_labels
from ipbc_jax._jax.sharding import automatic_sharding, is_in_place
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._problem.block import Stack
from ipbc_jax._problem.checks import raise_for_error
from ipbc_jax._problem.problem import Problem
from ipbc_jax.couplings import Quadratic
from ipbc_jax.operators._base import Operator
from ipbc_jax.operators._inspection import raise_for_matrices
from ipbc_jax.operators._matvec import traced_products, untraced
from ipbc_jax.operators._pencil import Pencil, as_operators, build_pencil


@jax.jit
@automatic_sharding
@full_precision
def _build(A: Operator, B: Operator) -> Pencil:
    return build_pencil(A, B, working_dtype((A, B)))


@jax.jit
def _build_around(A: Operator, B: Operator) -> Pencil:
    """Without the matrices, which `jit` would return as copies."""
    return _build(A, B)._replace(A=None, B=None)


def _pencil(A: Any, B: Any) -> Pencil:
    A, B = as_operators(A, B)
    if all(map(is_in_place, jax.tree.leaves((A, B)))):
        pencil = _build_around(*traced_products((A, B)))._replace(A=A, B=B)
    else:
        pencil = _build(*traced_products((A, B)))
        pencil = pencil._replace(A=untraced(pencil.A, A), B=untraced(pencil.B, B))
    raise_for_matrices(pencil.status, A=A, B=B)
    raise_for_error(pencil.status, pencil=pencil)
    return pencil


@keeping_labels
def rayleigh_quotient(
    A: Any,
    B: Any = None,
    *,
    k: int | None = None,
    l0: Any = None,
    l1: Any = None,
    subject_to: Any = None,
) -> Problem:
    """The problem behind `sparse_eig`, for your own loop, `as_optax` or `subject_to`.

    Args:
        A: As in `sparse_eig`.
        B: As in `sparse_eig`.
        k: As in `sparse_eig`.
        l0: As in `sparse_eig`.
        l1: As in `sparse_eig`.
        subject_to: A `Constraint` on x, or a list of them. Its `args` is None.

    Returns:
        A `Problem` on the unit sphere.

    Raises:
        ValueError: For a matrix that is not symmetric, holds NaN or has the wrong shape.

    >>> float(rayleigh_quotient([[2, 0], [0, 1]], l0=0.5).objective([1, 0]))
    1.5
    """
    pencil = _pencil(A, B)
    block = quotient_block(pencil, checked_sparsity(pencil.A.shape[0], k, l0, l1))
    return Problem(block, subject_to=subject_to)


@keeping_labels
def rayleigh_plus_quadratic(A: Any, B: Any, W: Any, *, subject_to: Any = None) -> Problem:
    r"""Maximise a quadratic plus a Rayleigh quotient.

    .. math:: \max_{\|x\| = 1} \; x'Wx + \frac{x'Ax}{x'Bx}

    Args:
        A: A real symmetric matrix, in any form that `sparse_eig` takes.
        B: Likewise, and positive definite. None is the identity.
        W: Like A.
        subject_to: A `Constraint` on x, or a list of them. Its `args` is None.

    Returns:
        A `Problem` on the unit sphere.

    Raises:
        ValueError: For shapes that do not match, or an A or B that is not symmetric or holds NaN.
            The solver checks W.

    >>> float(rayleigh_plus_quadratic(np.eye(2), np.eye(2), [[2, 0], [0, 1]]).objective([1, 0]))
    3.0
    """
    pencil = _pencil(A, B)
    return _with_quadratic(quotient_block(pencil), pencil.A.shape[0], W, None, subject_to)


@keeping_labels
def fractional_quadratic(
    A: Any, B: Any, W: Any, w: Any = None, *, subject_to: Any = None
) -> Problem:
    r"""The paper's (FQP): Rayleigh quotients that a quadratic ties together.

    .. math:: \max_{\|x_i\| = 1} \; x'Wx + w'x + \sum_i \frac{x_i' A_i x_i}{x_i' B_i x_i}

    Args:
        A: An array of shape (m, d, d), for x of shape (m, d). Or a list of matrices of any
            sizes, for x a list of vectors.
        B: Like A.
        W: A symmetric matrix acting on the x_i laid end to end.
        w: A vector of that length, or None.
        subject_to: A `Constraint` or a list of them.

    Returns:
        A `Problem` with a block for each x_i.

    Raises:
        ValueError: For shapes that do not match, or an A or B that is not symmetric or holds NaN.
            The solver checks W.

    >>> eyes = np.stack([np.eye(2)] * 3)
    >>> float(fractional_quadratic(eyes, eyes, np.eye(6)).objective([[1, 0]] * 3))
    6.0
    """
    if isinstance(A, list | tuple):
        if not A or not hasattr(B, "__len__") or len(A) != len(B):
            raise ValueError("A and B must have the same length, with a matrix for each block.")
        pencils = [_pencil(a, b) for a, b in zip(A, B, strict=True)]
        size = sum(pencil.A.shape[0] for pencil in pencils)
        return _with_quadratic(type(A)(map(quotient_block, pencils)), size, W, w, subject_to)
    A, B = as_floats(A, "A"), as_floats(B, "B")
    if np.ndim(A) != 3 or np.shape(B) != A.shape:
        raise ValueError(
            f"A and B must both have shape (m, d, d), got {np.shape(A)} and {np.shape(B)}."
        )
    stacked = jax.vmap(_pencil)(A, B)
    if is_concrete(stacked):
        culprit = int(np.argmax(stacked.status.code))
        _pencil(A[culprit], B[culprit])
    return _with_quadratic(
        Stack(quotient_block(stacked)), A.shape[0] * A.shape[1], W, w, subject_to
    )


def _with_quadratic(blocks: Any, size: int, W: Any, w: Any, subject_to: Any) -> Problem:
    coupling = Quadratic(W, w)
    if coupling.W.shape[0] != size:
        raise ValueError(f"W must have shape ({size}, {size}) to match A, got {coupling.W.shape}.")
    return Problem(blocks, coupling, subject_to=subject_to)
