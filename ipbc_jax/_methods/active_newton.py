"""An active-set Newton method for bounds and at most one linear constraint a'x <= b.

It finishes what proximal steps leave of a small ill-conditioned problem, and compiles to a fifth of
the interior point. With the variables on their bounds held, each step solves

    (H + rho a a' + damping D) p = -(g + y a),    a'(x + p) <= b,

where D is the metric that the proximal steps learnt, and rho makes the matrix definite across a
constraint that binds. A bound that blocks the step is held from then on, and one whose multiplier
has the wrong sign is released (Nocedal and Wright, section 16.5). The damping is Levenberg and
Marquardt's: it grows when a step fails, or the factorisation does.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ipbc_jax._linalg.cholesky import factorize, solve_factorized
from ipbc_jax._linalg.numerics import (
    divide,
    largest_magnitude,
    length,
    reduce_together,
    select,
    where,
)
from ipbc_jax._methods.adaptive import learnt_metric
from ipbc_jax._methods.base import State
from ipbc_jax._methods.optimality import FixedPoint, is_near_stationary
from ipbc_jax._methods.solver import Solver, no_worse
from ipbc_jax._methods.stationarity import extents, floored, is_near_overflow, second_order_noise
from ipbc_jax._problem.program import Derivatives, Point, Program
from ipbc_jax._status import Status, first_of


@dataclasses.dataclass(frozen=True)
class Constants:
    first_damping: float = 1e-3  # 1 is about a proximal step
    damping_factor: float = 10.0
    most_over_jacobi: float = 10.0  # beyond it, rho a a' drowns the other variables' curvature
    rounding: float = 16.0  # of the constraint's value, in units of eps
    patience: int = 40  # steps that gain nothing


CONSTANTS = Constants()


class _Memory(NamedTuple):
    at: Point
    derivatives: Derivatives
    trial: jax.Array
    is_held: jax.Array
    is_tight: jax.Array  # whether the constraint bound on the last step
    damping: jax.Array
    noise: jax.Array
    gain: jax.Array  # the last estimate on this face
    best: jax.Array
    idle: jax.Array


class ActiveSetNewton(Solver):
    """Its residual is the gain that remains, over the size of the objective's terms."""

    def init(self, state: State) -> State:
        self._program = program = Program(self.problem, state.x, is_parametric=True)
        self._learnt, self._counts = (
            learnt_metric(self.problem, state),
            program.jumps(program.start),
        )
        v, zero = program.start, jnp.zeros_like(state.value)
        at, found = jax.tree.map(jnp.zeros_like, jax.eval_shape(self._differentiate, v))
        lower, upper = program.lower[: v.size], program.upper[: v.size]
        # The first trial is x itself, so that the functions are compiled once.
        memory = _Memory(
            at._replace(v=v, cost=zero + jnp.inf, value=state.value, least_g=zero + jnp.inf),
            found,
            v,
            (v <= lower) | (v >= upper),
            zero == 0,
            zero + CONSTANTS.first_damping,
            zero,
            zero + jnp.inf,
            zero + jnp.inf,
            jnp.int32(0),
        )
        return state._replace(status=first_of(), _memory=memory)

    def _differentiate(self, v: jax.Array) -> tuple[Point, Derivatives]:
        pieces = self._program.functions.exact_pieces()
        return self._program.differentiate(
            v, pieces, self._counts, pieces.width, lambda at: at.cost
        )

    def step(self, state: State) -> State:
        program, old, tol = self._program, state._memory, self.tol
        size, eps = program.size, float(jnp.finfo(tol.dtype).eps)
        there, slopes = self._differentiate(old.trial)
        is_accepted = there.is_defined & slopes.exist & (there.cost <= old.at.cost + old.noise)
        at, found = select(is_accepted, (there, slopes), (old.at, old.derivatives))
        factor = where(is_accepted, 1 / CONSTANTS.damping_factor, CONSTANTS.damping_factor)
        # A step that only changed the active set says nothing of the model, and could cycle.
        factor = where((old.gain == jnp.inf) & jnp.all(old.trial == old.at.v), 1.0, factor)
        damping = jnp.clip(
            old.damping * factor.astype(tol.dtype), jnp.finfo(tol.dtype).tiny / eps, eps**-2
        )

        # All is measured in the learnt metric, and in the size of the objective's terms.
        learnt = self._learnt
        roots = jnp.sqrt(jnp.abs(jnp.diagonal(found.H)))
        magnitude = floored(
            at.magnitude, learnt.peak_magnitude, length(extents(at.v, learnt.peaks) * roots)
        )
        lower, upper = program.lower[:size], program.upper[:size]
        # Jacobi's scaling finds a variable whose unit the proximal steps have missed.
        jacobi = jnp.minimum(jnp.sqrt(magnitude) / roots, magnitude / jnp.abs(found.g))
        jacobi = jnp.minimum(jacobi, upper - lower)
        lengths = jnp.sqrt(magnitude) / learnt.factors
        lengths = jnp.maximum(lengths, where(jacobi < jnp.inf, jacobi / size, 0.0))
        lengths = jnp.minimum(lengths, CONSTANTS.most_over_jacobi * jnp.sqrt(magnitude) / roots)
        is_held = old.is_held & ((at.v <= lower) | (at.v >= upper))
        g = found.g * lengths / magnitude
        H = found.H * (lengths / magnitude)[None, :] * lengths[:, None]
        p, residual, shift, y = self._direction(at, found, lengths, g, H, is_held, old, damping)

        u, move = jnp.abs(at.v) / lengths, p * lengths
        rounding = eps / 2 * (jnp.abs(g) + jnp.abs(H) @ u)  # of the gradient, by that of x
        bounds = where(move > 0, upper, lower)
        shares = where(move != 0, (bounds - at.v) / move, jnp.inf)
        wrong = where(is_held & program.is_free, where(at.v <= lower, -residual, residual), 0.0)
        is_wrong = wrong > rounding + 16 * eps * jnp.abs(g)
        # The slope that damping holds back. Towards a riskless asset, a few eps give a large gain.
        hidden = jnp.maximum(shift * jnp.abs(p) - rounding, 0.0) * jnp.maximum(u, 1.0)
        curvature, hidden, slope, squares, overshoot, any_wrong, largest = reduce_together(
            sums=(p * (H @ p + shift * p), hidden, jnp.abs(g) * u, u**2 * (H**2 @ u**2)),
            maxima=(-shares, is_wrong, jnp.abs(at.v)),
        )
        share = jnp.minimum(-overshoot, 1.0)
        is_blocking = shares <= share
        trial = jnp.clip(where(is_blocking, bounds, at.v + share * move), lower, upper)

        is_on_face = (share == 1) & ~any_wrong
        if at.constraints.size:  # on leaving the constraint, rho a a' hides the gain across it
            is_on_face &= ~old.is_tight | (y > 0) | (program.lower[-1] == program.upper[-1])
        gain = where(is_on_face, jnp.abs(curvature) + hidden, jnp.inf)
        if at.constraints.size:  # what reaching the constraint gains needs no curvature
            gain += where(
                (y > 0) & (program.lower[-1] < program.upper[-1]), y * self._slack(at), 0.0
            )
        noise = 2 * eps * (4 + slope) + second_order_noise(squares, 1.0)
        has_gained = at.cost < old.best - noise * magnitude
        # Steps go on until the gain is below any use, or both it and the cost stop falling.
        is_refined = (gain <= tol**2) | (is_accepted & ~has_gained & (gain > old.gain / 2))
        residual = where(gain <= 2 * eps * (4 + slope), 0.0, where(jnp.isnan(gain), jnp.inf, gain))
        has_converged = (residual < tol) & is_refined & (hidden <= tol**2 + eps)
        idle = where(has_gained | ((share < 1) & (share > 0) & is_accepted), 0, old.idle + 1)
        is_stuck = idle >= CONSTANTS.patience
        status = first_of(
            (there.least_g < 0, Status.NONPOSITIVE_DENOMINATOR),
            ((there.cost == -jnp.inf) | is_near_overflow(largest), Status.UNBOUNDED),
            (has_converged, Status.CONVERGED),
            (is_stuck, Status.STALLED),
        )
        memory = _Memory(
            at=at,
            derivatives=found,
            trial=self._retracted(trial),
            is_held=(is_held & ~(is_wrong & (share == 1))) | is_blocking,
            is_tight=y > 0,
            damping=damping,
            noise=noise * magnitude,
            gain=gain,
            best=where(has_gained, at.cost, old.best),
            idle=idle,
        )
        return state._replace(
            x=program.x_of(at.v),
            x_prev=state.x,
            value=at.value,
            residual=residual,
            num_steps=state.num_steps + 1,
            status=status,
            _memory=memory,
        )

    def _slack(self, at: Point) -> jax.Array:
        """How far the constraint is from its bound, beyond rounding."""
        value, upper = at.constraints[0], self._program.upper[-1]
        rounding = CONSTANTS.rounding * jnp.finfo(value.dtype).eps * jnp.abs(value)
        return where(upper - value > rounding, upper - value, 0.0)

    def _retracted(self, trial: jax.Array) -> jax.Array:
        return trial

    def _direction(
        self,
        at: Point,
        found: Derivatives,
        lengths: jax.Array,
        g: jax.Array,
        H: jax.Array,
        is_held: jax.Array,
        old: _Memory,
        damping: jax.Array,
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """p, the Lagrangian's gradient after it, the diagonal's shift, and the multiplier."""
        program, eps = self._program, float(jnp.finfo(g.dtype).eps)
        is_free, shift = ~is_held, damping + 2 * eps * jnp.abs(jnp.diagonal(H))

        def solver(matrix: jax.Array) -> Any:
            matrix = where(is_free[:, None] & is_free[None, :], matrix, 0.0)
            factor = factorize(matrix + jnp.diag(where(is_free, shift, 1.0)), program.by_rows)
            return lambda rhs: solve_factorized(factor, where(is_free, rhs, 0.0), program.by_rows)

        if not at.constraints.size:
            p = -solver(H)(g)
            return p, g + H @ p, shift, jnp.zeros_like(damping)
        a = found.J[0] * lengths
        free = where(is_free, a, 0.0)
        squares, diagonal, along = reduce_together(
            sums=(free**2, where(is_free, jnp.abs(jnp.diagonal(H)), 0.0), free * g)
        )
        is_equality = program.lower[-1] == program.upper[-1]
        # Taking out the gradient's part along a first keeps it from cancelling in the solve.
        y = where(is_equality | old.is_tight, -divide(along, squares), 0.0)
        rho = where(
            is_equality | old.is_tight, divide(diagonal, squares) + divide(damping, squares), 0.0
        )
        solve = solver(H + rho * jnp.outer(a, a))
        p, q = -solve(g + y * a), solve(a)
        change = divide(
            a @ p - jnp.minimum(program.upper[-1] - at.constraints[0], jnp.finfo(g.dtype).max / 4),
            a @ q,
        )
        change = where(is_equality, change, jnp.maximum(change, -y))
        p -= change * q
        return p, g + H @ p + (y + change + rho * (a @ p)) * a, shift, y + change

    def terminate(self, state: State) -> Status:
        return state.status

    def finish(self, first: State, last: State) -> State:
        # The search along rays must see that x has diverged.
        may_return = not self.problem._may_have_rays or ~is_near_overflow(largest_magnitude(last.x))
        return no_worse(self.problem, first, last, may_return, True, jnp.inf)

    def optimality(self, state: State) -> FixedPoint:
        """Each tau is the geometric mean of the curvatures, so that rounding hides none of them."""

        def middle(_: Any, own: Any, learnt: jax.Array) -> tuple[jax.Array, Any]:
            flat, unravel = ravel_pytree(own)
            mean = jnp.exp(jnp.mean(jnp.log(flat), where=flat > 0))
            tau = where(mean < jnp.inf, mean, learnt)
            return tau, unravel(where(flat > 0, flat / tau, 1.0))

        (v, unravel), program = ravel_pytree(state.x), self._program
        halves = jnp.abs(jnp.diagonal(state._memory.derivatives.H)) / 2
        # With the largest weight, no variable leaves its bound to absorb the others' errors.
        is_inside = (program.lower[: v.size] < v) & (v < program.upper[: v.size])
        halves = unravel(where(is_inside, halves, jnp.max(halves)))
        taus, parts = zip(*self.problem._map(middle, halves, self._learnt.taus), strict=True)
        scaling = ravel_pytree(self.problem._join([*parts]))[0]
        return FixedPoint([*taus], is_near_stationary(state), scaling=scaling)


class SphericalSQP(ActiveSetNewton):
    """The same on one sphere or ball, by sequential quadratic programming with a projection."""

    def _differentiate(self, v: jax.Array) -> tuple[Point, Derivatives]:
        """With the Lagrangian's Hessian, by the least-squares multiplier."""
        (at, found), program = super()._differentiate(v), self._program
        normal = jax.grad(lambda v: program.exactly_at(v).constraints[0])
        diagonal = jax.jvp(normal, (v,), (jnp.ones_like(v),))[1]
        y = -divide(found.J[0] @ found.g, found.J[0] @ found.J[0])
        binds = (program.lower[-1] == program.upper[-1]) | ((self._slack(at) == 0) & (y > 0))
        return at, found._replace(H=found.H + jnp.diag(where(binds, y, 0.0) * diagonal))

    def _retracted(self, trial: jax.Array) -> jax.Array:
        return ravel_pytree(self.problem._project(self._program.x_of(trial)))[0]
