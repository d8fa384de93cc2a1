"""Round off the kinks that a function makes with max, min, abs, a sort or top_k.

Each such operation gets its own width: a share of how far its operands lie from a tie, and of how
much they change with x. So no unit matters.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.rewriting import Rewritable
from ipbc_jax._jax.sharding import varying_like
from ipbc_jax._linalg.numerics import irregular, where
from ipbc_jax._linalg.smooth import (
    smooth_largest,
    smooth_maximum,
    smooth_running_maximum,
    smooth_sorted,
)

_ENTRYWISE = ("abs", "max", "min")
_SORTS = ("sort", "top_k")
_KINKED = (*_ENTRYWISE, *_SORTS, "cummax", "cummin", "reduce_max", "reduce_min")
# Weights on sorted values may jump in this many places: CVaR needs one, and a quantile two.
_JUMPS = 2
_PROBES = 8


class Rounding(NamedTuple):
    """For one operation: its width, and for a sort, after how many values the weights jump."""

    width: jax.Array
    counts: jax.Array | None


class _Kink(NamedTuple):
    """An operation as a maximum or a falling sort along the last axis."""

    name: str
    operands: list[jax.Array]
    restore: Callable[[jax.Array], jax.Array]

    @property
    def spread(self) -> jax.Array:
        if self.name in _ENTRYWISE:
            return self.operands[0] - self.operands[1]
        values = where(jnp.isfinite(self.operands[0]), self.operands[0], 0.0)
        return values - jnp.mean(values, axis=-1, keepdims=True)


def _as_kink(name: str, params: dict[str, Any], operands: list[Any]) -> _Kink | None:
    first = jnp.asarray(operands[0])
    if jnp.iscomplexobj(first):  # a modulus is a norm, smooth but for one point
        return None
    sign = -1 if name.endswith("min") or name == "sort" else 1
    if name in _ENTRYWISE:
        pair = jnp.broadcast_arrays(first, -first if name == "abs" else jnp.asarray(operands[1]))
        return _Kink(name, [sign * each for each in pair], lambda found: sign * found)
    axes = params.get("axes", (params.get("axis", params.get("dimension", -1)),))
    last = tuple(range(-len(axes), 0))
    moved = jnp.moveaxis(sign * first, axes, last)
    kept = moved.shape[: moved.ndim - len(axes)]
    if len(operands) > 1 or not first.size or (values := moved.reshape(*kept, -1)).shape[-1] < 2:
        return None
    step = -1 if params.get("reverse") else 1

    def restore(found: jax.Array) -> jax.Array:
        if name.startswith("reduce"):
            return sign * found[..., 0]
        return jnp.moveaxis(sign * found[..., : params.get("k")][..., ::step], last, axes)

    return _Kink(name, [values[..., ::step]], restore)


class Smoothable:
    """A function of one vector, which can be called with its kinks rounded off."""

    def __init__(self, function: Callable[[jax.Array], Any], like: jax.Array) -> None:
        self._function = Rewritable(function, like)
        self._shapes = jax.eval_shape(lambda x: self._probe(x, None)[1], like)
        self.has_kinks = bool(self._shapes)

    def __call__(self, x: jax.Array, roundings: Sequence[Rounding] | None) -> Any:
        """Without `roundings`, the function itself."""
        waiting = iter(roundings or ())

        def rounded(kink: _Kink) -> jax.Array:
            width, counts = next(waiting)
            if kink.name in _ENTRYWISE:
                return smooth_maximum(kink.operands[0], kink.operands[1], width)
            (values,) = kink.operands
            if counts is not None:
                return smooth_sorted(-jnp.sort(-values), counts, width)
            smooth = smooth_running_maximum if kink.name.startswith("cum") else smooth_largest
            return smooth(values, width)

        return self._run(x, rounded if roundings else lambda kink: None)

    def _run(self, x: jax.Array, rule: Callable[[_Kink], jax.Array | None]) -> Any:
        def replace(name: str, params: dict[str, Any], operands: list[Any]) -> Any:
            kink = _as_kink(name, params, operands)
            if kink is None or (found := rule(kink)) is None:
                return None
            indices = [lax.top_k(operands[0], **params)[1]] if name == "top_k" else []
            return [kink.restore(found), *indices]

        return self._function(x, _KINKED, replace)

    def _probe(self, x: jax.Array, taps: Sequence[Any] | None) -> tuple[Any, list[Any]]:
        """The output with `taps` added to each sort's, and each operation's spread and tap."""
        seen: list[Any] = []

        def watch(kink: _Kink) -> jax.Array | None:
            values, is_sort = kink.operands[0], kink.name in _SORTS
            tap: Any = (taps[len(seen)] if taps else jnp.zeros_like(values)) if is_sort else None
            seen.append({kink.name: kink.spread, "tap": tap})
            return -jnp.sort(-values) + tap if is_sort else None

        return self._run(x, watch), seen

    def roundings(
        self,
        x: jax.Array,
        extents: jax.Array,
        share: jax.Array,
        summary: Callable[[Any], jax.Array],
    ) -> list[Rounding]:
        """Those that suit x, whose entries vary by `extents`. `summary` mixes the outputs."""

        def tapped(taps: list[Any]) -> tuple[jax.Array, Any]:
            (output, seen), change = jax.linearize(lambda x: self._probe(x, taps), x)
            steps = extents[None, :] * irregular(_PROBES * x.size, x.dtype).reshape(_PROBES, -1)
            moved = jax.vmap(change)(varying_like(steps, lambda: x))[1]
            sizes = jax.tree.map(lambda a, b: jnp.abs(a) + jnp.max(jnp.abs(b), axis=0), seen, moved)
            return summary(output), sizes

        def rounding(size: dict[str, Any], weights: jax.Array | None) -> Rounding:
            ((name, scale),) = [item for item in size.items() if item[0] != "tap"]
            scale = scale if name in _ENTRYWISE else jnp.mean(scale, -1, keepdims=True)
            # Terms of a sum each count for little, while errors in a running maximum add up.
            scale *= 10 if name in _ENTRYWISE else 0.1 if name.startswith("cum") else 1
            width = jnp.maximum(
                share * where(jnp.isfinite(scale), scale, 0.0), jnp.finfo(x.dtype).tiny ** 0.4
            )
            if weights is None:
                return Rounding(width, None)
            jumps = jnp.abs(jnp.diff(weights))
            return Rounding(width, 1 + lax.top_k(jumps, min(_JUMPS, jumps.shape[-1]))[1])

        taps = jax.tree.map(jnp.zeros_like, [shape["tap"] for shape in self._shapes])
        weights, sizes = jax.grad(tapped, has_aux=True)(taps)
        return [*map(rounding, sizes, weights)]
