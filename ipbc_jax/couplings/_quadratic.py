"""Quadratic couplings, Remark 3.4(iii) and (iv) of the paper."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.complex_parts import has_complex
from ipbc_jax._jax.inputs import as_floats, is_concrete, working_dtype
from ipbc_jax._linalg.trust_region import maximize_on_sphere
from ipbc_jax._status import Status, first_of, worst
from ipbc_jax.couplings._base import Coupling, Place
from ipbc_jax.operators._base import Dense, Operator
from ipbc_jax.operators._convert import as_operator
from ipbc_jax.operators._inspection import inspect_matrix
from ipbc_jax.operators._symmetrizing import symmetrized
from ipbc_jax.sets import Sphere
from ipbc_jax.sets._polyhedral import check_polyhedral
from ipbc_jax.sets._qp import solve_qp


def _with_shape(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    value = None if value is None else as_floats(value, name)
    if value is not None and np.shape(value) != shape:
        raise ValueError(f"{name} must have shape {shape}, got {np.shape(value)}.")
    return value


def _check_size(x: jax.Array, size: int) -> None:
    if x.size != size:
        raise ValueError(f"The quadratic is in {size} variables, but x0 has {x.size} numbers.")


def _without_block(x: jax.Array, place: Place, point: jax.Array) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(x, jnp.zeros_like(point), place.offset, 0)


def _symmetry(matrix: Operator, dtype: Any) -> Status:
    return inspect_matrix(matrix, jnp.ones(matrix.shape[0], dtype))[0]


@jax.custom_jvp
def _quadratic_form(W: Operator, x: jax.Array) -> jax.Array:
    """x'Wx. Autodiff cannot know that W is symmetric, and would multiply by it twice."""
    return x @ W._times(x)


@functools.partial(_quadratic_form.defjvp, symbolic_zeros=True)
def _quadratic_form_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (leaves, structure), x = jax.tree.flatten(primals[0]), primals[1]
    *changes, dx = jax.tree.leaves(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def product(*values: Any) -> jax.Array:
        given = dict(zip(moving, values, strict=True))
        W = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(leaves)])
        return W._times(x)

    Wx, dWx = jax.jvp(product, [leaves[i] for i in moving], [changes[i] for i in moving])
    change = x @ dWx if moving else jnp.zeros((), x.dtype)
    return x @ Wx, change if isinstance(dx, SymbolicZero) else change + 2 * (Wx @ dx)


class Quadratic(Coupling):
    """h(x) = x'Wx + w'x for any symmetric W, with the blocks laid end to end in x.

    On spheres its exact step is a trust-region problem, solved to global optimality.

    Attributes:
        W: A real symmetric matrix, in any form that `sparse_eig` takes.
        w: A vector, or None for zeros.

    Raises:
        ValueError: For shapes that do not match.

    >>> import ipbc_jax as ipbc
    >>> block = ipbc.Block(lambda x, args: (1.0, 1.0), ipbc.sets.Sphere(), alpha=0, beta=0)
    >>> problem = ipbc.Problem(block, Quadratic([[0, 1], [1, 0]]))
    >>> round(float(ipbc.solve(problem, [1.0, 0.0], ipbc.IPBC()).value), 6)
    2.0
    """

    W: Any
    w: Any = None

    _flat: ClassVar[bool] = True

    def __post_init__(self) -> None:
        W = as_operator(self.W, "W")
        if has_complex(W):
            raise TypeError("W is complex, and must be real. Give the coupling as a function.")
        self._set(W=W, w=_with_shape(self.w, "w", W.shape[:1]))

    def _value(self, x: Any, args: Any) -> jax.Array:
        _check_size(x, self.W.shape[0])
        value = _quadratic_form(self.W, x)
        return value if self.w is None else value + self.w @ x

    def _status(self, dtype: Any) -> Status:
        return _symmetry(self.W, dtype)

    def _factorize(self, layout: list[tuple[int, int]], sign: int, dtype: Any) -> Any:
        factors, start = [], 0
        for count, size in layout:
            indices = start + jnp.arange(count * size).reshape(count, size)
            blocks = jax.vmap(lambda own: self.W._block(own, dtype))(indices)
            factors.append(tuple(jnp.linalg.eigh(sign * blocks)))
            start += count * size
        return factors

    def _maximize(
        self, x: Any, place: Place, point: Any, tau: jax.Array, args: Any, sign: int, factors: Any
    ) -> Any:
        if not isinstance(place.constraint, Sphere):
            raise TypeError(
                "Quadratic has an exact step on a Sphere only. For a concave quadratic on a "
                "polyhedron use MaxOfQuadratics; otherwise use the default method."
            )
        gradient = 2 * self.W._times(_without_block(x, place, point))
        gradient = gradient if self.w is None else gradient + self.w
        linear = (
            sign * lax.dynamic_slice_in_dim(gradient, place.offset, point.size) + 2 * tau * point
        )
        eigenvalues, eigenvectors = (stacked[place.row] for stacked in factors[place.group])
        radius = jnp.asarray(place.constraint.radius, tau.dtype)
        return radius * maximize_on_sphere(eigenvalues, eigenvectors, linear / radius)


