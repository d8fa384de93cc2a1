"""How the default method learns tau from the steps that it tries.

With s a step and y the fall in the gradient along it, tau follows s'y / s's or y'y / s'y (Barzilai
and Borwein, 1988), chosen as in the adaptive rule of Zhou, Gao and Dai (2006).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._linalg.numerics import divide, inner, largest_magnitude
from ipbc_jax._methods.adaptive_constants import CONSTANTS


class Secant(NamedTuple):
    """A step and the fall in the gradient along it, in scaled coordinates.

    The fall is in units of 2 tau, where nothing overflows. Coordinates that stayed put count
    for nothing, since a bound held them.
    """

    step: Any
    change: Any
    ss: jax.Array
    sy: jax.Array
    yy: jax.Array

    @staticmethod
    def between(step: Any, before: Any, after: Any) -> "Secant":
        change = jax.tree.map(lambda s, a, b: jnp.where(s != 0, a - b, 0.0), step, before, after)
        return Secant(step, change, inner(step, step), inner(step, change), inner(change, change))

    def tau_factor(self, accepted: jax.Array) -> jax.Array:
        """What to multiply tau by."""
        long, short = divide(self.sy, self.ss), divide(self.yy, self.sy)
        # Near a saddle the curvatures cancel in sy, and short steps would keep them cancelling.
        short = jnp.minimum(short, CONSTANTS.most_overestimate * jnp.sqrt(divide(self.yy, self.ss)))
        fitted = jnp.where(
            self.sy > 0, jnp.where(long < CONSTANTS.agreement * short, short, long), 0.1
        )
        retreat = jnp.where(jnp.isfinite(self.sy), jnp.clip(long, 3.0, 100.0), 10.0)
        return jnp.where(accepted, jnp.clip(fitted, 1e-4, 1e4), retreat)


class Scaling(NamedTuple):
    """Coordinate j has the weight tau * factor_j**2, where the set allows unequal weights."""

    factor: Any
    evidence: Any
    first_factor: Any = None

    @staticmethod
    def start(x: Any, bounds: tuple[Any, Any], w: Any) -> "Scaling":
        """The first scaling: 1, unless sizes and gradients agree that the units differ widely."""
        (point, unravel), slopes = ravel_pytree(x), jnp.abs(ravel_pytree(w)[0])
        widths = ravel_pytree(tree.sub(bounds[1], bounds[0]))[0]
        sizes = jnp.where(point != 0, jnp.abs(point), widths)
        (by_size, has_size), (by_slope, has_slope) = _decades(sizes), _decades(1 / slopes)
        agreed = jnp.clip(by_size, jnp.minimum(by_slope, 0), jnp.maximum(by_slope, 0))
        decades = jnp.where(has_size & has_slope, agreed, by_size + by_slope)
        is_mixed = jnp.max(decades) - jnp.min(decades) > CONSTANTS.unlike_decades
        factor = unravel(jnp.where(is_mixed, 10**-decades, 1.0))
        return Scaling(factor, tree.zeros_like(x), factor)

    @staticmethod
    def known(curvature: Any, freedom: float) -> "Scaling":
        """The scaling for a block that states its curvature, which leaves nothing to learn."""
        peak = largest_magnitude(curvature)
        least = jnp.where(peak > 0, peak * float(jnp.finfo(peak.dtype).eps) ** (4 * freedom), 1.0)
        return Scaling(jax.tree.map(lambda c: jnp.sqrt(jnp.maximum(c, least)), curvature), None)

    def after(self, secant: Secant, num_steps: jax.Array, freedom: float) -> "Scaling":
        """Scale up the coordinates that have more than their share of the gradient's change."""
        dtype = secant.ss.dtype
        limit = float(jnp.finfo(dtype).eps) ** -freedom
        kept = 1 - jnp.minimum((CONSTANTS.learning_steps / (num_steps.astype(dtype) + 1)) ** 3, 0.5)
        usable = (secant.ss > 0) & (secant.yy > 0) & jnp.isfinite(secant.yy)

        def learn(
            factor: jax.Array, evidence: jax.Array, first: jax.Array, s: jax.Array, y: jax.Array
        ) -> Any:
            moved = kept * evidence + s**2 / secant.ss
            changed = kept * evidence + y**2 / secant.yy
            seen = usable & (s != 0) & (moved > 0)
            ratio = jnp.sqrt(jnp.clip(changed / moved, 0.01, 100.0))
            scaled = jnp.clip(factor * jnp.sqrt(ratio), first / limit, first * limit)
            return jnp.where(seen, scaled, factor), jnp.where(seen, moved * ratio, evidence)

        learnt = jax.tree.map(
            learn, self.factor, self.evidence, self.first_factor, secant.step, secant.change
        )
        factor, evidence = jax.tree.transpose(jax.tree.structure(self.factor), None, learnt)
        return Scaling(factor, evidence, self.first_factor)


Stretch = Scaling  # its name in stored states


def _decades(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Logarithms about their mean, or 0; and which values have one."""
    is_known = (values > 0) & (values < jnp.inf)
    logs = jnp.log10(jnp.where(is_known, values, 1.0))
    mean = divide(jnp.sum(logs), jnp.sum(is_known, dtype=logs.dtype))
    return jnp.where(is_known, logs - mean, 0.0), is_known


def first_tau(w: Any, magnitude: jax.Array, size: jax.Array) -> jax.Array:
    """A tau whose step moves the steepest coordinate a tenth of the length of x."""
    slope = largest_magnitude(w)
    return jnp.where(slope > 0, 5 * slope, jnp.where(magnitude > 0, magnitude, 1.0) / size) / size


def largest_tau(dtype: Any) -> float:
    """The ceiling on tau, which leaves room to multiply by it."""
    return float(jnp.finfo(dtype).max * jnp.finfo(dtype).eps)


def usable_tau(tau: jax.Array, w: Any, size: jax.Array) -> jax.Array:
    """tau, kept where the step neither overflows nor drowns x in rounding."""
    info = jnp.finfo(tau.dtype)
    floor = info.eps**0.5 * largest_magnitude(w) / size
    return jnp.clip(jnp.maximum(tau, floor), info.tiny / info.eps, largest_tau(tau.dtype))
