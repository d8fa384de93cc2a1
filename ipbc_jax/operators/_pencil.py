"""A pair of matrices (A, B), checked once."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.complex_parts import mixing_with_reals
from ipbc_jax._jax.inputs import cast_floats, complex_dtype
from ipbc_jax._jax.pytree import static
from ipbc_jax._linalg.numerics import reduce_together, where
from ipbc_jax._status import Checked, Status, first_of, unless_running
from ipbc_jax.operators._base import Dense, Identity, OnParts, Operator, Scaled
from ipbc_jax.operators._convert import as_operator, sized
from ipbc_jax.operators._gram import Gram
from ipbc_jax.operators._inspection import inspect_matrix


class Pencil(Checked):
    """A and B with what one pass over them reveals.

    Attributes:
        scale: The factors that give B a unit diagonal; None once it has one.
        promise: The `screening_scores`, under the name that pickles hold.
    """

    A: Operator
    B: Operator
    a_diagonal: jax.Array
    b_diagonal: jax.Array
    scale: Any
    promise: jax.Array
    is_complex: bool = static(default=False)

    _messages: ClassVar[dict[str, str]] = {
        "NONPOSITIVE_DENOMINATOR": (
            "The denominator x'Bx is not positive at a feasible point. "
            "Make B positive definite, as by adding a ridge (B + ridge * I)."
        ),
        "UNBOUNDED": (
            "The objective is unbounded: B is singular on a feasible support, so the denominator "
            "x'Bx falls to zero. Add a ridge (B + ridge * I). In float32, a condition number "
            "from about 1e5 can count as singular; then use float64."
        ),
    }

    @property
    def size(self) -> int:
        return self.promise.size

    @property
    def screening_scores(self) -> jax.Array:
        """About what each coordinate adds to the ratio, whatever its units."""
        return self.promise

    @property
    def is_usable(self) -> jax.Array:
        """Marks the coordinates where B's diagonal is positive."""
        return self.promise > -jnp.inf

    @property
    def real_dtype(self) -> Any:
        return self.promise.dtype

    @property
    def vector_dtype(self) -> Any:
        """That of an eigenvector."""
        return complex_dtype(self.real_dtype) if self.is_complex else self.real_dtype

    @property
    def is_dense(self) -> bool:
        """Whether it is real and held in full."""
        is_held = isinstance(self.A, Dense) and isinstance(self.B, Dense | Identity)
        return is_held and not self.is_complex

    @property
    def is_gram(self) -> bool:
        """Whether A is known to be semidefinite."""
        return isinstance(self.A.inner if isinstance(self.A, Scaled) else self.A, Gram)

    def on_reals(self) -> tuple[Operator, Operator]:
        """A and B as real symmetric matrices with the same eigenvalues."""
        return (OnParts(self.A), OnParts(self.B)) if self.is_complex else (self.A, self.B)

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
        dtype = self.vector_dtype
        plain = isinstance(self.B, Identity)
        return Pencil(
            self.status,
            Dense(self.A._block(indices, dtype)),
            Identity(indices.size) if plain else Dense(self.B._block(indices, dtype)),
            *jax.tree.map(
                lambda vector: vector[indices],
                (self.a_diagonal, self.b_diagonal, self.scale, self.promise),
            ),
        )._replace(is_complex=self.is_complex)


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
    with mixing_with_reals(is_complex := A._is_complex() or B._is_complex()):
        A, B = cast_floats((A, B), dtype)
        return _inspected(A, B, dtype)._replace(is_complex=is_complex)


def _faults_and_sizes(matrix: Operator, scale: jax.Array) -> tuple[Status, Any]:
    if isinstance(matrix, Identity | Gram):  # symmetric, and its diagonal shows any NaN
        return first_of((matrix._is_invalid(), Status.INVALID_PARAMETER)), 0.0
    return inspect_matrix(matrix, scale)


def _inspected(A: Operator, B: Operator, dtype: Any) -> Pencil:
    a_diagonal, b_diagonal = lax.stop_gradient((A._diagonal(dtype), B._diagonal(dtype)))
    is_usable = b_diagonal > 0
    largest, nonfinite, negative, unbounded = reduce_together(
        maxima=(
            b_diagonal,
            ~(jnp.isfinite(a_diagonal) & jnp.isfinite(b_diagonal)),
            b_diagonal < 0,
            ~is_usable & (a_diagonal > 0),
        )
    )
    scale = lax.rsqrt(where(is_usable, b_diagonal, where(largest > 0, largest, 1.0)))
    plain = isinstance(B, Identity)
    (a_status, row_sizes), (b_status, _) = (_faults_and_sizes(M, scale) for M in (A, B))
    status = first_of(
        (nonfinite, Status.NONFINITE_INPUT),
        unless_running(a_status),
        unless_running(b_status),
        (negative | (largest <= 0), Status.NONPOSITIVE_DENOMINATOR),
        (unbounded, Status.UNBOUNDED),
    )
    scores = where(is_usable, scale * a_diagonal * scale + row_sizes / 2, -jnp.inf)
    return Pencil(status, A, B, a_diagonal, b_diagonal, None if plain else scale, scores)