class MaxOfQuadratics(Coupling):
    """h(x) = max_r x'W_r x + w_r'x + c_r, with the blocks laid end to end in x.

    Each W_r is negative semidefinite. On polyhedra the exact step solves one quadratic
    programme for each r.

    Attributes:
        W: Shape (p, n, n).
        w: Shape (p, n), or None for zeros.
        c: Shape (p,), or None for zeros.

    Raises:
        ValueError: For shapes that do not match, or a W_r with a positive eigenvalue.

    >>> import ipbc_jax as ipbc
    >>> h = MaxOfQuadratics(W=[[[-1.0]], [[-1.0]]], w=[[2.0], [-4.0]])
    >>> block = ipbc.Block(lambda x, args: (1.0, 1.0), ipbc.sets.Box(-5, 5), alpha=0, beta=0)
    >>> round(float(ipbc.solve(ipbc.Problem(block, h), [0.0], ipbc.IPBC()).value), 6)
    5.0
    """

    W: Any
    w: Any = None
    c: Any = None

    _flat: ClassVar[bool] = True

    def __post_init__(self) -> None:
        W = as_floats(self.W, "W")
        if np.ndim(W) != 3 or W.shape[1] != W.shape[2] or W.size == 0:
            raise ValueError(f"W must stack square matrices, shape (p, n, n); got {np.shape(W)}.")
        w, c = _with_shape(self.w, "w", W.shape[:2]), _with_shape(self.c, "c", W.shape[:1])
        self._set(W=symmetrized(W), w=w, c=c)
        if is_concrete(W) and _is_not_concave(jnp.asarray(W, working_dtype(W))):
            raise ValueError("Each W_r must be negative semidefinite. On spheres, use Quadratic.")

    def _pieces(self, x: jax.Array) -> jax.Array:
        _check_size(x, self.W.shape[1])
        slopes = self.W @ x if self.w is None else self.W @ x + self.w
        return slopes @ x if self.c is None else slopes @ x + self.c

    def _value(self, x: Any, args: Any) -> jax.Array:
        pieces = self._pieces(x)
        return pieces[jnp.argmax(pieces)]  # at a tie, max would average the pieces' gradients

    def _status(self, dtype: Any) -> Status:
        symmetry = jax.vmap(lambda W: _symmetry(Dense(W), dtype))(self.W)
        return worst([symmetry, first_of((_is_not_concave(self.W), Status.INVALID_PARAMETER))])

    def _maximize(
        self, x: Any, place: Place, point: Any, tau: jax.Array, args: Any, sign: int, factors: Any
    ) -> Any:
        if sign < 0:
            raise TypeError(
                "MaxOfQuadratics has no exact step for minimising. Use the default method."
            )
        check_polyhedral(place.constraint)
        rest, size = _without_block(x, place, point), point.size

        def solve_piece(W: jax.Array, w: Any) -> tuple[jax.Array, jax.Array]:
            rows = lax.dynamic_slice_in_dim(W, place.offset, size)
            own = lax.dynamic_slice_in_dim(rows, place.offset, size, axis=1)
            linear = 2 * (rows @ rest + tau * point)
            if w is not None:
                linear += lax.dynamic_slice_in_dim(w, place.offset, size)
            curvature = 2 * (tau * jnp.eye(size, dtype=tau.dtype) - own)
            y = ravel_pytree(solve_qp(curvature, place.unravel(-linear), place.constraint))[0]
            h = self._value(lax.dynamic_update_slice_in_dim(x, y, place.offset, 0), args)
            return y, h - tau * jnp.sum((y - point) ** 2)

        candidates, scores = jax.vmap(solve_piece)(self.W, self.w)
        return candidates[jnp.argmax(scores)]


def _is_not_concave(W: jax.Array) -> jax.Array:
    spectra = jnp.linalg.eigvalsh(lax.stop_gradient(W))
    rounding = 16 * W.shape[1] * jnp.finfo(W.dtype).eps * jnp.max(jnp.abs(spectra))
    return jnp.max(spectra) > rounding
