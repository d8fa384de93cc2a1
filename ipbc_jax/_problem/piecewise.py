"""A piecewise smooth function in abs-normal form (Griewank, 2013).

Each max, min and abs is written as u = max(a, b), with a switching variable z = a - b. A running
maximum is a chain of those. A sum of the k largest values is k t + sum(max(v - t, 0)) at the best
threshold t (Rockafellar and Uryasev, 2000), which also gives a maximum along an axis and a sort.

A solver chooses how each u is evaluated: smoothed, or exactly. Its derivative is the mix
slope * da + (1 - slope) * db, so a slope is the multiplier of a piece.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._jax.interpreter import run
from ipbc_jax._jax.loops import scan
from ipbc_jax._jax.rewriting import rewritten
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._jax.versions import bind
from ipbc_jax._linalg.numerics import divide, where
from ipbc_jax._linalg.smooth import Hinge, threshold
from ipbc_jax._problem.quotients import quotient
from ipbc_jax._problem.smoothness import traced

_ENTRYWISE = ("abs", "max", "min")
_SORTS = ("sort", "top_k")
# Weights on sorted values may jump in this many places: CVaR needs one, and a quantile two.
_JUMPS = 2


class Pieces(NamedTuple):
    """How to evaluate each maximum. The arrays have an entry for each switching variable.

    Attributes:
        width: Of the smoothing; zero for none.
        slope: The share of the first piece in the derivative.
        has_slope: Whether to use `slope`, or that of the smoothed function.
        is_tied: Whether z = 0 is held as a constraint. Then u is the mix of its pieces.
        tap: Added to u's derivative alone, so that a gradient in it is the weight on u.
    """

    width: jax.Array
    slope: jax.Array
    has_slope: jax.Array
    is_tied: jax.Array
    tap: jax.Array


class Switches(NamedTuple):
    """The switching variables at a point, and the slopes that were used."""

    z: jax.Array
    slope: jax.Array


class _Operation(NamedTuple):
    """An operation as a maximum of two arrays, or as a falling sort along the last axis."""

    name: str
    operands: list[jax.Array]
    restore: Callable[[jax.Array], jax.Array]
    kept: int = 0  # how many of a sort's values are used

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its switching variables."""
        *batch, size = shape = self.operands[0].shape or (1,)
        if self.name in _SORTS:
            return (*batch, min(_JUMPS, self.kept, size - 1), size)
        return shape if self.operands[0].ndim else ()


def _as_operation(name: str, params: dict[str, Any], operands: list[Any]) -> _Operation | None:
    first = jnp.asarray(operands[0])
    if not first.size:
        return None
    sign = jnp.negative if name.endswith("min") or name == "sort" else jnp.asarray
    if name in _ENTRYWISE:
        pair = jnp.broadcast_arrays(first, -first if name == "abs" else jnp.asarray(operands[1]))
        return _Operation(name, [*map(sign, pair)], sign)
    axes = params.get("axes", (params.get("axis", params.get("dimension", -1)),))
    last = tuple(range(-len(axes), 0))
    moved = jnp.moveaxis(sign(first), axes, last)
    values = moved.reshape(*moved.shape[: moved.ndim - len(axes)], -1)
    if len(operands) > 1 or values.shape[-1] < 2 or params.get("k") == 0:
        return None
    step, kept = -1 if params.get("reverse") else 1, params.get("k", values.shape[-1])

    def restore(found: jax.Array) -> jax.Array:
        if name.startswith("reduce"):
            return sign(found[..., 0])
        return jnp.moveaxis(sign(found[..., :kept][..., ::step]), last, axes)

    return _Operation(name, [values[..., ::step]], restore, kept)


def _tangent(value: jax.Array) -> jax.Array:
    """Zero, with the derivative of the value."""
    return where(jnp.isfinite(value), value - lax.stop_gradient(value), 0.0)


