"""A few numbers from which to tell whether an array was edited or only rounded otherwise."""

from typing import Any

import jax.numpy as jnp
import numpy as np

Sketch = dict[str, Any]

_CHUNK = 2**16
_BLOCKS = 128


def rounding_of(dtype: np.dtype) -> float:
    """The relative error that computing a number of this type in another order may leave."""
    return 32 * max(1e-14, float(jnp.finfo(dtype).eps) if jnp.issubdtype(dtype, jnp.inexact) else 0)


def sketch(array: np.ndarray) -> Sketch:
    """Weighted sums of the array and of its blocks, with the `slack` that rounding explains.

    The whole sum is part of the checkpoint format. The blocks show an edit that is small beside
    the whole array.
    """
    flat, count = array.reshape(-1), min(array.size, _BLOCKS)
    total, sums, squares = 0.0, np.zeros(count), np.zeros(count)
    for start in range(0, flat.size, _CHUNK):
        values = _as_finite_reals(flat[start : start + _CHUNK])
        places = np.arange(start, start + values.size)
        blocks, waves = places * count // flat.size, np.cos(places)
        total += float(values @ waves)
        sums += np.bincount(blocks, values * (waves + np.sign(waves)), count)  # no weight is small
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
    }


def is_rounding_of(a: Sketch, b: Sketch) -> bool:
    """Whether the arrays differ by no more than rounding. Earlier releases stored no blocks."""
    if a["type"] != b["type"] or abs(a["sum"] - b["sum"]) > a["slack"]:
        return False
    blocks = zip(a.get("blocks", ()), b.get("blocks", ()), strict=False)
    return all(abs(this - that) <= slack for (this, slack), (that, _) in blocks)


def _as_finite_reals(chunk: np.ndarray) -> np.ndarray:
    values = (chunk.real + np.pi * chunk.imag if np.iscomplexobj(chunk) else chunk).astype(float)
    return np.clip(np.nan_to_num(values, nan=1, posinf=2, neginf=3), -1e140, 1e140)
