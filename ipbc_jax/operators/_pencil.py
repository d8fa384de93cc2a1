"""A pair of matrices (A, B), checked once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._inputs import cast_floats, is_concrete, working_dtype
from ipbc_jax._numerics import full_precision, reduce_together
from ipbc_jax._status import Checked, Status, first_of, unless_running
from ipbc_jax.operators._base import Dense, Identity, Operator, Scaled
from ipbc_jax.operators._convert import as_operator, sized
from ipbc_jax.operators._gram import Gram

_LARGEST_COMPARED_IN_FULL = 512
# Relative asymmetry that rounding explains, allowing for a matrix computed in float32.
_ASYMMETRY = 3e-5


class Pencil(Checked):
    """A and B with what one pass over them reveals.

    Attributes:
        scale: The factors that give B a unit diagonal; None once it has one.
        promise: How much each coordinate seems to offer, whatever its units.
    """

    A: Operator
    B: Operator
    a_diagonal: jax.Array
    b_diagonal: jax.Array
    scale: Any
    promise: jax.Array

    def balanced(self) -> "Pencil":
        """The pencil in the coordinates x / scale."""
        if self.scale is None:
            return self
        return self._replace(
            A=Scaled(self.A, self.scale),
            B=Scaled(self.B, self.scale),
            a_diagonal=self.scale * self.a_diagonal * self.scale,
            b_diagonal=self.scale * self.b_diagonal * self.scale,
            scale=None,
        )

    def restricted(self, indices: jax.Array) -> "Pencil":
        """The dense pencil on some coordinates."""
        dtype = self.promise.dtype
        plain = isinstance(self.B, Identity)
        return Pencil(
            self.status,
            Dense(self.A._block(indices, dtype)),
            Identity(indices.size) if plain else Dense(self.B._block(indices, dtype)),
            *jax.tree.map(
                lambda vector: vector[indices],
                (self.a_diagonal, self.b_diagonal, self.scale, self.promise),
            ),
        )


def as_operators(A: Any, B: Any, size: int | None = None) -> tuple[Operator, Operator]:
    """A and B as operators of one size; B=None is the identity."""
    given = {"A": A} if B is None else {"A": A, "B": B}
    known = {name: as_operator(m, name) for name, m in given.items() if not callable(m)}
    size = next((matrix.shape[0] for matrix in known.values()), size)
    A, *rest = (known.get(name) or as_operator(sized(m, size), name) for name, m in given.items())
    B = rest[0] if rest else Identity(A.shape[0])
    if A.shape != B.shape:
        raise ValueError(f"A has shape {A.shape} and B has shape {B.shape}. They must match.")
    return A, B


def build_pencil(A: Operator, B: Operator, dtype: Any) -> Pencil:
    """Read each matrix once, for its faults and for a start."""
    A, B = cast_floats((A, B), dtype)
    a_diagonal, b_diagonal = lax.stop_gradient((A._diagonal(dtype), B._diagonal(dtype)))
    alive = b_diagonal > 0
    largest, nonfinite, negative, unbounded = reduce_together(
        maxima=(
            b_diagonal,
            ~(jnp.isfinite(a_diagonal) & jnp.isfinite(b_diagonal)),
            b_diagonal < 0,
            ~alive & (a_diagonal > 0),
        )
    )
    scale = lax.rsqrt(jnp.where(alive, b_diagonal, jnp.where(largest > 0, largest, 1.0)))
    plain = isinstance(B, Identity)
    a_status, row_sizes = inspect_matrix(A, scale)
    if plain or isinstance(B, Gram):  # symmetric, and its diagonal shows any NaN
        b_status = first_of((B._is_invalid(), Status.INVALID_PARAMETER))
    else:
        b_status = inspect_matrix(B, scale)[0]
    status = first_of(
        (nonfinite, Status.NONFINITE_INPUT),
        unless_running(a_status),
        unless_running(b_status),
        (negative | (largest <= 0), Status.NONPOSITIVE_DENOMINATOR),
        (unbounded, Status.UNBOUNDED),
    )
    promise = jnp.where(alive, scale * a_diagonal * scale + row_sizes / 2, -jnp.inf)
    return Pencil(status, A, B, a_diagonal, b_diagonal, None if plain else scale, promise)


def inspect_matrix(matrix: Operator, scale: jax.Array) -> tuple[Status, jax.Array]:
    """A matrix's faults, and an estimate of each scaled row's size, from two products.

    A NaN anywhere shows in a product, and u'Mv differs from v'Mu unless M is symmetric.
    """
    size = scale.size
    uniform = np.random.default_rng(0).uniform(-1.0, 1.0, (size, 2))
    # No entry is so small as to hide a fault.
    probes = jnp.asarray(uniform + np.sign(uniform), scale.dtype)
    images = lax.stop_gradient(Scaled(matrix, scale)._times_each(probes))
    u, v, Mu, Mv = probes[:, 0], probes[:, 1], images[:, 0], images[:, 1]
    row_sizes = (jnp.abs(Mu) + jnp.abs(Mv)) / 2
    mismatch, total, nonfinite = reduce_together(
        (u * Mv - v * Mu, row_sizes), (~jnp.isfinite(row_sizes),)
    )
    if isinstance(matrix, Gram):
        asymmetric: Any = False
    elif isinstance(matrix, Dense) and size <= _LARGEST_COMPARED_IN_FULL:
        M = scale[:, None] * matrix.matrix * scale[None, :]
        # The products are then compiled away, unless the caller wants the rows' sizes.
        skew, peak = reduce_together(maxima=(jnp.abs(M - M.T), jnp.abs(M)))
        nonfinite = ~jnp.isfinite(peak)
        asymmetric = skew > _ASYMMETRY * peak
    else:
        asymmetric = jnp.abs(mismatch) > _ASYMMETRY * 2 * total / size**0.5
    status = first_of(
        (nonfinite, Status.NONFINITE_INPUT),
        (matrix._is_invalid(), Status.INVALID_PARAMETER),
        (asymmetric, Status.ASYMMETRIC),
    )
    return status, row_sizes


def raise_for_matrices(status: Status, **matrices: Operator) -> None:
    """Name the matrix behind a status, where one is to blame and can be read."""
    blamed = (int(Status.NONFINITE_INPUT), int(Status.ASYMMETRIC))
    if is_concrete(status) and int(status) in blamed and is_concrete(matrices):
        _name_culprit(status, matrices)


@full_precision
def _name_culprit(status: Status, matrices: dict[str, Operator]) -> None:
    dtype = working_dtype(matrices)
    for name, matrix in cast_floats(matrices, dtype).items():
        size = jnp.abs(matrix._diagonal(dtype))
        scale = lax.rsqrt(jnp.where((size > 0) & jnp.isfinite(size), size, 1.0))
        if inspect_matrix(matrix, scale)[0] != status:
            continue
        if status == Status.ASYMMETRIC:
            raise ValueError(
                f"{name} is not symmetric. Pass ({name} + {name}.T) / 2 if you mean that."
            )
        raise ValueError(f"{name} holds NaN or infinity. Remove or fill those entries.")
