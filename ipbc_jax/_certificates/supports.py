"""A sparse eigenproblem as nodes, each of which includes some variables and excludes others."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from ipbc_jax._certificates import support_bounds
from ipbc_jax._certificates.branch_and_bound import Branches, Incumbent, batch_sizes, padded
from ipbc_jax._certificates.support_bounds import EXCLUDED, FREE, INCLUDED, Matrices, Matrix
from ipbc_jax._eig.api import sparse_eig
from ipbc_jax._jax.backend import in_float64
from ipbc_jax._jax.inputs import cast_floats
from ipbc_jax._jax.quick_compile import quickly_compiled
from ipbc_jax._linalg.numerics import full_precision
from ipbc_jax._problem.problem import Problem
from ipbc_jax.operators import Gram
from ipbc_jax.operators._base import Dense, Identity, Operator

_MOST_DENSE = 4096  # variables, for a matrix to be formed or factorised
_MOST_READ_WHOLE = 512  # beyond this many variables, a row sum reads only the row's neighbours
_FEWEST_NEIGHBOURS = 128
_ROWS_AT_ONCE = 256
_CANDIDATES = 8  # supports that are tried in each batch
_NODES_BEFORE_SEARCH = 2000  # a small problem is often proved sooner than `sparse_eig` compiles
_LEAST_GAP = 1e-10  # below it, rounding would keep even one support from being closed


class Supports:
    """A `Relaxation`.

    Attributes:
        fault: Why the bound may be infinite.
    """

    def __init__(self, problem: Problem, x: Any) -> None:
        block = _checked_block(problem)
        self._pencil = pencil = block.args
        self._size, self._dtype = pencil.size, np.complex128 if pencil.is_complex else np.float64
        self._k = min(getattr(block.constraint, "k", self._size), self._size)
        if np.shape(x) != (self._size,):
            raise ValueError(f"x must have shape {(self._size,)} to match A, got {np.shape(x)}.")
        self.fault, self._has_searched = "B may be singular or indefinite on a support", False
        with in_float64():
            self._A, self._B = (self._held(each) for each in (pencil.A, pencil.B))
        self.incumbent = Incumbent(np.asarray(x), -np.inf)
        self._scores = np.asarray(pencil.screening_scores)
        if 0 < np.count_nonzero(x) <= self._k:
            self._offer(np.flatnonzero(x), np.asarray(x)[np.flatnonzero(x)])
        for sizes, count in ((np.abs(x), self._k), (self._scores, self._k), (self._scores, 1)):
            self._try(np.argsort(-sizes, kind="stable")[:count])

    def _held(self, operator: Operator) -> Any:
        """None for the identity, a Hermitian array where one fits, and otherwise an operator."""
        if isinstance(operator, Identity):
            return None
        operator = cast_floats(operator, np.float64)
        if isinstance(operator, Dense):
            whole = np.asarray(operator.matrix, self._dtype)
        elif self._size <= _MOST_DENSE:
            whole = self._rows(operator, np.arange(self._size))
        else:
            return operator
        return (whole + whole.conj().T) / 2

    def _rows(self, matrix: Any, indices: np.ndarray) -> np.ndarray:
        if isinstance(matrix, np.ndarray):
            return matrix[indices]
        with in_float64():
            return np.asarray(_rows_of(matrix, indices.astype(np.int32), self._dtype), self._dtype)

    def root(self) -> Branches:
        size, k = self._size, self._k
        # Small problems of nearly one size share a program.
        step = 1 if size > _MOST_READ_WHOLE else 16 if size <= 64 else 64
        width = -(-size // step) * step
        count = max(_FEWEST_NEIGHBOURS, 4 * k) if size > max(_MOST_READ_WHOLE, 4 * k) else None
        A, B, neighbours, is_zero = self._tables(width, count)
        samples = [
            each.X.shape[0] for each in (self._pencil.A, self._pencil.B) if isinstance(each, Gram)
        ]
        rounding = np.finfo(float).eps * k * max([64, *samples])
        with in_float64():
            self._matrices = jax.device_put(Matrices(A, B, neighbours, k, rounding))
        self._slots = min(max(16, k), width)
        self.batch_size, self._part = batch_sizes(width * (count or width))
        node = np.pad(np.where(is_zero, EXCLUDED, FREE).astype(np.int8), (0, width - size))
        self._tests_b = not self._is_semidefinite(~is_zero, rounding)
        bound = np.inf if self._tests_b else self._first_bound(A, ~is_zero, rounding)
        return Branches(node[None], np.array([bound]), -np.inf)

    def _tables(self, width: int, count: int | None) -> tuple[Any, ...]:
        """A and B, each row's `count` neighbours, and which rows are zero in both."""
        held, parts = [each for each in (self._A, self._B) if each is not None], []
        for first in range(0, self._size, _ROWS_AT_ONCE):
            indices = np.minimum(np.arange(first, first + _ROWS_AT_ONCE), self._size - 1)
            rows, places = (
                np.stack([self._rows(each, indices) for each in held]),
                np.arange(len(indices)),
            )
            sizes, diagonals = np.abs(rows), rows[:, places, indices].real
            is_zero = ~sizes.any(axis=(0, 2)) & (self._B is not None)
            near = np.zeros((len(indices), 0), np.int32)
            if count is not None:
                sizes[:, places, indices] = 0
                shares = np.sum(sizes / np.maximum(sizes.max(2, keepdims=True), 1e-300), axis=0)
                near = np.argpartition(-shares, count, axis=1)[:, :count].astype(np.int32)
                rows = rows[:, places[:, None], near]
                sizes[:, places[:, None], near] = 0
            rests = sizes.max(axis=2) * (count is not None)
            parts.append((diagonals.T, np.moveaxis(rows, 0, -1), rests.T, near, is_zero))
        diagonals, entries, rests, near, is_zero = (
            np.concatenate(each)[: self._size] for each in zip(*parts, strict=True)
        )

        def wide(array: np.ndarray) -> np.ndarray:
            return np.pad(array, (0, width - self._size))

        tables = [
            Matrix(
                Dense(wide(each)) if isinstance(each, np.ndarray) else each,
                *(wide(table[..., i]) for table in (diagonals, entries, rests)),
            )
            for i, each in enumerate(held)
        ]
        return tables[0], [*tables, None][1], None if count is None else near, is_zero

    def _is_semidefinite(self, is_used: np.ndarray, rounding: float) -> bool:
        """Whether B is proved to be. If not, each node must show that x'Bx is positive on it."""
        if self._B is None or isinstance(self._pencil.B, Gram):
            return True
        if not isinstance(self._B, np.ndarray):
            return False
        B = self._B[np.ix_(is_used, is_used)]
        return _is_definite(B - np.diag(rounding * len(B) / self._k * np.abs(B.diagonal())))

    def _first_bound(self, table: Matrix, is_used: np.ndarray, rounding: float) -> float:
        """The largest eigenvalue with no limit on the support, where that is worth its time."""
        bound = np.inf
        if self._B is None:
            largest = max(np.abs(each).max() for each in table[1:])
            bound = self._k * largest * (1 + rounding)
        if self._size > _MOST_DENSE or (self._B is None and self._size > 32 * self._k):
            return bound
        B = np.eye(self._size) if self._B is None else self._B
        A, B = (each[np.ix_(is_used, is_used)] for each in (self._A, B))
        with contextlib.suppress(linalg.LinAlgError):
            top = linalg.eigh(A, B, eigvals_only=True, subset_by_index=[len(A) - 1] * 2)[0]
            for t in top + max(abs(top), 1e-300) * np.array([_LEAST_GAP / 2, 1e-7, 1e-4]):
                terms = np.abs(A.diagonal()) + abs(t) * B.diagonal().real
                if _is_definite(t * B - A - np.diag(rounding * len(A) / self._k * terms)):
                    return min(bound, t)
        return bound

    def branched(self, nodes: np.ndarray, bounds: np.ndarray, cutoff: float) -> Branches:
        value = self.incumbent.value
        cutoff = max(cutoff, value + _LEAST_GAP * abs(value))
        # Where there are few nodes, each bound is the bound on the whole.
        bisections = 1 + 10 // len(nodes)
        rows = (padded(each, self.batch_size) for each in (nodes, bounds))
        with in_float64():
            found = quickly_compiled(support_bounds.bounded, ("slots", "part", "tests_b"))(
                self._matrices,
                cutoff,
                bisections,
                *rows,
                len(nodes),
                slots=self._slots,
                part=self._part,
                tests_b=self._tests_b,
            )
        bounds, weights = (np.asarray(each)[: len(nodes)] for each in found)
        nodes, bounds, weights = (each[bounds > cutoff] for each in (nodes, bounds, weights))
        weights = np.where(
            nodes == FREE, np.nan_to_num(weights), np.where(nodes == INCLUDED, np.inf, -1)
        )
        is_leaf = (np.sum(nodes == INCLUDED, axis=1) == self._k) | ~np.any(nodes == FREE, axis=1)
        promising = np.argsort(-np.sum(nodes == INCLUDED, axis=1), kind="stable")[:_CANDIDATES]
        for i in np.union1d(promising, np.flatnonzero(is_leaf)):
            support = np.argsort(-weights[i], kind="stable")[: self._k]
            self._try(support[weights[i, support] >= 0])

        # A single support is closed by the next cutoff, unless it is singular.
        is_kept = ~is_leaf | (self.incumbent.value > value)
        is_split = np.argmax(np.where(nodes == FREE, weights, -1), axis=1)[:, None] == np.arange(
            nodes.shape[1]
        )
        is_split &= ~is_leaf[:, None]
        children = (
            np.where(is_split, INCLUDED, nodes)[is_kept],
            np.where(is_split, EXCLUDED, nodes)[~is_leaf],
        )
        return Branches(
            np.concatenate(children, dtype=np.int8),
            np.concatenate([bounds[is_kept], bounds[~is_leaf]]),
            bounds[~is_kept].max(initial=cutoff),
        )

    def search_locally(self, num_nodes: float) -> None:
        is_quick = self._size <= _MOST_READ_WHOLE and num_nodes < _NODES_BEFORE_SEARCH
        if self._has_searched or is_quick:
            return
        self._has_searched, pencil = True, self._pencil
        with contextlib.suppress(ValueError):  # the bounds will tell if B is singular
            result = sparse_eig(pencil.A, None if self._B is None else pencil.B, k=self._k)
            self._try(np.flatnonzero(np.asarray(result.x)))

    def _blocks(self, support: np.ndarray) -> list[np.ndarray]:
        def block(matrix: Any) -> np.ndarray:
            if isinstance(matrix, np.ndarray):
                return matrix[np.ix_(support, support)]
            return (
                np.eye(support.size) if matrix is None else self._rows(matrix, support)[:, support]
            )

        return [block(self._A), block(self._B)]

    def _try(self, support: np.ndarray) -> None:
        """Offer the support's eigenvector."""
        support = support[self._scores[support] > -np.inf]
        with contextlib.suppress(linalg.LinAlgError, IndexError):
            A, B = blocks = self._blocks(support)
            self._offer(support, linalg.eigh(A, B, check_finite=False)[1][:, -1], blocks)

    def _offer(self, support: np.ndarray, vector: np.ndarray, blocks: Any = None) -> None:
        """Keep the point if it is the best, as the input's precision holds it."""
        vector = vector / vector[np.argmax(np.abs(vector))]
        x = np.zeros(self._size, self._pencil.vector_dtype)
        x[support] = vector / np.linalg.norm(vector)
        vector = x[support].astype(self._dtype)
        f, g = (np.vdot(vector, each @ vector).real for each in blocks or self._blocks(support))
        if g > 0 and f / g > self.incumbent.value:
            self.incumbent = Incumbent(x, f / g)


def _checked_block(problem: Problem) -> Any:
    (block, *others) = problem._groups
    extras = {
        "a coupling or several blocks": others or problem.coupling is not None,
        "subject_to": problem.subject_to,
        "minimize=True": problem.minimize,
        "an l0 or l1 penalty": getattr(block, "penalty", None) is not None,
    }
    for name, is_given in extras.items():
        if is_given:
            raise TypeError(
                f"A Rayleigh quotient on a Sphere or SparseSphere cannot be certified with {name}. "
                "State it as problems.rayleigh_quotient(A, B, k=k)."
            )
    return block


def _is_definite(matrix: np.ndarray) -> bool:
    return linalg.get_lapack_funcs("potrf", (matrix,))(matrix)[1] == 0


def _rows(operator: Operator, indices: jax.Array, dtype: Any) -> jax.Array:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.asarray(operator._rows(indices, dtype), dtype)


_rows_of = jax.jit(full_precision(_rows), static_argnums=2)
