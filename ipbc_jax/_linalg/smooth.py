"""The smoothing of max(z, 0) by Chen, Harker, Kanzow and Smale: (z + sqrt(z^2 + w^2)) / 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import divide, where

_NEWTON_STEPS = 10


class Hinge(NamedTuple):
    """The smooth function at z, for a width w that may be zero.

    Attributes:
        radius: sqrt(z^2 + w^2).
        sign: z / radius.
        excess: What it adds to max(z, 0).
    """

    radius: jax.Array
    sign: jax.Array
    excess: jax.Array

    @staticmethod
    def at(z: jax.Array, width: jax.Array) -> "Hinge":
        # The larger of the two is factored out, so that no square overflows.
        size, info = jnp.abs(z), jnp.finfo(z.dtype)
        larger = lax.clamp(info.tiny, jnp.maximum(size, width), info.max / 4)
        a, b = jnp.minimum(size, larger) / larger, width / larger
        root = jnp.maximum(jnp.sqrt(a * a + b * b), 1.0)
        return Hinge(larger * root, jnp.sign(z) * a / root, width * b / (2 * (root + a)))

    @property
    def slope(self) -> jax.Array:
        return (1 + self.sign) / 2

    def curvature(self, slope: jax.Array) -> jax.Array:
        """The second derivative in the primal-dual form of Chan, Golub and Mulet (1999).

        It uses a separate estimate of the slope, so Newton's method survives a cut in the width.
        """
        return jnp.maximum(1 - (2 * slope - 1) * self.sign, 0.0) / (2 * self.radius)


def threshold(
    values: jax.Array, widths: jax.Array, count: jax.Array, below: jax.Array, above: jax.Array
) -> jax.Array:
    """The t that minimises count t + sum(hinge(values - t)) along the last axis.

    The minimum is the smooth sum of the `count` largest values. Without smoothing, t is anywhere
    from `below`, the first value left out, to `above`, the last one taken.
    """
    widest = jnp.max(widths, axis=-1, keepdims=True)
    below = where(below > -jnp.inf, below, above - jnp.abs(above) - widest / jnp.finfo(count).eps)

    def newton_or_bisect(carry: Any, _: None) -> tuple[Any, None]:
        t, low, high = carry
        hinge = Hinge.at(values - t, widths)
        surplus, curvature = (
            jnp.sum(each, axis=-1, keepdims=True)
            for each in (hinge.slope, hinge.curvature(hinge.slope))
        )
        low, high = where(surplus >= count, t, low), where(surplus <= count, t, high)
        newton = t + divide(surplus - count, curvature)
        return (
            where((newton >= low) & (newton <= high), newton, (low + high) / 2),
            low,
            high,
        ), None

    reach = widest * values.shape[-1] ** 0.5
    start = (above + below) / 2, below - reach, above + reach
    return scan(newton_or_bisect, start, length=_NEWTON_STEPS)[0][0]