def _maximum(a: jax.Array, b: jax.Array, pieces: Pieces) -> tuple[jax.Array, Switches]:
    high, low = lax.stop_gradient((a, b))
    gap = where(high == low, 0.0, high - low)
    hinge = Hinge.at(gap, pieces.width)
    slope = where(pieces.has_slope, pieces.slope, hinge.slope)
    value = where(pieces.is_tied, low + slope * gap, jnp.maximum(high, low) + hinge.excess)
    da, db = _tangent(a), _tangent(b)
    return value + (slope * da + (1 - slope) * db + pieces.tap), Switches(gap + (da - db), slope)


def _running_maximum(values: jax.Array, pieces: Pieces) -> tuple[jax.Array, Switches]:
    def include(best: jax.Array, entry: Any) -> tuple[jax.Array, Any]:
        found = _maximum(entry[0], best, entry[1])
        return found[0], found

    entries = jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), (values, pieces))
    found = scan(include, jnp.full(values.shape[:-1], -jnp.inf, values.dtype), entries)[1]
    return jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), found)


def _sum_of_largest(
    values: jax.Array, count: jax.Array, below: jax.Array, above: jax.Array, pieces: Pieces
) -> tuple[jax.Array, Switches]:
    """The last axis is kept, with length 1."""

    def total(each: jax.Array) -> jax.Array:
        return jnp.sum(each, axis=-1, keepdims=True)

    fixed, is_tied = lax.stop_gradient(values), pieces.is_tied
    t = threshold(fixed, pieces.width, count, below, above)
    tied = total(is_tied.astype(t.dtype))
    t = divide(total(where(is_tied, fixed, 0.0)), tied, t)
    hinge = Hinge.at(fixed - t, pieces.width)
    slope = where(pieces.has_slope, pieces.slope, hinge.slope)
    # The threshold moves so that the slopes still add up to the count.
    on_threshold = where(tied > 0, is_tied, fixed == t).astype(t.dtype)
    pull = where(pieces.width > 0, hinge.curvature(slope), on_threshold)
    pull = divide(pull, total(pull))
    slope += pull * (count - total(slope))
    t += total(pull * _tangent(values))
    parts, switches = _maximum(
        values - t,
        jnp.zeros_like(fixed),
        pieces._replace(slope=slope, has_slope=jnp.ones_like(is_tied)),
    )
    return count * t + total(parts), switches


def _largest(values: jax.Array, pieces: Pieces) -> tuple[jax.Array, Switches]:
    fixed, last = lax.stop_gradient(values), values.ndim - 1
    places = lax.broadcasted_iota(jnp.int32, values.shape, last)
    others = where(places == lax.argmax(fixed, last, jnp.int32)[..., None], -jnp.inf, fixed)
    first, second = (jnp.max(each, axis=-1, keepdims=True) for each in (fixed, others))
    return _sum_of_largest(values, jnp.ones_like(first), second, first, pieces)


def _falling(operation: _Operation) -> jax.Array:
    """The sorted values that are used, and the next one."""
    (values,) = operation.operands
    return lax.top_k(values, min(operation.kept + 1, values.shape[-1]))[0]


def _sorted(operation: _Operation, counts: jax.Array, pieces: Pieces) -> tuple[jax.Array, Switches]:
    """Sorted values, changed so that the sums of the first `counts` of them are sums of hinges."""
    falling, counts = _falling(operation)[..., None, :], counts[..., None]
    places = lax.broadcasted_iota(jnp.int32, falling.shape, falling.ndim - 1)
    is_last, is_next = places == counts - 1, places == counts
    above, below = (
        jnp.sum(where(each, lax.stop_gradient(falling), 0.0), axis=-1, keepdims=True)
        for each in (is_last, is_next)
    )
    values = jnp.broadcast_to(operation.operands[0][..., None, :], operation.shape)
    sums, switches = _sum_of_largest(values, counts.astype(above.dtype), below, above, pieces)
    excess = sums - jnp.sum(where(places < counts, falling, 0.0), axis=-1, keepdims=True)
    changes = where(is_last, excess, 0.0) - where(is_next, excess, 0.0)
    return falling[..., 0, :] + jnp.sum(changes, axis=-2), switches


