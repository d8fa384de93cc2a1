"""What a solver may ask of a Hermitian matrix, and the simplest matrices."""

import abc
from typing import Any

import jax
import jax.numpy as jnp

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.complex_parts import has_complex, mixing_with_reals
from ipbc_jax._jax.inputs import cast_floats, complex_dtype, is_complex, working_dtype
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import conj, full_precision, real, where
from ipbc_jax._linalg.rows import row_of, take

_DENSE_ADVANTAGE = 8  # how much faster an entry is in a matrix product than in a row read alone
_ROWS_AT_ONCE = 8


class Operator(PyTree, abc.ABC):
    """A symmetric or Hermitian matrix M. Indices passed to it are distinct."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """(d, d)."""

    @full_precision
    def __matmul__(self, x: Any) -> jax.Array:
        x = jnp.asarray(x)
        dtype = working_dtype((self, x))
        matrix = cast_floats(self, dtype)
        with mixing_with_reals(is_mixed := is_complex(x) or self._is_complex()):
            x = x.astype(complex_dtype(dtype) if is_mixed else dtype)
            return (matrix._times if x.ndim == 1 else matrix._times_each)(x)

    def _is_complex(self) -> bool:
        return has_complex(self)

    @abc.abstractmethod
    def _times(self, x: jax.Array) -> jax.Array:
        """M x."""

    @abc.abstractmethod
    def _diagonal(self, dtype: Any) -> jax.Array:
        """The diagonal of M, which is real."""

    def _times_each(self, columns: jax.Array) -> jax.Array:
        """M times a matrix."""
        return jax.vmap(self._times, 1, 1)(columns)

    def _times_sparse(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        """M x, for the x that has these entries and no others."""
        return self._times(jnp.zeros(self.shape[0], values.dtype).at[indices].set(values))

    def _times_sparse_rows(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        """M times each row of x, which is zero outside that row of `indices`."""
        return jax.vmap(self._times)(x)

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        """M[indices]."""
        return conj(jax.vmap(self._times)(jax.nn.one_hot(indices, self.shape[0], dtype=dtype)))

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        """M[indices][:, indices]."""
        return self._rows(indices, dtype)[:, indices]

    def _is_invalid(self) -> Any:
        """Whether a traced parameter is out of range."""
        return False


class Dense(Operator):
    """A matrix held in full. By symmetry its columns are read as rows, which are contiguous."""

    matrix: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def _times(self, x: jax.Array) -> jax.Array:
        return self.matrix @ x

    def _diagonal(self, dtype: Any) -> jax.Array:
        everything = jnp.arange(self.shape[0], dtype=jnp.int32)
        return real(take(self.matrix, (everything, everything)))

    def _times_sparse(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        return conj(conj(values) @ take(self.matrix, indices))

    def _times_sparse_rows(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        if self.shape[0] <= _DENSE_ADVANTAGE * indices.shape[1]:
            return conj(conj(x) @ self.matrix)
        lanes = jnp.arange(len(x), dtype=jnp.int32)[:, None]
        values = take(x, (lanes, indices))
        if fast_paths.is_cpu():  # it would copy all the rows before adding any
            return jax.lax.map(lambda row: self._sum_of_rows(*row), (indices, values))
        return jax.vmap(self._times_sparse)(indices, values)

    def _sum_of_rows(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        """`_times_sparse` without reading the rows of the zeros that pad the values."""
        end = jnp.max(where(values != 0, jnp.arange(values.size, dtype=jnp.int32) + 1, 0))
        indices, values = (jnp.pad(each, (0, _ROWS_AT_ONCE)) for each in (indices, values))

        def add_rows(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            done, total = carry
            for place in (done + offset for offset in range(_ROWS_AT_ONCE)):
                total += row_of(values, place) * conj(row_of(self.matrix, row_of(indices, place)))
            return done + _ROWS_AT_ONCE, total

        start = jnp.int32(0), jnp.zeros(self.shape[0], values.dtype)
        return while_loop(lambda now: now[0] < end, add_rows, start)[1]

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return take(self.matrix, indices)

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return take(self.matrix, (indices[:, None], indices[None, :]))


class Identity(Operator):
    """The identity matrix."""

    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def _times(self, x: jax.Array) -> jax.Array:
        return x

    def _diagonal(self, dtype: Any) -> jax.Array:
        return jnp.ones(self.size, dtype)

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        return jnp.eye(indices.size, dtype=dtype)


class Scaled(Operator):
    """diag(scale) M diag(scale)."""

    inner: Operator
    scale: jax.Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def _times(self, x: jax.Array) -> jax.Array:
        return self.scale * self.inner._times(self.scale * x)

    def _times_each(self, columns: jax.Array) -> jax.Array:
        return self.scale[:, None] * self.inner._times_each(self.scale[:, None] * columns)

    def _diagonal(self, dtype: Any) -> jax.Array:
        return self.scale * self.inner._diagonal(dtype) * self.scale

    def _times_sparse(self, indices: jax.Array, values: jax.Array) -> jax.Array:
        return self.scale * self.inner._times_sparse(indices, take(self.scale, indices) * values)

    def _times_sparse_rows(self, x: jax.Array, indices: jax.Array) -> jax.Array:
        return self.scale[None, :] * self.inner._times_sparse_rows(self.scale[None, :] * x, indices)

    def _rows(self, indices: jax.Array, dtype: Any) -> jax.Array:
        chosen = take(self.scale, indices)
        return chosen[:, None] * self.inner._rows(indices, dtype) * self.scale[None, :]

    def _block(self, indices: jax.Array, dtype: Any) -> jax.Array:
        chosen = take(self.scale, indices)
        return chosen[:, None] * self.inner._block(indices, dtype) * chosen[None, :]


class OnParts(Operator):
    """A Hermitian matrix acting on the real parts of x and then its imaginary parts."""

    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.inner.shape[0], 2 * self.inner.shape[0]

    def _times(self, x: jax.Array) -> jax.Array:
        with mixing_with_reals(True):
            product = self.inner._times(jax.lax.complex(*jnp.split(x, 2)))
        return jnp.concatenate([product.real, product.imag])

    def _diagonal(self, dtype: Any) -> jax.Array:
        return jnp.tile(self.inner._diagonal(dtype), 2)
