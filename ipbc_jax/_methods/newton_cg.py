"""Newton's method without a Hessian, to test whether first-order steps have converged.

A small gradient does not show that little is left to gain: along a narrow valley, much may be.
With P the derivative of the proximal map, conjugate gradients solve

    (P H P + P - P P) d = r

for the proximal residual r, using exact products with H (Nocedal and Wright, Algorithm 7.2). A run
has converged if the decrement r'd is small, and no step along d gains more than tol.

Along a direction of zero curvature a denominator may shrink, which magnifies the gain (Dinkelbach,
1967). If the interior point is the next stage, the slope along it must be small too.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.equilibration import equilibrating
from ipbc_jax._linalg.numerics import all_finite, divide, length, select, where
from ipbc_jax._methods.adaptive import kept_denominators, learnt_metric
from ipbc_jax._methods.base import State
from ipbc_jax._methods.flat_problem import FlatProblem
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._methods.solver import Solver
from ipbc_jax._methods.stationarity import extents, rounding_noise
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.structure import Structure
from ipbc_jax._problem.view import Evaluation
from ipbc_jax._status import Status, first_of


@dataclasses.dataclass(frozen=True)
class Constants:
    products_a_variable: int = 4  # rounding keeps conjugate gradients from ending in n
    most_if_nonsmooth: int = 60  # there the model only proposes a step
    flat_gain: float = 1e-2  # of the objective; a solve cut short by so much shows nothing
    backtrack: float = 0.25
    most_slope: float = 30.0  # in units of the least gain, as the slope is of first order
    slope_noise: float = 8.0  # in units of eps; a ratio that ignores the length of x has this much


CONSTANTS = Constants()


class _Model(NamedTuple):
    """Newton's step from x."""

    x: jax.Array
    value: jax.Array  # signed for maximising
    w: jax.Array
    d: jax.Array  # with the part of the gradient that the proximal map takes back
    decrement: jax.Array  # along the directions that have curvature
    predicted: jax.Array  # twice the gain along all of d
    least: jax.Array  # the gain that counts
    hides_gain: jax.Array  # whether there is a slope that counts, and that the model does not see


class _Memory(NamedTuple):
    model: _Model
    alpha: jax.Array
    is_refuted: jax.Array  # whether the earlier stage was wrong to converge


