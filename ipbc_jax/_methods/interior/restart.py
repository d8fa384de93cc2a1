"""Where a run begins again, and under what artificial bound.

On a set that is unbounded, or very wide, a barrier problem need have no solution near the ratio's
maximum. So a run that went far out is repeated in a box, as in the big-M method. A box that holds
x back is widened, and in the end removed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.model import Iterate, net
from ipbc_jax._problem.program import Program


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        v: Where.
        value: There, signed for maximising.
        nearer: A point to begin again from; v if the search along rays found none.
        is_far: Whether v is on a plateau, or near overflow.
        is_refuted: Whether the run claimed to have converged, and a better point is known.
        is_cut_off: Whether the box held x back.
        has_failed: Whether a tighter barrier may help.
    """

    v: jax.Array
    value: jax.Array
    nearer: jax.Array
    is_far: jax.Array
    is_refuted: jax.Array
    is_cut_off: jax.Array
    has_converged: jax.Array
    has_failed: jax.Array


class Restart(NamedTuple):
    """The terms of one run.

    Attributes:
        v: Its start.
        units: The scale of each variable at x0.
        radius: The bound on the size of every entry of x, in those units.
        runs: How many there have been, with this one.
        failures: Those that called for a tighter barrier.
        has_widened: Whether a box has cut off the solution.
        best: The best value that a run has converged to, signed for maximising.
        is_feasible: Whether a run in a box has converged, and so met the constraints.
    """

    v: jax.Array
    units: jax.Array
    radius: jax.Array
    runs: jax.Array
    failures: jax.Array
    has_widened: jax.Array
    best: jax.Array
    is_feasible: jax.Array

    @staticmethod
    def none(v: jax.Array) -> "Restart":
        radius, no = jnp.asarray(jnp.inf, v.dtype), jnp.asarray(False)
        return Restart(v, jnp.ones_like(v), radius, jnp.int32(1), jnp.int32(0), no, -radius, no)

    @property
    def limits(self) -> jax.Array:
        return self.radius * self.units

    def sides_reached(self, program: Program, v: jax.Array) -> jax.Array:
        """Those of the box, as rows for upper and lower sides, and columns as in `Sides`."""
        limits = where(program.is_own, self.limits, jnp.inf)
        own = jnp.stack([program.upper, -program.lower])[:, : v.size]
        is_near = jnp.stack([v, -v]) > CONSTANTS.binding_share * limits[None, :]
        return jnp.pad(
            is_near & (own > limits[None, :]), ((0, 0), (0, program.lower.size - v.size))
        )

    def price(self, at: Iterate, reached: jax.Array) -> jax.Array:
        """What widening the box would gain, by its multipliers, for each share of its width."""
        is_held = jnp.any(reached[:, : at.v.size], axis=0)
        return jnp.sum(where(is_held, jnp.abs(net(at.y)[: at.v.size] * at.v), 0.0))

    def negligible_price(self, slack: jax.Array, value: jax.Array, tol: jax.Array) -> jax.Array:
        """With no more, a solution on the box stands, as it must if the ratios ignore x's length.

        It is rounding, or within tol in the last box.
        """
        rounding = slack * jnp.minimum(8 * jnp.finfo(tol.dtype).eps / tol, 1.0)
        return where(self.runs < CONSTANTS.most_boxes, rounding, slack + tol * jnp.abs(value))

    def tightened(self) -> "Restart":
        return self._replace(runs=self.runs + 1, failures=self.failures + 1)

    def after(self, program: Program, end: Ending) -> tuple[jax.Array, "Restart"]:
        """Whether another run follows, and its terms."""
        first, edge = (program.length(v / self.units) for v in (self.v, end.nearer))
        # Variables that left at different rates give an edge that is still far out.
        returns = (first > 0) & (first < edge) & ((self.runs == 1) | jnp.all(end.nearer == end.v))
        radius = CONSTANTS.first_box * where(returns, first, edge)
        may_box = self.runs < CONSTANTS.most_boxes
        is_tighter = end.is_far & (radius < self.radius) & ~self.has_widened
        narrows = may_box & (is_tighter | end.is_refuted)
        widens = ~narrows & end.is_cut_off
        tightens = ~narrows & ~widens & end.has_failed
        wider = where(may_box, self.radius / CONSTANTS.contraction, jnp.inf)
        radius = where(radius > 0, radius, jnp.inf)
        return narrows | widens | tightens, self._replace(
            v=where(narrows & ~returns, end.nearer, where(widens, end.v, self.v)),
            radius=where(narrows, radius, where(widens, wider, self.radius)),
            runs=self.runs + 1,
            failures=self.failures + tightens.astype(jnp.int32),
            best=where(end.has_converged, jnp.maximum(self.best, end.value), self.best),
            has_widened=self.has_widened | widens,
            is_feasible=self.is_feasible | (end.has_converged & (self.radius < jnp.inf)),
        )
