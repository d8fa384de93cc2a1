"""Shor's r-algorithm, which takes over from the default method at a kink.

Proximal steps jam where the objective has a ridge, since each side's gradient points across
it. Shrinking space along differences of gradients turns the steps along the ridge. The set
enters through its projection P: the function climbed is F(P(u)) - ||u - P(u)||. A squared
distance would be flat just outside the set, where any point would then pass for stationary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import run_if, scan
from ipbc_jax._linalg.numerics import all_finite, divide, length, select
from ipbc_jax._linalg.vectors import polar
from ipbc_jax._methods.base import Certificate, Heir, Method, State
from ipbc_jax._problem.gauss_seidel import proximal_pass
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of
from ipbc_jax.penalties import L0
from ipbc_jax.sets import Projection

_MOST_VARIABLES = 4096  # it keeps 13 numbers for each pair of variables
_SHRINK = 1 / 3
_NEWTON_STEPS = 60


class _Walk(NamedTuple):
    """In units where x and the objective are of order one."""

    u: jax.Array
    gradient: jax.Array  # where this line search began
    basis: jax.Array
    stride: jax.Array
    strides_taken: jax.Array
    recent_points: jax.Array
    recent_gradients: jax.Array
    visits: jax.Array
    shares: jax.Array  # of the recent gradients in their shortest mix


class _Pieces(NamedTuple):
    """Points on every side of a kink, whose shares are the multipliers of the pieces there."""

    method: "SpaceDilation"
    points: jax.Array
    shares: jax.Array
    steepest: jax.Array  # the length of their longest gradient
    is_stationary: jax.Array

    def meet_at(self, problem: Problem, x: Any) -> jax.Array:
        """Whether they are stationary and all have x's value, as they do not across a jump."""
        u = ravel_pytree(x)[0] / self.method.size
        level, eps = self.method._climbed(problem, u, x)[0], jnp.finfo(u.dtype).eps
        distances = jax.vmap(length)(self.points - u[None, :])
        explained = (4 * self.steepest + distances) * distances + 64 * eps * (1 + jnp.abs(level))
        return self.is_stationary & jnp.all(jnp.abs(self._levels(problem, x) - level) <= explained)

    def _levels(self, problem: Problem, x: Any) -> jax.Array:
        return jax.vmap(lambda u: self.method._climbed(problem, u, x)[0])(self.points)

    def value(self, problem: Problem, x: Any) -> jax.Array:
        """A number whose derivative in the problem's data is that of the optimal value."""
        return problem._sign * self.method.magnitude * (self.shares @ self._levels(problem, x))


