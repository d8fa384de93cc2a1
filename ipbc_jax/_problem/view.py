"""One block as a method sees it: the others held fixed, and always to be maximised."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from optax import tree

from ipbc_jax._jax.calls import call
from ipbc_jax._jax.complex_parts import conjugate, has_complex
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import all_finite, inner, irregular
from ipbc_jax._linalg.vectors import change_of, scale_of
from ipbc_jax._problem.block import Block, SmoothBlock, per_ratio, shaped_like
from ipbc_jax._problem.smoothness import smoothness
from ipbc_jax._status import Status, first_of
from ipbc_jax.penalties import L1
from ipbc_jax.penalties._proximal import soft_threshold
from ipbc_jax.sets import Box
from ipbc_jax.sets._base import Unconstrained
from ipbc_jax.sets._points import scalar


class Evaluation(NamedTuple):
    """A block's share of the objective at one point."""

    f: jax.Array
    g: jax.Array
    own: jax.Array  # the ratios less the penalty
    h: jax.Array
    magnitude: jax.Array  # the terms' absolute sum, which sets the rounding error
    w: Any  # the gradient of whatever the proximal map does not handle

    @property
    def value(self) -> jax.Array:
        return self.own + self.h

    def status(self) -> Status:
        """What is wrong at a point that a method stands on."""
        return first_of(
            (jnp.any(self.g <= 0), Status.NONPOSITIVE_DENOMINATOR),
            (~all_finite((self.value, self.w)), Status.NONFINITE_OBJECTIVE),
        )


class Tilt(NamedTuple):
    """A term slope'd - curvature ||d||^2 / 2 added to the objective, where d = x - center."""

    slope: Any
    center: Any
    curvature: jax.Array


