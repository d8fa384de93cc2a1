"""Where a run begins again, and under what artificial bound.

On an unbounded set neither a barrier problem nor Dinkelbach's need have a solution, though the
ratio has a maximum. So a run that went far out is repeated in a box, as in the big-M method. A
solution inside the box solves the problem itself. A box that binds is widened, and in the end
removed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ipbc_jax._linalg.numerics import where
from ipbc_jax._methods.interior.constants import CONSTANTS
from ipbc_jax._methods.interior.plateau import Contraction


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

    def binds(self, v: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(v)) > CONSTANTS.binding_share * self.radius

    def after(
        self,
        v: jax.Array,
        near: Contraction,
        is_far: jax.Array,
        has_failed: jax.Array,
        has_converged: jax.Array,
    ) -> tuple[jax.Array, "Restart"]:
        """Whether another run follows one that ended at v, and its terms."""
        first, edge = jnp.max(jnp.abs(self.v)), jnp.max(jnp.abs(near.v))
        # Variables that left at different rates give an edge that is still far out.
        returns = ~near.is_found | ((self.runs == 1) & (first > 0) & (first < edge))
        start = where(returns, self.v, near.v)
        radius = where(returns, first, edge) / CONSTANTS.contraction
        may_box = self.runs < CONSTANTS.most_boxes
        narrows = may_box & is_far & (near.is_better | ((radius < self.radius) & ~self.has_widened))
        widens = ~narrows & self.binds(v)
        tightens = ~narrows & ~widens & has_failed
        wider = where(may_box, self.radius / CONSTANTS.contraction, jnp.inf)
        radius = where(radius > 0, radius, jnp.inf)
        return narrows | widens | tightens, Restart(
            v=where(narrows, start, where(widens, v, self.v)),
            radius=where(narrows, radius, where(widens, wider, self.radius)),
            runs=self.runs + 1,
            failures=self.failures + tightens.astype(jnp.int32),
            has_widened=self.has_widened | widens,
            is_feasible=self.is_feasible | (has_converged & (self.radius < jnp.inf)),
        )
