"""Limited-memory BFGS on the residual of the proximal step, for ill-conditioned problems.

With w the gradient and gamma a step size, the residual r = (prox(x + gamma w) - x) / gamma is zero
at a stationary point. H approximates the inverse of its derivative, as in PANOC (Stella, Themelis,
Sopasakis and Patrinos, 2017). The trial point

    prox(x + alpha (gamma w + H r - gamma r))

lies in the set, and keeps the push of the gradient that holds x on its active constraints. Where
rounding hides a gain, the residuals at both ends vouch for it (Hager and Zhang, 2005).

All blocks move at once, in the coordinates that the proximal steps before have learnt.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import all_finite, divide, largest_magnitude, length, select, where
from ipbc_jax._methods.adaptive import learnt_metric
from ipbc_jax._methods.base import State
from ipbc_jax._methods.flat_problem import FlatProblem
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._methods.solver import Solver, no_worse
from ipbc_jax._methods.stationarity import Progress, fault, rounding_noise
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.view import BlockView, Evaluation
from ipbc_jax._status import Status, first_of, unless_running


@dataclasses.dataclass(frozen=True)
class Constants:
    pairs: int = 12  # Nocedal and Wright, section 7.2, advise 3 to 20
    armijo: float = 1e-4  # their c_1
    backtrack: float = 0.3
    shortest: float = 1e-3  # a direction that fails down to this alpha is given up, with its pairs
    expansion: float = 4.0  # of gamma, where the objective does not curve downwards
    most_slope: float = 10.0  # in units of tol, for `FinalQuasiNewton`
    patience: int = 30  # steps in which neither the value nor the residual improves


CONSTANTS = Constants()


class _Memory(NamedTuple):
    at: Evaluation  # with w flat
    r: jax.Array
    d: jax.Array  # H r
    steps: jax.Array  # the pairs, newest first
    changes: jax.Array
    gamma: jax.Array  # at which r was found
    scale: jax.Array  # the first approximation to H
    alpha: jax.Array
    best: jax.Array
    predicted: jax.Array  # the largest gain since the value last improved
    progress: Progress


class QuasiNewton(Solver):
    """Its residual is that of the proximal steps; at the precision's limit, the model's gain."""

    def __init__(self, is_smooth: bool, problem: Problem, start: Any, tol: jax.Array) -> None:
        super().__init__(problem, start, tol)
        self._is_smooth, self._unravel = is_smooth, ravel_pytree(start)[1]

    def init(self, state: State) -> State:
        problem, self._space = self.problem, FlatProblem(self.problem, state)
        learnt = learnt_metric(problem, state)
        self._by, x, zero = learnt.factors, ravel_pytree(state.x)[0], jnp.zeros_like(state.value)
        # The first step evaluates x itself, so that the functions are compiled once.
        at = Evaluation(zero, zero, zero - jnp.inf, zero, learnt.peak_magnitude, jnp.zeros_like(x))
        progress = Progress.start(x * self._by, at)
        progress = progress._replace(peak=learnt.peaks)
        pairs = jnp.zeros((min(CONSTANTS.pairs, 2 * x.size), x.size), x.dtype)
        one = zero + 1
        memory = _Memory(at, at.w, at.w, pairs, pairs, one, one, one, at.own, zero, progress)
        return state._replace(status=first_of(), _memory=memory)

    def step(self, state: State) -> State:
        old, by, x = state._memory, self._by, ravel_pytree(state.x)[0]
        eps, is_first = jnp.finfo(x.dtype).eps, old.best == -jnp.inf
        push = old.gamma * (old.at.w / by - old.r)
        trial = self._space.prox(x + old.alpha * (old.d + push) / by, old.alpha * old.gamma)
        trial = where(is_first, x, trial)
        there = self._space.evaluate(trial)

        # A step far longer than x would end on the set's edge, and its residual say nothing.
        longest = divide(old.progress.size, largest_magnitude(old.at.w / by), jnp.inf)
        gamma, points = jnp.minimum(old.scale, longest), jnp.stack([x, trial])
        targets = points + gamma * jnp.stack([old.at.w, there.w]) / by[None, :] / by[None, :]
        moved = lax.map(lambda target: self._space.prox(target, gamma), targets)
        r, r_there = (moved - points) * by[None, :] / gamma
        s, y, gain = (trial - x) * by, r - r_there, there.value - old.at.value
        noise = rounding_noise(old.at)
        is_accepted = gain >= CONSTANTS.armijo * jnp.maximum(r @ s, 0.0) + noise
        is_accepted |= ((r + r_there) @ s > 0) & (
            there.value >= old.best - eps**0.6 * old.at.magnitude
        )
        is_accepted = is_first | (is_accepted & all_finite((there.value, there.w)))

        is_pair = is_accepted & (s @ y > eps * length(s) * length(y))
        is_given_up = ~is_accepted & (old.alpha < CONSTANTS.shortest)
        steps, changes = (
            where(is_pair, jnp.concatenate([new[None], table[:-1]]), where(is_given_up, 0.0, table))
            for new, table in ((s, old.steps), (y, old.changes))
        )
        y = where(s != 0, y, 0.0)
        has_negative_curvature = is_accepted & ~is_pair & (gain > noise) & ~is_first
        scale = where(
            is_pair,
            (s @ y) / (y @ y),
            old.scale * where(has_negative_curvature, CONSTANTS.expansion, 1.0).astype(x.dtype),
        )
        scale = jnp.minimum(scale, longest / eps**0.5)
        x, at, r = select(is_accepted, (trial, there, r_there), (x, old.at, r))
        d = _inverse_times(r, steps, changes, scale)

        progress = old.progress.scaled_to(x, by, at.magnitude)
        has_gained = is_accepted & (at.value > old.best + noise)
        # What rounding x would swallow of the gradient's step counts as a residual too.
        rounded_off = jnp.minimum(jnp.abs(at.w / by), eps * jnp.abs(x * by) / gamma)
        reach = gamma * length((jnp.abs(r) + rounded_off) / progress.size)
        shortfall = jnp.minimum(divide(reach * progress.size, length(d), 1.0), 1.0)
        progress = progress.after(reach, 0.5 / gamma, shortfall, at.magnitude, has_gained)

        is_idle = progress.steps_since_lowest >= CONSTANTS.patience
        # A model that has lost its pairs predicts too little, so its largest prediction counts.
        predicted = jnp.maximum(
            r @ d, where(progress.idle_steps <= CONSTANTS.patience // 6, 0.0, old.predicted)
        )
        remaining = predicted / progress.magnitude_floor(at.magnitude, 0.5 / gamma)
        # At a nonsmooth point the model's curvature is infinite, and predicts no gain.
        is_resolved = self._is_smooth & is_idle
        status = first_of(
            unless_running(fault(x, there)),
            (
                progress.steps_since_lowest >= (3 if self._is_smooth else 1) * CONSTANTS.patience,
                Status.STALLED,
            ),
        )
        alpha = where(is_accepted, 1.0, jnp.maximum(old.alpha * CONSTANTS.backtrack, eps**2))
        best = where(has_gained | is_first, at.value, old.best)
        return state._replace(
            x=self._unravel(x),
            x_prev=state.x,
            value=self.problem._sign * at.value,
            residual=where(
                is_resolved, jnp.minimum(remaining, progress.residual), progress.residual
            ),
            num_steps=state.num_steps + 1,
            status=status,
            _memory=_Memory(
                at, r, d, steps, changes, gamma, scale, alpha, best, predicted, progress
            ),
        )

    def finish(self, first: State, last: State) -> State:
        return no_worse(self.problem, first, last, True, True, jnp.inf)

    def is_certain(self, state: State) -> Any:
        return False

    def optimality(self, state: State) -> FixedPoint:
        def stiffest(view: BlockView, by: Any, _: None) -> jax.Array:
            return jnp.max(ravel_pytree(by)[0]) ** 2 / (2 * state._memory.scale)

        taus = self.problem._map(stiffest, self._unravel(self._by))
        return FixedPoint(taus, is_near_stationary(state))


class FinalQuasiNewton(QuasiNewton):
    """Where no Newton method can test convergence, steps go on for as long as theirs would.

    A few pairs can miss a narrow valley, so the model's gain counts only beside a small slope.
    """

    def terminate(self, state: State) -> Status:
        memory = state._memory
        is_idle = memory.progress.steps_since_lowest >= CONSTANTS.patience
        is_refined = (memory.best > -jnp.inf) & (is_idle | (state.residual < self.tol**2))
        is_refined &= memory.progress.residual < CONSTANTS.most_slope * self.tol
        return first_of((is_refined, super().terminate(state)), default=state.status)


def _inverse_times(
    r: jax.Array, steps: jax.Array, changes: jax.Array, scale: jax.Array
) -> jax.Array:
    """The two-loop recursion (Nocedal and Wright, Algorithm 7.4), on the entries that are free."""
    steps, changes = (where((r != 0)[None, :], each, 0.0) for each in (steps, changes))
    rho = divide(1.0, jnp.sum(steps * changes, axis=1))

    def subtract(q: jax.Array, pair: Any) -> tuple[jax.Array, jax.Array]:
        s, y, rho = pair
        alpha = rho * (s @ q)
        return q - alpha * y, alpha

    def add(d: jax.Array, pair: Any) -> tuple[jax.Array, None]:
        s, y, rho, alpha = pair
        return d + (alpha - rho * (y @ d)) * s, None

    q, alphas = scan(subtract, r, (steps, changes, rho))
    return scan(add, scale * q, [each[::-1] for each in (steps, changes, rho, alphas)])[0]
