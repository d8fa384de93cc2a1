"""Where a run begins again, and under what artificial bound.

On an unbounded set neither a barrier problem nor Dinkelbach's need have a solution, though the
ratio has a maximum. So a run that went far out is repeated in a box, as in the big-M method. A
solution at which the box costs nothing solves the problem itself. Any other box is widened, and
in the end removed.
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
        nearer: A point to begin again from; v if the search along rays found none.
        is_far: Whether v is on a plateau, or near overflow.
        is_refuted: Whether the run's claim to have converged is in doubt.
        is_cut_off: Whether the box held x back.
        has_failed: Whether a tighter barrier may help.
    """

    v: jax.Array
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
        radius: The bound on the size of every variable.
        runs: How many there have been, with this one.
        failures: Those that called for a tighter barrier.
        has_widened: Whether a box has cut off the solution.
        is_feasible: Whether a run in a box has converged, and so met the constraints.
    """

    v: jax.Array
    radius: jax.Array
    runs: jax.Array
    failures: jax.Array
    has_widened: jax.Array
    is_feasible: jax.Array

    @staticmethod
    def none(v: jax.Array) -> "Restart":
        radius, no = jnp.asarray(jnp.inf, v.dtype), jnp.asarray(False)
        return Restart(v, radius, jnp.int32(1), jnp.int32(0), no, no)

    def released(self, program: Program, at: Iterate) -> tuple[Iterate, jax.Array]:
        """The iterate with no side of the box held, and the box's price: -1 if x is well inside."""
        size = at.v.size
        is_near = program.is_own & (jnp.abs(at.v) > CONSTANTS.binding_share * self.radius)
        price = jnp.sum(where(is_near, jnp.abs(net(at.y)[:size] * at.v), 0.0))
        is_artificial = jnp.stack([program.upper > self.radius, program.lower < -self.radius])
        is_artificial &= jnp.pad(is_near, (0, at.y.shape[1] - size))[None, :]
        free = at._replace(
            y=where(is_artificial, 0.0, at.y), is_active=at.is_active & ~is_artificial
        )
        return free, where(jnp.any(is_near), price, -1.0)

    def tightened(self) -> "Restart":
        return self._replace(runs=self.runs + 1, failures=self.failures + 1)

    def after(self, program: Program, end: Ending) -> tuple[jax.Array, "Restart"]:
        """Whether another run follows, and its terms."""
        first, last, edge = map(program.length, (self.v, end.v, end.nearer))
        # Variables that left at different rates give an edge that is still far out.
        returns = (first > 0) & (first < edge) & ((self.runs == 1) | (edge == last))
        radius = where(returns, first, edge) / CONSTANTS.contraction
        may_box = self.runs < CONSTANTS.most_boxes
        is_tighter = end.is_far & (radius < self.radius) & ~self.has_widened
        narrows = may_box & (is_tighter | end.is_refuted)
        widens = ~narrows & end.is_cut_off
        tightens = ~narrows & ~widens & end.has_failed
        wider = where(may_box, self.radius / CONSTANTS.contraction, jnp.inf)
        radius = where(radius > 0, radius, jnp.inf)
        return narrows | widens | tightens, Restart(
            v=where(narrows & ~returns, end.nearer, where(widens, end.v, self.v)),
            radius=where(narrows, radius, where(widens, wider, self.radius)),
            runs=self.runs + 1,
            failures=self.failures + tightens.astype(jnp.int32),
            has_widened=self.has_widened | widens,
            is_feasible=self.is_feasible | (end.has_converged & (self.radius < jnp.inf)),
        )