class SpaceDilation(Method):
    """Its residual is small when some mix of the gradients near x nearly cancels.

    Attributes:
        size: The length of x.
        magnitude: The size of the objective's terms.
    """

    size: jax.Array
    magnitude: jax.Array

    def _climbed(self, problem: Problem, u: jax.Array, like: Any) -> tuple[jax.Array, Any]:
        x = problem._project(ravel_pytree(like)[1](u * self.size))
        value, outside = problem._objective(x), u - ravel_pytree(x)[0] / self.size
        return problem._sign * value / self.magnitude - polar(outside)[0], (x, value)

    def _evaluate(self, problem: Problem, state: State) -> State:
        u = ravel_pytree(state.x)[0] / self.size
        window, count = jnp.zeros((6 * u.size + 20, u.size), u.dtype), jnp.int32(0)
        basis, stride = jnp.eye(u.size, dtype=u.dtype), jnp.asarray(1e-2, u.dtype)
        walk = _Walk(u, 0 * u, basis, stride, count, window, window, count, window[:, 0])
        return state._replace(_memory=walk)

    def _step(self, problem: Problem, state: State) -> State:
        walk: _Walk = state._memory
        eps = jnp.finfo(walk.u.dtype).eps
        seen = walk.gradient @ walk.basis
        # With no gradient yet, step a little aside: x may sit exactly on the kink.
        aside = eps**0.5 * jnp.sin(1 + jnp.arange(seen.size, dtype=seen.dtype) ** 2)
        direction = jnp.where(length(seen) > 0, walk.basis @ divide(seen, length(seen)), aside)
        u = walk.u + walk.stride * direction
        gradient, (x, value) = jax.grad(self._climbed, 1, has_aux=True)(problem, u, state.x)
        usable = all_finite((value, gradient))
        walked, retreated = (
            _walked(walk, u, gradient, direction),
            walk._replace(stride=walk.stride / 2),
        )
        walk = _recorded(
            _Walk._make([*select(usable, walked[:5], retreated[:5]), *walk[5:]]), gradient, usable
        )

        window = len(walk.recent_points)
        due = usable & (walk.visits >= window) & (walk.visits % (window // 4) == 0)
        known = state.residual, walk.shares
        residual, shares = run_if(due, lambda _: _goldstein_residual(walk), known)
        frozen = due & (jnp.max(jnp.abs(walk.recent_points - u[None, :])) <= 4 * eps)
        better = usable & (problem._sign * (value - state.value) >= 0)
        x, value = select(better, (x, value), (state.x, state.value))
        status = first_of(
            (problem._sign * value > self.magnitude / eps, Status.UNBOUNDED),
            (frozen | (walk.stride < eps**2), Status.STALLED),
        )
        moved = state._replace(x=x, x_prev=state.x, value=value, residual=residual)
        walk = walk._replace(shares=shares)
        return moved._replace(num_steps=state.num_steps + 1, status=status, _memory=walk)

    def _certificate(self, problem: Problem, state: State, tol: jax.Array) -> Certificate:
        return Certificate(self._block_taus(problem, state), self._pieces(state, tol))

    def _pieces(self, state: State, tol: jax.Array) -> _Pieces:
        walk: _Walk = state._memory
        is_stationary = (state.residual < tol) & jnp.any(walk.shares > 0)
        points = jnp.where(is_stationary, walk.recent_points, walk.u[None, :])
        steepest = jnp.max(jax.vmap(length)(walk.recent_gradients))
        return _Pieces(self, points, walk.shares, steepest, is_stationary)

    def _block_taus(self, problem: Problem, state: State) -> list[jax.Array]:
        """NaN at a kink, where one piece's gradient would give wrong derivatives silently."""
        tau = self.magnitude / self.size**2
        moved = proximal_pass(problem, state.x, problem._map(lambda *_: tau, state.x))
        gap = length(ravel_pytree(moved)[0] - ravel_pytree(state.x)[0]) / self.size
        tau = jnp.where(gap < jnp.finfo(gap.dtype).eps ** 0.35, tau, jnp.nan)
        return problem._map(lambda *_: tau, state.x)


def _recorded(walk: _Walk, gradient: jax.Array, usable: jax.Array) -> _Walk:
    slot = walk.visits % len(walk.recent_points)
    points, gradients = (
        table.at[slot].set(jnp.where(usable, row, table[slot]))
        for table, row in ((walk.recent_points, walk.u), (walk.recent_gradients, gradient))
    )
    visits = walk.visits + usable.astype(jnp.int32)
    return walk._replace(recent_points=points, recent_gradients=gradients, visits=visits)


def _walked(walk: _Walk, u: jax.Array, gradient: jax.Array, direction: jax.Array) -> _Walk:
    """Stride on while the function rises; once it falls, shrink space and turn."""
    walk, taken = walk._replace(u=u), walk.strides_taken + 1
    onward = walk._replace(
        stride=walk.stride * jnp.where(taken >= 3, 1.2, 1.0), strides_taken=taken
    )
    change = (gradient - walk.gradient) @ walk.basis
    axis = divide(change, length(change))
    basis = walk.basis - (1 - _SHRINK) * jnp.outer(walk.basis @ axis, axis)
    peak = jnp.max(jnp.abs(basis))
    turned = walk._replace(
        gradient=gradient,
        basis=basis / peak,
        stride=walk.stride * peak * jnp.where(taken == 1, 0.9, 1.0),
        strides_taken=jnp.zeros_like(taken),
    )
    return select((gradient @ direction > 0) & jnp.any(walk.gradient != 0), onward, turned)


def _goldstein_residual(walk: _Walk) -> tuple[jax.Array, jax.Array]:
    """The larger of the recent points' spread and their gradients' shortest mix; and that mix."""
    peak = jnp.max(jnp.abs(walk.recent_gradients))
    gradients = divide(walk.recent_gradients, peak)
    eye, eps = jnp.eye(walk.u.size, dtype=peak.dtype), jnp.finfo(peak.dtype).eps

    # The gradient of logsumexp(gradients @ d) is such a mix, and Newton's method shortens it.
    def newton(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, Any]:
        d, radius = carry
        shares = jax.nn.softmax(gradients @ d)
        mix = shares @ gradients
        centred = gradients - mix[None, :]
        curvature = centred.T @ (shares[:, None] * centred)
        damping = length(mix) / radius + eps
        step = -jnp.linalg.solve(curvature + damping * eye, mix)
        # Nearly parallel pieces put the minimum far away, so the radius grows while steps succeed.
        fell = jax.nn.logsumexp(gradients @ step, b=shares) <= mix @ step / 4 + 8 * eps
        return select(fell, (d + step, 2 * radius), (d, radius / 4)), (length(mix), d)

    start = jnp.zeros_like(walk.u), jnp.ones_like(peak)
    _, (lengths, tilts) = scan(newton, start, length=_NEWTON_STEPS)
    spread = jnp.max(jnp.abs(walk.recent_points - walk.u[None, :]))
    best = jnp.nanargmin(lengths)
    return jnp.maximum(spread, peak * lengths[best]), jax.nn.softmax(gradients @ tilts[best])


def as_heirs(
    problem: Problem, x: Any, sizes: Callable[[State], tuple[jax.Array, jax.Array]], after: int
) -> list[Heir]:
    """This method, if there may be kinks and it suits the problem. `sizes` gives its fields."""
    is_exact = problem.coupling is not None and problem.coupling._always_exact
    is_opaque = any(
        isinstance(b.penalty, L0) or isinstance(b.constraint, Projection) or b.gradient is not None
        for b in problem._blocks
    )
    is_large = sum(leaf.size for leaf in jax.tree.leaves(x)) > _MOST_VARIABLES
    if is_exact or is_opaque or is_large or problem.subject_to or not problem._may_have_kinks(x):
        return []

    def build(state: State, _: jax.Array) -> Method:
        return SpaceDilation(*(jnp.where(size > 0, size, 1.0) for size in sizes(state)))

    return [Heir(build, after)]
