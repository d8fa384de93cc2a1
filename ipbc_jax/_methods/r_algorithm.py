"""Shor's r-algorithm, for an objective that is nonsmooth in ways that cannot be smoothed.

Proximal steps jam on a ridge, since each side's gradient points across it. This method moves along
B B' g, and after each line search shrinks B along the change in the gradient, which turns the steps
along the ridge (Shor, "Minimization methods for non-differentiable functions", 1985).

The set enters through its projection P: the function maximised is F(P(u)) - ||u - P(u)||. A squared
distance would be flat just outside the set, where any point would then pass for stationary.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import run_if, scan
from ipbc_jax._linalg.numerics import all_finite, divide, length, select
from ipbc_jax._linalg.vectors import polar
from ipbc_jax._methods.adaptive_constants import CONSTANTS as PROXIMAL
from ipbc_jax._methods.base import State
from ipbc_jax._methods.optimality import FixedPoint, Perturbation, Tangents, is_near_stationary
from ipbc_jax._methods.solver import Solver
from ipbc_jax._problem.gauss_seidel import proximal_map
from ipbc_jax._problem.problem import Problem
from ipbc_jax._status import Status, first_of


@dataclasses.dataclass(frozen=True)
class Constants:
    dilation: float = 3.0  # Shor's alpha, which he advises between 2 and 3
    first_step: float = 1e-2  # as a share of the length of x
    growth: float = 1.2  # of the step, from the third in one line search
    shrinkage: float = 0.9  # after a line search of one step
    newton_steps: int = 60  # towards the shortest convex combination of the bundle


CONSTANTS = Constants()


class _Iterate(NamedTuple):
    """In units where x and the objective are of order one."""

    u: jax.Array
    gradient: jax.Array  # where this line search began
    basis: jax.Array
    step: jax.Array
    steps_taken: jax.Array
    recent_points: jax.Array
    recent_gradients: jax.Array
    visits: jax.Array


class _Scales(NamedTuple):
    """The length of x, and the size of the objective's terms."""

    size: jax.Array
    magnitude: jax.Array

    def penalised(self, problem: Problem, u: jax.Array, like: Any) -> tuple[jax.Array, Any]:
        x = problem._project(ravel_pytree(like)[1](u * self.size))
        value, outside = problem._objective(x), u - ravel_pytree(x)[0] / self.size
        return problem._sign * value / self.magnitude - polar(outside)[0], (x, value)


class Bundle(NamedTuple):
    """Points on every side of x, whose shares are the multipliers of the pieces that meet there.

    They give the value a derivative. x has one only if it is a smooth point after all.
    """

    smooth: FixedPoint
    scales: _Scales
    points: jax.Array
    steepest: jax.Array  # the length of their longest gradient
    holds: jax.Array

    @property
    def unknowns(self) -> None:
        return None

    def _levels(self, problem: Problem, x: Any) -> jax.Array:
        return jax.vmap(lambda u: self.scales.penalised(problem, u, x)[0])(self.points)

    def _is_continuous(self, problem: Problem, x: Any) -> jax.Array:
        """Whether they all have x's value, as they do not across a jump."""
        u = ravel_pytree(x)[0] / self.scales.size
        level, eps = self.scales.penalised(problem, u, x)[0], jnp.finfo(u.dtype).eps
        distances = jax.vmap(length)(self.points - u[None, :])
        explained = (4 * self.steepest + distances) * distances + 64 * eps * (1 + jnp.abs(level))
        return jnp.all(jnp.abs(self._levels(problem, x) - level) <= explained)

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        """Rounding decides which piece a point is on, so one evaluation gives levels and shares."""
        differentiate = jax.value_and_grad(lambda u: self.scales.penalised(problem, u, x)[0])
        levels, gradients = jax.vmap(differentiate)(self.points)
        shortest, shares = _shortest_combination(jax.lax.stop_gradient(gradients))
        is_short = shortest <= jnp.finfo(shortest.dtype).eps ** (1 / 3) * (1 + self.steepest)
        shares = jnp.where(self.holds & ~is_short, jnp.nan, shares)
        return problem._sign * self.scales.magnitude * (shares @ levels)

    def tangents(self, change: Perturbation, x: Any, unknowns: None, is_used: Any) -> Tangents:
        found = self.smooth.tangents(change, x, None, is_used)
        is_mixed = is_used & self.holds & ~found.has_value
        is_mixed &= self._is_continuous(*jax.lax.stop_gradient((change.problem, x)))
        mixed = change.of(lambda problem: self.envelope(problem, x), is_mixed)
        value = jnp.where(is_mixed, mixed, found.value)
        return found._replace(value=value, has_value=found.has_value | is_mixed)


