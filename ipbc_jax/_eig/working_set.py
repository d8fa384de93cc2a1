"""The next support to try: choose a working set around a fit, and swap within it.

A group takes part as one coordinate, along x if it is in and along the gradient if not. Several
directions each have a model, without the others' share of A, and their gains add up.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.directions import deflators
from ipbc_jax._eig.exact import Fit, Support
from ipbc_jax._eig.groups import Grouping
from ipbc_jax._eig.parameters import CONSTANTS, working_size
from ipbc_jax._eig.tabu import DIRECTIONS, Aggregation, Rules, tabu_search
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.cg import CGState, cg_step
from ipbc_jax._linalg.numerics import (
    conj,
    divide,
    real,
    reduce_together,
    squared,
    where,
)
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax._linalg.top_k import top_k
from ipbc_jax.operators._pencil import Pencil


class _Deflation(NamedTuple):
    """One direction's view of them all; see `deflators`."""

    rows: jax.Array
    is_other: jax.Array
    shift: jax.Array
    weight: jax.Array  # of the part of A that no direction explains

    def deflated(self, A: jax.Array, B: jax.Array, rows: jax.Array) -> jax.Array:
        """A without the others. In full, the rest of it would offer every direction one gain."""
        shares = 1 - self.is_other - self.weight
        return (
            self.weight * A
            - (1 - self.weight) * self.shift * B
            + (rows.T * shares[None, :]) @ conj(rows)
        )


def propose(
    pencil: Pencil, groups: Grouping | None, support: Support, fit: Fit, rules: Rules
) -> tuple[Support, jax.Array]:
    """A support that the model around `fit` prefers, and whether it is another one."""

    def by(fit: Fit, deflation: Any, aggregation: Aggregation) -> tuple[Support, jax.Array]:
        own = rules._replace(l0=rules.l0 * fit.per_gamma)
        if groups is None:
            return _among_variables(pencil, support, fit, own, deflation, aggregation)
        return _among_groups(pencil, groups, support, fit, own, deflation, aggregation)

    if fit.x.ndim == 1:
        return by(fit, None, Aggregation(None))
    rows, shift = deflators(pencil, support, fit)

    def by_direction(own: Fit, is_other: jax.Array) -> tuple[Support, jax.Array]:
        aggregation = Aggregation(fit.per_gamma[0] / own.per_gamma)
        weight = divide(own.rho + shift, fit.rho[0] + shift)
        return by(own, _Deflation(rows, is_other.astype(shift.dtype), shift, weight), aggregation)

    found = jax.vmap(by_direction, axis_name=DIRECTIONS)(fit, ~jnp.eye(len(rows), dtype=bool))
    return jax.tree.map(lambda copies: copies[0], found)


def _among_variables(
    pencil: Pencil,
    support: Support,
    fit: Fit,
    rules: Rules,
    deflation: Any,
    aggregation: Aggregation,
) -> tuple[Support, jax.Array]:
    size, slots, dtype = pencil.size, support.indices.size, fit.x.dtype
    width, scores = working_size(size, slots), jnp.zeros(size, np.float32)
    if width < size:
        scores = jnp.minimum(
            aggregation.total(_screening_scores(pencil, support, fit, rules, deflation)[0]), 1e30
        )
    # The support leads the working set, in the order of its slots.
    priorities = where(support.active, 1e32 * (2 * slots - lax.iota(np.float32, slots)), 0.0)
    working = top_k(scores + spread(support.indices, priorities, size), width)[1]
    A, B = pencil.A._block(working, dtype), pencil.B._block(working, dtype)
    if deflation is not None:
        A = deflation.deflated(A, B, take(deflation.rows, (slice(None), working)))
    if rules.required is not None:
        rules = rules._replace(required=take(rules.required, working))
    found = tabu_search(fit, A, B, support.used, rules, aggregation)
    inside, was_inside = _held(found, rules), jnp.arange(width, dtype=jnp.int32) < support.used
    changes = (
        found != jnp.pad(fit.x, (0, width - slots)) if rules.positive else inside != was_inside
    )
    count, differs = reduce_together((inside.astype(jnp.int32),), (changes,))
    places = top_k(inside.astype(jnp.float32), slots)[1]
    start = take(found, places) if rules.positive else None
    return Support(take(working, places), count, start), differs


def _held(found: jax.Array, rules: Rules) -> jax.Array:
    """Marks the support that `tabu_search` found, with the required coordinates."""
    inside = found > 0 if rules.positive else found
    return inside if rules.required is None else inside | rules.required


