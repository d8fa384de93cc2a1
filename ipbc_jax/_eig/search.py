"""Finish one start: solve exactly, choose a working set, swap within it, and again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._eig.directions import fit_directions
from ipbc_jax._eig.exact import Fit, Support, fit_support
from ipbc_jax._eig.groups import Grouping
from ipbc_jax._eig.nonnegative import fit_nonnegative
from ipbc_jax._eig.parameters import CONSTANTS
from ipbc_jax._eig.shift_invert import fit_with_shifts
from ipbc_jax._eig.tabu import Rules
from ipbc_jax._eig.working_set import propose
from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.loops import run_if, while_loop
from ipbc_jax._jax.pytree import PyTree, static
from ipbc_jax._linalg.numerics import reduce_together, select, squared, where
from ipbc_jax._status import Status, first_of, is_error, unless_running, worst
from ipbc_jax.operators._pencil import Pencil


class Found(NamedTuple):
    """The outcome of a search."""

    indices: jax.Array
    x: jax.Array  # a value for each of those coordinates; with several directions, a row each
    value: jax.Array
    residual: jax.Array
    status: Status
    num_steps: jax.Array

    @staticmethod
    def nothing(slots: int, dtype: Any, rows: tuple[int, ...] = ()) -> "Found":
        indices, zero = jnp.arange(slots, dtype=jnp.int32), jnp.zeros((), jnp.finfo(dtype).dtype)
        return Found(
            indices,
            jnp.zeros((*rows, slots), dtype),
            zero - jnp.inf,
            zero,
            first_of(),
            jnp.int32(0),
        )


class Layout(PyTree):
    """What a support is made of, and how many directions share it; None for one vector."""

    groups: Grouping | None = None
    directions: int | None = static(default=None)
    required: Any = None  # marks the variables that every support holds
    positive: bool = static(default=False)  # whether x may have no negative entry
    shifts: bool = static(default=False)  # whether exact solves go on by shift and invert

    @property
    def is_constrained(self) -> bool:
        return self.positive or self.required is not None

    @property
    def is_plain(self) -> bool:
        return self.groups is None and self.directions is None

    @property
    def rows(self) -> tuple[int, ...]:
        return () if self.directions is None else (self.directions,)

    def fit(self, pencil: Pencil, support: Support, tol: jax.Array) -> tuple[Fit, Found]:
        """The exact solve on a support, and the same as an outcome."""
        if self.directions is not None:
            fit = fit_directions(pencil, support, self.directions)
        elif self.positive:
            fit = fit_nonnegative(pencil, support)
        elif self.shifts:
            fit = fit_with_shifts(pencil, support, tol)
        else:
            fit = fit_support(pencil, support)
        value, residual = jnp.sum(fit.rho), jnp.max(fit.residual)
        return fit, Found(
            support.indices, fit.x, value, residual, worst([fit.status]), jnp.int32(1)
        )


class _Round(NamedTuple):
    best: Found
    support: Support
    is_unfinished: jax.Array
    last: Any = None  # the value of the round before
    perturbations: Any = None  # since the best improved


def search(
    pencil: Pencil,
    layout: Layout,
    support: Support,
    rules: Rules,
    tol: jax.Array,
    max_steps: jax.Array,
    incumbent: Any = -np.inf,
) -> Found:
    """Improve a support of a balanced pencil, until swaps stop paying.

    It also ends on reaching the `incumbent` value, from where another search has gone on.
    """
    dtype = pencil.real_dtype
    rules = rules._replace(required=layout.required, positive=layout.positive)
    (best_alone,) = reduce_together(maxima=(where(pencil.is_usable, pencil.a_diagonal, -np.inf),))

    def advance(now: _Round) -> _Round:
        fit, found = layout.fit(pencil, now.support, tol)
        margin, ratio = 4 * jnp.finfo(dtype).eps * jnp.abs(found.value), found.value
        if layout.is_plain:  # an entry that is zero, or soon to underflow, pays no penalty
            is_used = squared(found.x) > 0
            cost = rules.l0 * jnp.sum(is_used, dtype=dtype)
            found = found._replace(x=where(is_used, found.x, 0.0), value=ratio - cost)
        improved = ~(found.value <= now.best.value + margin) | is_error(found.status)
        best = select(improved, found, now.best)._replace(num_steps=now.best.num_steps + 1)
        own = rules._replace(seed=rules.seed + now.best.num_steps.astype(jnp.uint32))
        memory: tuple[jax.Array, ...] = ()
        if layout.is_plain:
            least = CONSTANTS.least_gain * (ratio - best_alone)
            pays = improved & (found.value - now.best.value > least)
            if layout.positive:  # with room to spare, x is stationary only once no entry helps
                pays |= improved & (jnp.sum(fit.x > 0, dtype=np.int32) < rules.limit)
        else:  # these models understate what a swap gains, so a local optimum is perturbed
            own = own._replace(is_perturbed=~(found.value > now.last + margin))
            count = jnp.where(improved, 0, now.perturbations + own.is_perturbed.astype(np.int32))
            pays = count <= CONSTANTS.perturbations
            memory = where(own.is_perturbed, -jnp.inf, found.value), count
        pays &= jnp.abs(found.value - incumbent) > 4 * margin

        def proposed(_: Any) -> tuple[Support, jax.Array]:
            proposal, differs = propose(pencil, layout.groups, now.support, fit, own)
            if layout.is_plain:
                return proposal, differs & pays
            return select(proposal.used >= (layout.directions or 1), proposal, now.support), pays

        if not fast_paths.is_cpu():  # asking the host whether to propose would cost more
            return _Round(best, *proposed(None), *memory)
        return _Round(best, *run_if(pays, proposed, (now.support, pays)), *memory)

    def keep_going(now: _Round) -> jax.Array:
        is_sound = ~is_error(now.best.status) & ~is_error(pencil.status)
        steps = now.best.num_steps
        return (now.is_unfinished & is_sound & (steps < max_steps)) | (steps == 0)

    nothing = Found.nothing(support.indices.size, pencil.vector_dtype, layout.rows)
    extra = () if layout.is_plain else (nothing.value, jnp.int32(0))
    last = while_loop(keep_going, advance, _Round(nothing, support, jnp.asarray(True), *extra))
    status = first_of(unless_running(last.best.status), (last.is_unfinished, Status.MAX_STEPS))
    return last.best._replace(status=status)