class RAlgorithm(Solver):
    """Its residual is Goldstein's: some convex combination of the gradients near x is short."""

    def init(self, state: State) -> State:
        # x and F may tend to zero, so each scale keeps a share of what it was at the start.
        sizes = [(length(x), self.problem._magnitude(x)) for x in (state.x, self.start)]
        scales = (jnp.fmax(now, PROXIMAL.floor * first) for now, first in zip(*sizes, strict=True))
        self._scales = _Scales(*(jnp.where(each > 0, each, 1.0) for each in scales))
        u = ravel_pytree(state.x)[0] / self._scales.size
        window, count = jnp.zeros((6 * u.size + 20, u.size), u.dtype), jnp.int32(0)
        basis, step = jnp.eye(u.size, dtype=u.dtype), jnp.asarray(CONSTANTS.first_step, u.dtype)
        now = _Iterate(u, 0 * u, basis, step, count, window, window, count)
        return state._replace(status=first_of(), residual=step + jnp.inf, _memory=now)

    def step(self, state: State) -> State:
        problem = self.problem
        now: _Iterate = state._memory
        eps = jnp.finfo(now.u.dtype).eps
        seen = now.gradient @ now.basis
        # With no gradient yet, step a little aside: x may sit exactly on a nonsmooth point.
        aside = eps**0.5 * jnp.sin(1 + jnp.arange(seen.size, dtype=seen.dtype) ** 2)
        direction = jnp.where(length(seen) > 0, now.basis @ divide(seen, length(seen)), aside)
        u = now.u + now.step * direction
        gradient, (x, value) = jax.grad(self._scales.penalised, 1, has_aux=True)(
            problem, u, state.x
        )
        usable = all_finite((value, gradient))
        stepped, retreated = (
            _stepped(now, u, gradient, direction),
            now._replace(step=now.step / 2),
        )
        now = _recorded(
            _Iterate._make([*select(usable, stepped[:5], retreated[:5]), *now[5:]]),
            gradient,
            usable,
        )

        window = len(now.recent_points)
        due = usable & (now.visits >= window) & (now.visits % (window // 4) == 0)
        residual = run_if(due, lambda _: _goldstein_residual(now), state.residual)
        frozen = due & (jnp.max(jnp.abs(now.recent_points - u[None, :])) <= 4 * eps)
        better = usable & (problem._sign * (value - state.value) >= 0)
        x, value = select(better, (x, value), (state.x, state.value))
        status = first_of(
            (problem._sign * value > self._scales.magnitude / eps, Status.UNBOUNDED),
            (frozen | (now.step < eps**2), Status.STALLED),
        )
        moved = state._replace(x=x, x_prev=state.x, value=value, residual=residual)
        return moved._replace(num_steps=state.num_steps + 1, status=status, _memory=now)

    def optimality(self, state: State) -> Bundle:
        problem, (size, magnitude), now = self.problem, self._scales, state._memory
        is_stationary = state.residual < self.tol
        points = jnp.where(is_stationary, now.recent_points, now.u[None, :])
        steepest = jnp.max(jax.vmap(length)(now.recent_gradients))
        taus = problem._map(lambda *_: magnitude / size**2, state.x)
        # At a nonsmooth point, one piece's gradient leads away.
        moved = (
            ravel_pytree(proximal_map(problem, state.x, state.x, taus))[0]
            - ravel_pytree(state.x)[0]
        )
        is_fixed = length(moved) / size < jnp.finfo(size.dtype).eps ** 0.35
        smooth = FixedPoint(taus, is_fixed & is_near_stationary(state), is_stationary)
        return Bundle(smooth, self._scales, points, steepest, is_stationary)


def _recorded(now: _Iterate, gradient: jax.Array, usable: jax.Array) -> _Iterate:
    slot = now.visits % len(now.recent_points)
    points, gradients = (
        table.at[slot].set(jnp.where(usable, row, table[slot]))
        for table, row in ((now.recent_points, now.u), (now.recent_gradients, gradient))
    )
    visits = now.visits + usable.astype(jnp.int32)
    return now._replace(recent_points=points, recent_gradients=gradients, visits=visits)


def _stepped(now: _Iterate, u: jax.Array, gradient: jax.Array, direction: jax.Array) -> _Iterate:
    """Continue the line search while the function rises; then dilate space for a new direction."""
    now, taken = now._replace(u=u), now.steps_taken + 1
    onward = now._replace(
        step=now.step * jnp.where(taken >= 3, CONSTANTS.growth, 1.0), steps_taken=taken
    )
    change = (gradient - now.gradient) @ now.basis
    axis = divide(change, length(change))
    basis = now.basis - (1 - 1 / CONSTANTS.dilation) * jnp.outer(now.basis @ axis, axis)
    peak = jnp.max(jnp.abs(basis))
    turned = now._replace(
        gradient=gradient,
        basis=basis / peak,
        step=now.step * peak * jnp.where(taken == 1, CONSTANTS.shrinkage, 1.0),
        steps_taken=jnp.zeros_like(taken),
    )
    return select((gradient @ direction > 0) & jnp.any(now.gradient != 0), onward, turned)


def _goldstein_residual(now: _Iterate) -> jax.Array:
    """The larger of the recent points' spread and their gradients' shortest convex combination."""
    spread = jnp.max(jnp.abs(now.recent_points - now.u[None, :]))
    return jnp.maximum(spread, _shortest_combination(now.recent_gradients)[0])


def _shortest_combination(gradients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Its length, and the share of each row."""
    peak = jnp.max(jnp.abs(gradients))
    gradients = divide(gradients, peak)
    eye, eps = jnp.eye(gradients.shape[1], dtype=peak.dtype), jnp.finfo(peak.dtype).eps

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

    start = jnp.zeros_like(gradients[0]), jnp.ones_like(peak)
    _, (lengths, points) = scan(newton, start, length=CONSTANTS.newton_steps)
    best = jnp.nanargmin(lengths)
    return peak * lengths[best], jax.nn.softmax(gradients @ points[best])