class NewtonCG(Solver):
    """Its residual is the one it was given. If refuted, it is the decrement, or else infinite."""

    def __init__(
        self, found: Structure, is_followed: bool, problem: Problem, start: Any, tol: jax.Array
    ) -> None:
        super().__init__(problem, start, tol)
        self._is_smooth, self._unravel = found.smoothness.is_smooth, ravel_pytree(start)[1]
        self._found, self._tests_slopes = found, self._is_smooth and is_followed

    def init(self, state: State) -> State:
        self._space = FlatProblem(self.problem, state)
        self._learnt = learnt_metric(self.problem, state)
        x, zero = ravel_pytree(state.x)[0], jnp.zeros_like(state.value)
        self._least_slope = zero + (CONSTANTS.flat_gain if self._is_smooth else jnp.inf)
        if self._is_smooth and self._found.is_black_box:
            self._least_slope = zero + self.tol  # no dense Newton method could take over
        if self._tests_slopes:
            kept = self.problem._map(kept_denominators, state.x, state._memory)
            self._least_slope = self.tol * jnp.stack([*map(jnp.min, kept)]).min()
            self._least_slope += CONSTANTS.slope_noise * jnp.finfo(x.dtype).eps
        # The first step evaluates x itself, so that the functions are compiled once.
        model = _Model(x, zero - jnp.inf, 0 * x, 0 * x, zero, zero, zero, zero > 0)
        memory = _Memory(model, zero + 1, state.status != Status.CONVERGED)
        return state._replace(status=first_of(), _memory=memory)

    def step(self, state: State) -> State:
        old, alpha, is_refuted = state._memory
        is_first = old.value == -jnp.inf
        trial = where(is_first, old.x, self._space.prox(old.x + alpha * old.d, alpha))
        at, change = jax.linearize(self._space.evaluate, trial)
        gains = is_first | ((at.value > old.value + old.least) & all_finite((at.value, at.w)))
        model = select(gains, self._model(trial, at, lambda v: change(v).w, gains), old)
        alpha = where(gains, 1.0, alpha * CONSTANTS.backtrack)
        is_refuted |= gains & ~is_first

        # The projection may have cut the step short, so a shorter one can promise as much.
        predicted = jnp.fmax(alpha * model.predicted, where(gains, 0.0, old.w @ (trial - old.x)))
        may_gain = predicted > 2 * model.least
        has_ended = (alpha < jnp.finfo(alpha.dtype).eps ** 2) | ~may_gain
        is_hidden = model.hides_gain | (has_ended & may_gain)
        # At a nonsmooth point the model means nothing, and only a real gain refutes convergence.
        holds = ~(model.decrement > 2 * model.least) & ~is_hidden
        holds |= ~is_refuted & (not self._is_smooth)
        residual = where(is_hidden, jnp.inf, self.tol * model.decrement / (2 * model.least))
        return state._replace(
            x=self._unravel(model.x),
            x_prev=state.x,
            value=where(is_refuted, self.problem._sign * model.value, state.value),
            residual=where(is_refuted | (has_ended & ~holds), residual, state.residual),
            num_steps=state.num_steps + is_refuted.astype(jnp.int32),
            status=first_of((has_ended & holds, Status.CONVERGED), (has_ended, Status.STALLED)),
            _memory=_Memory(model, alpha, is_refuted),
        )

    def _model(self, x: jax.Array, at: Evaluation, w_change: Any, is_needed: jax.Array) -> _Model:
        by, found, eps = self._learnt.factors, self._found, jnp.finfo(x.dtype).eps
        target, extent = x + at.w / by / by, extents(x, self._learnt.peaks)
        moved, prox_change, error = self._space.linearized_prox(found, target, extent, by)
        step, sizes = (moved - x) * by, extent * by

        def P(v: jax.Array) -> jax.Array:
            return prox_change(v / by) * by

        def times(v: jax.Array) -> jax.Array:
            along = P(v)
            of_the_set = along - P(along)
            is_rounding = length(of_the_set) <= 8 * error * length(v)
            return where(is_rounding, 0.0, of_the_set) - P(w_change(along / by) / by)

        slopes = (at.w - jnp.nan_to_num(jax.grad(self._space.penalty)(moved))) / by
        # Rounding x swallows a small slope, so that part of the residual comes from the gradient.
        r = step + P(at.w / by - (target - x) * by) if found.has_own_projection else P(slopes)
        s = equilibrating(times, r)
        # Where the objective tends to zero, rounding x loses as much as is left to gain.
        least = self.tol * at.magnitude + rounding_noise(at) + length(8 * eps * sizes / s) ** 2
        # A truncated solve understates the decrement, so it cannot show convergence.
        most = CONSTANTS.products_a_variable * r.size
        most = most if self._is_smooth else min(most, CONSTANTS.most_if_nonsmooth)
        radius, least_slope = length(sizes / s), self._least_slope * at.magnitude
        d, decrement, predicted = _steihaug(
            lambda v: s * times(s * v), s * r, radius, where(is_needed, most, 0), least, least_slope
        )

        hides_gain = predicted - decrement > 2 * least_slope
        # P describes the face where the proximal step ends, and misses the gain on the way there.
        # A sparse set's map may jump to another support however near a solution x is.
        on_the_way = where((x != 0) | (not found.has_sparsity), slopes * (step - r), 0.0)
        hides_gain |= jnp.sum(on_the_way) > CONSTANTS.most_slope * least
        if self._is_smooth and found.is_black_box and found.linear_constraints != 0:
            # Where P mixes the entries, its error can pass for curvature.
            hides_gain |= jnp.abs(r) @ sizes > CONSTANTS.most_slope * least
        d, predicted = (s * d + (at.w / by - r)) / by, jnp.fmax(predicted, at.w @ (moved - x))
        return _Model(x, at.value, at.w, d, decrement, predicted, least, hides_gain)

    def terminate(self, state: State) -> Status:
        return state.status

    def optimality(self, state: State) -> FixedPoint:
        return FixedPoint(self._learnt.taus, is_near_stationary(state))


def _steihaug(
    times: Any,
    b: jax.Array,
    radius: jax.Array,
    most: jax.Array,
    least: jax.Array,
    least_slope: jax.Array,
) -> Any:
    """The step, and twice the model's gain without and with its last direction, if that is flat.

    A direction with no curvature, or a negative one, is followed as far as the radius. The
    iteration ends early if the gain would stay under `least` at the lowest curvature that counts,
    and the slope that is left would gain under `least_slope` over the radius.
    """
    scale, eps = length(b), jnp.finfo(b.dtype).eps
    negligible = divide(divide(2 * least, scale), scale)

    def step(carry: Any) -> Any:
        d, decrement, _, r, p, count = carry
        Ap = times(p)
        rr, curvature = r @ r, p @ Ap
        is_curved = curvature > 8 * eps * (p @ p)
        alpha = where(is_curved, rr / curvature, divide(radius, scale * length(p)))
        gain = decrement + alpha * (2 * rr - alpha * jnp.minimum(curvature, rr / alpha))
        left = r - alpha * Ap
        may_gain = gain + left @ left / (8 * eps) > negligible
        may_gain |= length(left) * scale * radius > least_slope
        count = where(is_curved & may_gain & (length(left) > eps**0.75), count + 1, most)
        following = left + left @ left / rr * p
        return d + alpha * p, where(is_curved, gain, decrement), gain, left, following, count

    r = divide(b, scale)
    start = 0 * r, 0 * scale, 0 * scale, r, r, 0 * most
    d, decrement, gain, *_ = while_loop(lambda now: now[5] < most, step, start)
    return scale * d, scale * decrement * scale, scale * gain * scale