class Piecewise:
    """A function of one vector, traced once, which can be called on chosen pieces.

    Attributes:
        size: The number of switching variables.
    """

    def __init__(self, function: Callable[[jax.Array], Any], like: jax.Array) -> None:
        self._traced, self._dtype = traced(lambda x: (None, function(x)), like), like.dtype
        self._shapes: list[tuple[int, ...]] = []
        self._kinds: list[bool] = []
        self._sorts: list[Any] = []

        def note(operation: _Operation) -> None:
            self._shapes.append(operation.shape)
            self._kinds.append(operation.name not in _ENTRYWISE)
            if operation.name in _SORTS:
                self._sorts.append((jax.eval_shape(lambda: _falling(operation)), operation.shape))

        jax.eval_shape(lambda x: self._run(x, note), like)
        self.size = sum(map(math.prod, self._shapes))
        self.is_one_of_many = np.repeat(
            np.array(self._kinds, bool), np.array([*map(math.prod, self._shapes)], int)
        )

    def exact_pieces(self) -> Pieces:
        """Those with which it is the function itself."""
        zeros, never = jnp.zeros(self.size, self._dtype), jnp.zeros(self.size, bool)
        return Pieces(zeros, zeros, never, never, zeros)

    def exact(self, x: jax.Array) -> Any:
        return self._traced.structure.unflatten(run(self._traced.program, [x], bind))[1]

    def __call__(self, x: jax.Array, pieces: Pieces, counts: list[Any]) -> tuple[Any, Switches]:
        """The output and the switches. `counts` comes from `jumps`."""
        starts = itertools.accumulate(map(math.prod, self._shapes), initial=0)
        waiting, found = iter(counts), [Switches(pieces.tap[:0], pieces.tap[:0])]

        def evaluate(operation: _Operation) -> jax.Array:
            start, shape, operands = next(starts), operation.shape, operation.operands
            own = jax.tree.map(lambda a: a[start : start + math.prod(shape)].reshape(shape), pieces)
            own = jax.tree.map(lambda a: a if a.dtype == bool else a.astype(operands[0].dtype), own)
            if operation.name in _ENTRYWISE:
                output, switches = _maximum(operands[0], operands[1], own)
            elif operation.name in _SORTS:
                output, switches = _sorted(operation, next(waiting), own)
            else:
                rule = _running_maximum if operation.name.startswith("cum") else _largest
                output, switches = rule(operands[0], own)
            found.append(jax.tree.map(lambda a: a.ravel().astype(self._dtype), switches))
            return output

        return self._run(x, evaluate), jax.tree.map(lambda *parts: jnp.concatenate(parts), *found)

    def jumps(self, x: jax.Array, summary: Callable[[Any], jax.Array]) -> list[jax.Array]:
        """For each sort, after how many values the weights that `summary` puts on them jump."""

        def tapped(taps: list[jax.Array]) -> jax.Array:
            waiting = iter(taps)

            def tap(operation: _Operation) -> jax.Array | None:
                return _falling(operation) + next(waiting) if operation.name in _SORTS else None

            return summary(self._run(x, tap))

        if not self._sorts:
            return []
        taps = varying_like([jnp.zeros_like(tap) for tap, _ in self._sorts], lambda: x)
        return [
            1 + lax.top_k(jnp.abs(jnp.diff(weights)), shape[-2])[1]
            for weights, (_, shape) in zip(jax.grad(tapped)(taps), self._sorts, strict=True)
        ]

    def _run(self, x: jax.Array, rule: Callable[[_Operation], jax.Array | None]) -> Any:
        def replace(name: str, params: dict[str, Any], operands: list[Any]) -> Any:
            if not jnp.issubdtype(jnp.result_type(operands[0]), jnp.inexact):
                return None
            if name == "div":
                return [quotient(*map(jnp.asarray, operands))]
            operation = _as_operation(name, params, operands)
            if operation is None or (found := rule(operation)) is None:
                return None
            indices = [lax.top_k(operands[0], **params)[1]] if name == "top_k" else []
            return [operation.restore(found), *indices]

        program, structure, operations, maxima, _ = self._traced
        quotients = [each for each in operations if each.name == "div" and not each.is_nested]
        return structure.unflatten(rewritten(program, [x], maxima + quotients, replace))[1]