def _among_groups(
    pencil: Pencil,
    groups: Grouping,
    support: Support,
    fit: Fit,
    rules: Rules,
    deflation: Any,
    aggregation: Aggregation,
) -> tuple[Support, jax.Array]:
    size, slots = pencil.size, support.indices.size
    is_in_support = spread(support.indices, support.active.astype(np.float32), size)
    scores, gradient = _screening_scores(pencil, support, fit, rules, deflation)
    if rules.positive:
        gradient = jnp.maximum(gradient, 0.0)
    scores, was_in = (
        jnp.minimum(groups.total(aggregation.total(scores)), 1e30),
        groups.total(is_in_support) > 0,
    )
    width = working_size(groups.count, max(groups.slots, 8))
    working, count = (
        top_k(where(was_in, 1e32, scores), width)[1],
        jnp.sum(was_in, dtype=np.int32),
    )
    was_inside = jnp.arange(width, dtype=jnp.int32) < count

    x = where(is_in_support > 0, spread(support.indices, fit.x, size), gradient.astype(fit.x.dtype))
    axes, lengths = groups.axes(working, x)
    if fit.whiten is not None:
        is_member = groups.labels[None, :] == working[:, None]
        is_member = is_member & (axes > 0) if rules.positive else is_member
        axes = where(
            was_inside[:, None], axes, _preconditioned(pencil, support, fit, axes, is_member)
        )
        axes = jnp.maximum(axes, 0.0) if rules.positive else axes
    A, B = (conj(axes) @ M._times_each(axes.T) for M in (pencil.A, pencil.B))
    if deflation is not None:
        A = deflation.deflated(A, B, deflation.rows @ conj(axes).T)
    sizes = jnp.sqrt(jnp.abs(real(jnp.diagonal(B))))
    A, B = (divide(M, sizes[:, None] * sizes[None, :]) for M in (A, B))
    fit = fit._replace(x=where(was_inside, lengths * sizes, 0.0).astype(x.dtype))
    if rules.required is not None:
        rules = rules._replace(required=take(groups.holding(rules.required), working))
    found = tabu_search(fit, A, B, count, rules, aggregation)
    is_member = groups.members(working, inside := _held(found, rules))
    indices = top_k(is_member.astype(np.float32), slots)[1]
    start = take(divide(found, sizes) @ axes, indices) if rules.positive else None
    proposal = Support(indices, jnp.sum(is_member, dtype=np.int32), start)
    return proposal, jnp.any(inside != was_inside)


def _preconditioned(
    pencil: Pencil, support: Support, fit: Fit, gradients: jax.Array, is_member: jax.Array
) -> jax.Array:
    """Each group's gradient, solved against its block of B's Schur complement on the support."""

    def times(rows: jax.Array) -> jax.Array:
        products = pencil.B._times_each(rows.T).T
        shared = where(support.active[None, :], take(products, (slice(None), support.indices)), 0.0)
        explained = shared @ fit.whiten.T @ conj(fit.whiten) @ conj(given)
        return where(is_member, products - explained, 0.0) + ridge * rows

    given, ridge = pencil.B._rows(support.indices, fit.x.dtype), jnp.finfo(fit.x.dtype).eps ** 0.4
    start, steps = (
        CGState(jnp.zeros_like(gradients), gradients, gradients),
        CONSTANTS.group_cg_steps,
    )
    return scan(lambda state, _: (cg_step(times, state, ridge), None), start, length=steps)[0].x


def _screening_scores(
    pencil: Pencil, support: Support, fit: Fit, rules: Rules, deflation: Any
) -> tuple[jax.Array, jax.Array]:
    """About what each coordinate would add to the ratio, in units of gamma; the gradient."""
    narrow = np.dtype(np.complex64 if pencil.is_complex else np.float32)
    diagonal = pencil.a_diagonal - (
        0.0 if deflation is None else deflation.is_other @ squared(deflation.rows)
    )
    gradient = (fit.per_gamma * pencil.A._times_sparse(support.indices, fit.x)).astype(narrow)
    half_gap = (fit.per_gamma * (diagonal - fit.rho) / 2).astype(np.float32)
    coupling = squared(gradient)
    if fit.whiten is not None:
        rows = pencil.B._rows(support.indices, fit.x.dtype).astype(narrow)
        gradient -= (fit.scaled_rho * fit.x).astype(narrow) @ conj(rows)
        # As a product this reads along the rows, which a CPU's sum down the columns does not.
        explained = support.active.astype(np.float32) @ squared(fit.whiten.astype(narrow) @ rows)
        coupling = squared(gradient) / jnp.maximum(1 - explained, 1e-6)
    if rules.positive:
        coupling = where(gradient > 0, coupling, 0.0)
    # The top eigenvalue of a 2 x 2 problem. A coordinate that wins alone comes before all others.
    gain = where(
        half_gap > 0, 1e20 * half_gap, coupling / (jnp.sqrt(half_gap**2 + coupling) - half_gap)
    )
    return where(gain > 0, jnp.minimum(gain, 1e30), 0.0), gradient