class BlockView(NamedTuple):
    """A block, with the coupling as a function of that block alone."""

    block: Block
    sign: int
    tilt: Tilt | None = None
    h: Callable[[Any], jax.Array] | None = None
    maximize: Callable[[Any, jax.Array], Any] | None = None  # absent: h is linearised

    def scaling_range(self, x: Any) -> float:
        """How far the proximal map lets the coordinates' weights differ; see `Set`."""
        penalty, constraint = self.block.penalty, self.block.constraint
        is_entrywise = isinstance(constraint, Box | Unconstrained) and not has_complex(x)
        is_separable = penalty is None or (isinstance(penalty, L1) and is_entrywise)
        return constraint._scaling_range if is_separable and self.maximize is None else 0.0

    def shrunk(self, point: Any, tau: jax.Array, by: Any) -> Any:
        """The penalty's part of `prox` with the weights tau * by**2, before the projection."""
        if self.block.penalty is None:
            return point
        cost = scalar(self.block.penalty.weight, "weight", tau.dtype) / (2 * tau)
        return jax.tree.map(lambda entry, by: soft_threshold(entry, cost / by / by), point, by)

    def weights(self, f: jax.Array) -> jax.Array:
        weights = self.block.weights
        return self.sign * per_ratio(1.0 if weights is None else weights, "weights", f)

    def penalty(self, x: Any) -> Any:
        return 0.0 if self.block.penalty is None else self.block.penalty.value(x)

    def ratios_value(self, x: Any) -> jax.Array:
        f, g = self.block._terms(x)
        return jnp.sum(self.weights(f) * (f / g))

    def differentiable_ratios(self, x: Any) -> jax.Array:
        """`ratios_value`, whose derivative in x is the block's own gradient if it has one."""
        if self.block.gradient is None:
            return self.ratios_value(x)
        return _with_own_gradient(self.sign, self.block, x)

    def own_value(self, x: Any) -> jax.Array:
        return self.ratios_value(x) - self.penalty(x)

    def doubtful_terms(self, x: Any) -> tuple[Any, Any]:
        """The numerators and denominators, unless they are known to be smooth."""
        return (None, None) if isinstance(self.block, SmoothBlock) else self.block._terms(x)

    def evaluate(self, x: Any) -> Evaluation:
        """The value and a subgradient."""

        def terms(point: Any) -> tuple[Any, Any]:
            f, g = self.doubtful_terms(point)
            return g, (f, self.h and self.h(point))

        found, kind = self.differentiate(x), smoothness(terms, x)
        if not (kind.has_roots or kind.is_opaque):
            return found

        # Autodiff gives NaN for a norm at zero. A gradient nearby is a limiting subgradient.
        flat, unravel = ravel_pytree(x)

        def try_nearby(carry: tuple[Any, jax.Array, jax.Array]) -> tuple[Any, ...]:
            _, side, tries = carry
            reach = jnp.finfo(flat.dtype).eps * scale_of(flat)
            w = self.differentiate(unravel(flat + reach * side)).w
            # That side may be outside the function's domain, as above 1 for sqrt(1 - x).
            return w, jnp.where(jnp.isfinite(ravel_pytree(w)[0]), side, -side), tries + 1

        def has_no_gradient(carry: tuple[Any, jax.Array, jax.Array]) -> jax.Array:
            return jnp.isfinite(found.value) & ~all_finite(carry[0]) & (carry[2] < 2)

        start = (found.w, 3 + irregular(flat.size, flat.dtype), jnp.int32(0))
        return found._replace(w=while_loop(has_no_gradient, try_nearby, start)[0])

    def evaluate_along_set(self, x: Any) -> Evaluation:
        """`evaluate`, keeping the `tangent` part of the subgradient."""
        at = self.evaluate(x)
        return at._replace(w=self.tangent(x, at.w))

    def differentiate(self, x: Any) -> Evaluation:
        """The value and the gradient, at a point where there is one."""
        if self.block.gradient is None:
            (f, g), pull_back = self.block._linearize(x)
            # The quotient rule, arranged so that g**2 cannot overflow.
            slope = self.weights(f) / g
            (w,) = pull_back((slope, -slope * (f / g)))
        else:
            f, g = self.block._terms(x)
            w = _own_gradient(self.sign, self.block, x)
        terms, penalty = self.weights(f) * (f / g), self.penalty(x)
        own, h = jnp.sum(terms) - penalty, jnp.zeros((), f.dtype)
        if self.h is not None and self.maximize is None:
            h, slope_of_h = jax.value_and_grad(self.h)(x)
            w = tree.add(w, slope_of_h)
        elif self.h is not None:
            h = self.h(x)
        if self.tilt is not None:
            slope, center, curvature = self.tilt
            d = tree.sub(x, center)
            h += inner(slope, d) - curvature * inner(d, d) / 2
            w = tree.add_scale(tree.add(w, slope), -curvature, d)
        return Evaluation(f, g, own, h, jnp.sum(jnp.abs(terms)) + penalty + jnp.abs(h), w)

    def prox(self, point: Any, tau: jax.Array) -> Any:
        """The argmax over the set of (what is not linearised) - tau ||x - point||^2."""
        if self.maximize is not None:
            return self.maximize(point, tau)
        if self.block.penalty is not None:
            return self.block.penalty.prox(point, 0.5 / tau, self.block.constraint)
        return self.block.constraint.project(point)

    def tangent(self, x: Any, w: Any) -> Any:
        """`w` without the part that the set's equalities cancel anyway."""
        return w if self.maximize is not None else self.block.constraint._tangent(x, w)


def _own_gradient(sign: int, block: Any, x: Any) -> Any:
    w = call(block.gradient, "gradient function", x=x, args=block.args)
    return tree.scale(sign, conjugate(shaped_like(x, w, "gradient")))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_own_gradient(sign: int, block: Block, x: Any) -> jax.Array:
    return BlockView(block, sign).ratios_value(x)


@functools.partial(_with_own_gradient.defjvp, symbolic_zeros=True)
def _with_own_gradient_jvp(sign: int, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    block, x = primals
    value = _with_own_gradient(sign, block, x)
    pairs = zip(
        jax.tree.leaves(_own_gradient(sign, block, x)), jax.tree.leaves(tangents[1]), strict=True
    )
    changes = [inner(w, dx) for w, dx in pairs if not isinstance(dx, SymbolicZero)]
    # Only data that change are differentiated, which spares a callback that does not read them.
    by_data = change_of(lambda b: BlockView(b, sign).ratios_value(x), (block,), tangents[:1])
    return value, sum(changes, by_data)
