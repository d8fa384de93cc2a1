"""A few numbers from which to tell whether an array was edited or only rounded otherwise."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

Sketch = dict[str, Any]

_CHUNK = 2**16
_BLOCKS = 128
_ROUNDING = 32  # in eps
_CONFINED = 1 / 8  # of the blocks
_WRITTEN_DIGITS = 6  # every such decimal survives float32
_FLOAT32_EPS = float(np.finfo(np.float32).eps)


def rounding_of(dtype: np.dtype) -> float:
    """The relative error that computing a number of this type in another order may leave."""
    eps = float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0.0
    return _ROUNDING * min(max(eps, 1e-14), _FLOAT32_EPS)  # float16's would excuse any edit


def is_round(array: np.ndarray) -> bool:
    """Whether every finite entry is a short decimal or a whole number of quarters.

    Such numbers were written or counted, and so are the same on every machine.
    """
    if np.iscomplexobj(array):
        return is_round(array.real) and is_round(array.imag)
    with np.errstate(all="ignore"):
        values = array.astype(float)
        scale = 10.0 ** (_WRITTEN_DIGITS - 1 - np.floor(np.log10(np.abs(values))))
        is_short = (np.round(values * scale) / scale).astype(array.dtype) == array
        return bool(np.all(is_short | (values % 0.25 == 0) | ~np.isfinite(values)))


def sketch(array: np.ndarray) -> Sketch:
    """Weighted sums of the array and of its blocks, with the `slack` that rounding explains.

    The whole sum is part of the checkpoint format. The blocks show an edit that is small beside
    the whole array, and the sums of their `bits` one that is small beside its own block.
    An array of round numbers has no rounding to excuse, so it also gets an `exact` hash.
    """
    flat, count = array.reshape(-1), min(array.size, _BLOCKS)
    total, (sums, squares, bits) = 0.0, np.zeros((3, count))
    exact, is_exact = hashlib.sha256(), True
    for start in range(0, flat.size, _CHUNK):
        chunk = flat[start : start + _CHUNK]
        reals = _as_reals(chunk)
        values = np.clip(np.nan_to_num(reals, nan=1, posinf=2, neginf=3), -1e140, 1e140)
        is_exact = is_exact and _resolves_units(values, array.dtype) and is_round(chunk)
        if is_exact:
            exact.update((values + 0.0).tobytes())
        places = np.arange(start, start + values.size)
        blocks, waves = places * count // flat.size, np.cos(places)
        total += float(values @ waves)
        # No weight is small, or depends on how this machine rounds a cosine.
        weights = np.round(waves * 2**10) / 2**10 + np.sign(waves)
        sums += np.bincount(blocks, values * weights, count)
        bits += np.bincount(blocks, _float32_bits(reals) * weights, count)
        squares += np.bincount(blocks, values**2, count)
    rounding = rounding_of(array.dtype)
    # Cancellation leaves small entries with the error of typical ones, but with some digits.
    typical = np.maximum(squares, squares.sum() / max(count, 1))
    slacks = np.minimum(2 * rounding * typical**0.5, rounding ** (1 / 3) * squares**0.5)
    return {
        "type": f"{array.dtype.name}{list(array.shape)}",
        "sum": total,
        "slack": rounding * float(squares.sum()) ** 0.5,
        "blocks": [[a, float(f"{b:.2g}")] for a, b in zip(sums.tolist(), slacks, strict=True)],
        "bits": np.round(bits).astype(np.int64).tolist(),
        "exact": exact.hexdigest() if is_exact else None,
    }


def is_rounding_of(a: Sketch, b: Sketch) -> bool:
    """Whether the arrays differ by no more than rounding. Earlier releases stored no blocks."""
    if a["type"] != b["type"] or abs(a["sum"] - b["sum"]) > a["slack"]:
        return False
    if a.get("exact") and b.get("exact"):
        return bool(a["exact"] == b["exact"])
    blocks = zip(a.get("blocks", ()), b.get("blocks", ()), strict=False)
    is_near = all(abs(this - that) <= slack for (this, slack), (that, _) in blocks)
    return is_near and not _is_confined_edit(a.get("bits", ()), b.get("bits", ()))


def _is_confined_edit(these: Sequence[int], those: Sequence[int]) -> bool:
    """Rounding may take many digits from a small entry, but then it touches most other blocks."""
    changes = [abs(this - that) for this, that in zip(these, those, strict=False) if this != that]
    # A weight is at most 2, and eps is at most 2 units in the last place.
    return 0 < len(changes) <= _CONFINED * len(these) and max(changes) > 4 * _ROUNDING


def _resolves_units(values: np.ndarray, dtype: np.dtype) -> bool:
    """Beyond some size every float is whole, however it was computed."""
    is_float = jnp.issubdtype(dtype, jnp.inexact)
    return not is_float or bool(np.abs(values).max() <= 2.0 ** (jnp.finfo(dtype).nmant + 1))


def _as_reals(chunk: np.ndarray) -> np.ndarray:
    return (chunk.real + np.pi * chunk.imag if np.iscomplexobj(chunk) else chunk).astype(float)


def _float32_bits(reals: np.ndarray) -> np.ndarray:
    """Integers that count units in the last place, with one zero and one NaN on any machine."""
    with np.errstate(over="ignore"):
        return np.where(np.isnan(reals), np.nan, reals + 0.0).astype(np.float32).view(np.int32)
