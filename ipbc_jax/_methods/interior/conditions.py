"""The derivatives of a solution, from the Karush-Kuhn-Tucker conditions on its active set.

    [ H  J' ] [ dv ]     [ d(gradient of the Lagrangian) ]
    [ J  0  ] [ dy ] = - [ d(constraints and ties)       ]

The regularised matrix of the finish solves these by iterative refinement, also where the rows of J
depend on each other. What it cannot solve has no derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import irregular, where
from ipbc_jax._linalg.undefined import nan_if_used
from ipbc_jax._methods.interior.active_set import curvatures
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.level import saturated
from ipbc_jax._methods.interior.model import Floors, Iterate, Scales, modelled, net
from ipbc_jax._methods.interior.system import System
from ipbc_jax._methods.optimality import Perturbation, Tangents
from ipbc_jax._problem.piecewise import Pieces
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.program import Point, Program


class Conditions(NamedTuple):
    """The last iterate. The value has a derivative if `holds`, and x if the set `is_known` too."""

    iterate: Iterate
    counts: list[jax.Array]
    floors: Floors
    scales: Scales
    holds: jax.Array
    is_known: jax.Array

    @property
    def unknowns(self) -> tuple[jax.Array, jax.Array]:
        """v, and the multipliers of the constraints and the ties. A slope holds that of a tie."""
        v, y = self.iterate.v, net(self.iterate.y)
        return v, jnp.concatenate([y[v.size :], jnp.zeros_like(self.iterate.slope)])

    @property
    def _pieces(self) -> Pieces:
        at, zeros = self.iterate, jnp.zeros_like(self.iterate.slope)
        return Pieces(zeros, at.slope, at.has_slope, at.is_tied, zeros)

    def _program(self, problem: Problem, x: Any) -> Program:
        return saturated(Program(problem, x), self.iterate.v, self.scales.cost)

    def _binding_bounds(self, program: Program) -> jax.Array:
        """A variable that is pinned follows the bound that it presses on."""
        is_upper, is_lower = self.iterate.is_active
        is_pinned = program.lower == program.upper
        is_upper = where(is_pinned, net(self.iterate.y) > 0, is_upper)
        return where(is_upper, program.upper, where(is_lower | is_pinned, program.lower, 0.0))

    def _residuals(self, problem: Problem, x: Any, v: jax.Array, y: jax.Array) -> Any:
        """The Lagrangian's gradient, each condition less its bound, and the envelope."""
        program = self._program(problem, x)
        bounds = jnp.pad(self._binding_bounds(program), (0, self.iterate.slope.size))

        def lagrangian(v: jax.Array) -> tuple[jax.Array, jax.Array]:
            at = program.at(v, self._pieces, self.counts)
            excess = jnp.concatenate([v, at.outputs]) - bounds
            return at.cost + where(y != 0, excess[v.size :], _finite(excess[v.size :])) @ y, excess

        (value, excess), gradient = jax.value_and_grad(lagrangian, has_aux=True)(v)
        is_fixed = jnp.any(self.iterate.is_active, axis=0)[: v.size] | ~program.is_free
        pressure = where(is_fixed, gradient, 0.0)
        value -= pressure @ (excess[: v.size] - lax.stop_gradient(excess[: v.size]))
        return gradient, excess, -problem._sign * value

    def envelope(self, problem: Problem, x: Any) -> jax.Array:
        return self._residuals(problem, x, *self.unknowns)[2]

    def tangents(self, change: Perturbation, x: Any, unknowns: Any, is_used: Any) -> Tangents:
        (v, y), at, exists = unknowns, self.iterate, is_used & self.holds
        program, size = self._program(change.problem, x), v.size
        eps = float(jnp.finfo(v.dtype).eps)

        def lagrangian(point: Point) -> jax.Array:
            return point.cost + _finite(point.outputs) @ y

        point, found = program.differentiate(
            v, self._pieces, self.counts, self.scales.switches, lagrangian
        )
        model = modelled(program, *lax.stop_gradient((point, found)), self.floors)
        is_free = program.is_free & ~jnp.any(at.is_active[:, :size], axis=0)
        is_held = jnp.concatenate([jnp.any(at.is_active[:, size:], axis=0), at.is_tied])
        lengths, cost = model.scales.values[:size], model.scales.cost
        spans = jnp.concatenate([model.scales.values[size:], model.scales.switches])
        H = found.H * (lengths / cost)[None, :] * lengths[:, None]
        J = where(is_held[:, None], found.J * lengths[None, :] / spans[:, None], 0.0)
        D, D_z = curvatures(model, at.is_active, at.is_tied)
        system = System.of(model, D, D_z, is_free, jnp.full_like(cost, eps**0.6), program.by_rows)
        D = jnp.concatenate([(D[0] + D[1])[size:], D_z])

        def times(pair: jax.Array) -> jax.Array:
            p, w = where(is_free, pair[:size], 0.0), pair[size:]
            return jnp.concatenate([where(is_free, H @ p + w @ J, 0.0), J @ p])

        def refined(rhs: jax.Array) -> tuple[jax.Array, jax.Array]:
            def refine(carry: Any, _: None) -> tuple[Any, None]:
                a, b = jnp.split(carry[1], [size])
                dp = -system.step(a + (D * b) @ J)
                solution = carry[0] + jnp.concatenate([dp, D * (J @ dp - b)])
                return (solution, rhs - times(solution)), None

            return scan(refine, (jnp.zeros_like(rhs), rhs), length=CONSTANTS.refinements)[0]

        def solve(_: Any, rhs: jax.Array) -> jax.Array:
            solution, residual = refined(rhs)
            terms = jnp.max(jnp.abs(rhs)) + eps**0.6 * jnp.max(
                jnp.abs(H) @ jnp.abs(solution[:size])
            )
            return where(jnp.max(jnp.abs(residual)) <= eps**0.4 * terms, solution, jnp.nan)

        gradient, excess, value = change.of(lambda new: self._residuals(new, x, v, y), exists)
        on_bounds = where(is_free, 0.0, -excess[:size] / lengths)
        rhs = [
            where(is_free, -gradient * lengths / cost - H @ on_bounds, 0.0),
            where(is_held, -excess[size:] / spans - J @ on_bounds, 0.0),
        ]
        solution = lax.custom_linear_solve(times, jnp.concatenate(rhs), solve, symmetric=True)
        p, w = jnp.split(solution, [size])
        dv, dy = where(is_free, p, on_bounds) * lengths, where(is_held, w, 0.0) * cost / spans

        # Where inequalities depend on each other, moving one has two slopes, and so no derivative.
        trial = where(is_held, 1.5 + irregular(spans.size, v.dtype), 0.0)
        left = lax.stop_gradient(refined(jnp.pad(trial, (size, 0)))[1][size:])
        is_dependent = jnp.abs(jnp.concatenate([left @ lax.stop_gradient(J), left])) > eps**0.25
        is_inequality = jnp.any(at.is_active & model.sides.is_inequality, axis=0)
        is_dependent &= jnp.pad(is_inequality, (0, at.slope.size)) & self.is_known
        dv_mark, value_mark = nan_if_used(is_dependent, excess, (dv, value))
        dv += dv_mark
        return Tangents(
            program.x_of(dv), (dv, dy), value + value_mark, exists & self.is_known, exists
        )


def _finite(values: jax.Array) -> jax.Array:
    return where(jnp.isfinite(values), values, 0.0)
