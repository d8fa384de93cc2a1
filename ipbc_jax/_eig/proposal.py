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
from ipbc_jax._eig.exchange import DIRECTIONS, Ballot, Rules, exchange
from ipbc_jax._eig.groups import Grouping
from ipbc_jax._eig.widths import working_size
from ipbc_jax._jax.loops import scan
from ipbc_jax._linalg.numerics import (
    conj,
    divide,
    real,
    real_product,
    reduce_together,
    squared,
    where,
)
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax.operators._pencil import Pencil

_GROUP_STEPS = 4


class _Others(NamedTuple):
    """One direction's view of them all; see `deflators`."""

    rows: jax.Array
    is_other: jax.Array
    shift: jax.Array
    trust: jax.Array  # in the part of A that no direction explains

    def own_share(self, A: jax.Array, B: jax.Array, rows: jax.Array) -> jax.Array:
        """A without the others. In full, the rest of it would promise each direction one gain."""
        shares = 1 - self.is_other - self.trust
        return (
            self.trust * A
            - (1 - self.trust) * self.shift * B
            + (rows.T * shares[None, :]) @ conj(rows)
        )


def propose(
    pencil: Pencil, groups: Grouping | None, support: Support, fit: Fit, rules: Rules
) -> tuple[Support, jax.Array]:
    """A support that the model around `fit` prefers, and whether it is another one."""

    def by(fit: Fit, others: Any, ballot: Ballot) -> tuple[Support, jax.Array]:
        own = rules._replace(price=rules.price * fit.per_gamma)
        if groups is None:
            return _among_variables(pencil, support, fit, own, others, ballot)
        return _among_groups(pencil, groups, support, fit, own, others, ballot)

    if fit.x.ndim == 1:
        return by(fit, None, Ballot(None))
    rows, shift = deflators(pencil, support, fit)

    def by_direction(own: Fit, is_other: jax.Array) -> tuple[Support, jax.Array]:
        ballot = Ballot(fit.per_gamma[0] / own.per_gamma)
        trust = divide(own.rho + shift, fit.rho[0] + shift)
        return by(own, _Others(rows, is_other.astype(shift.dtype), shift, trust), ballot)

    found = jax.vmap(by_direction, axis_name=DIRECTIONS)(fit, ~jnp.eye(len(rows), dtype=bool))
    return jax.tree.map(lambda copies: copies[0], found)


def _among_variables(
    pencil: Pencil, support: Support, fit: Fit, rules: Rules, others: Any, ballot: Ballot
) -> tuple[Support, jax.Array]:
    size, slots, dtype = pencil.promise.size, support.indices.size, fit.x.dtype
    width, appeal = working_size(size, slots), jnp.zeros(size, np.float32)
    if width < size:
        appeal = jnp.minimum(ballot.total(_appeal(pencil, support, fit, others)[0]), 1e30)
    # The support leads the working set, in the order of its slots.
    seats = where(support.active, 1e32 * (2 * slots - lax.iota(np.float32, slots)), 0.0)
    working = lax.top_k(appeal + spread(support.indices, seats, size), width)[1]
    A, B = pencil.A._block(working, dtype), pencil.B._block(working, dtype)
    if others is not None:
        A = others.own_share(A, B, take(others.rows, (slice(None), working)))
    inside = exchange(fit, A, B, support.used, rules, ballot)
    was_inside = jnp.arange(inside.size, dtype=jnp.int32) < support.used
    count, differs = reduce_together((inside.astype(jnp.int32),), (inside != was_inside,))
    return Support(take(working, lax.top_k(inside.astype(jnp.float32), slots)[1]), count), differs


def _among_groups(
    pencil: Pencil,
    groups: Grouping,
    support: Support,
    fit: Fit,
    rules: Rules,
    others: Any,
    ballot: Ballot,
) -> tuple[Support, jax.Array]:
    size, slots = pencil.promise.size, support.indices.size
    is_held = spread(support.indices, support.active.astype(np.float32), size)
    appeal, slope = _appeal(pencil, support, fit, others)
    appeal, was_in = (
        jnp.minimum(groups.total(ballot.total(appeal)), 1e30),
        groups.total(is_held) > 0,
    )
    width = working_size(groups.count, max(groups.slots, 8))
    working, count = (
        lax.top_k(where(was_in, 1e32, appeal), width)[1],
        jnp.sum(was_in, dtype=np.int32),
    )
    was_inside = jnp.arange(width, dtype=jnp.int32) < count

    x = where(is_held > 0, spread(support.indices, fit.x, size), slope.astype(fit.x.dtype))
    axes, lengths = groups.axes(working, x)
    if fit.whiten is not None:
        is_member = groups.labels[None, :] == working[:, None]
        axes = where(was_inside[:, None], axes, _unwhitened(pencil, support, fit, axes, is_member))
    A, B = (conj(axes) @ M._times_each(axes.T) for M in (pencil.A, pencil.B))
    if others is not None:
        A = others.own_share(A, B, others.rows @ conj(axes).T)
    sizes = jnp.sqrt(jnp.abs(real(jnp.diagonal(B))))
    A, B = (divide(M, sizes[:, None] * sizes[None, :]) for M in (A, B))
    fit = fit._replace(x=where(was_inside, lengths * sizes, 0.0).astype(x.dtype))
    inside = exchange(fit, A, B, count, rules, ballot)
    is_member = groups.members(working, inside)
    indices = lax.top_k(is_member.astype(np.float32), slots)[1]
    return Support(indices, jnp.sum(is_member, dtype=np.int32)), jnp.any(inside != was_inside)


def _unwhitened(
    pencil: Pencil, support: Support, fit: Fit, slopes: jax.Array, is_member: jax.Array
) -> jax.Array:
    """Each group's slope over its block of B given the support, by a few conjugate gradients."""

    def times(rows: jax.Array) -> jax.Array:
        images = pencil.B._times_each(rows.T).T
        shared = where(support.active[None, :], take(images, (slice(None), support.indices)), 0.0)
        explained = shared @ fit.whiten.T @ conj(fit.whiten) @ conj(given)
        return where(is_member, images - explained, 0.0) + ridge * rows

    def dot(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.sum(real_product(a, b), axis=1, keepdims=True)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        solution, miss, direction = carry
        image, size = times(direction), dot(miss, miss)
        stride = where(size > ridge**2, divide(size, dot(direction, image)), 0.0)
        miss -= stride * image
        return (
            solution + stride * direction,
            miss,
            miss + divide(dot(miss, miss), size) * direction,
        ), None

    given, ridge = pencil.B._rows(support.indices, fit.x.dtype), jnp.finfo(fit.x.dtype).eps ** 0.4
    return scan(step, (jnp.zeros_like(slopes), slopes, slopes), length=_GROUP_STEPS)[0][0]


def _appeal(pencil: Pencil, support: Support, fit: Fit, others: Any) -> tuple[jax.Array, jax.Array]:
    """For every coordinate, about what it would add to the ratio in units of gamma; its slope."""
    narrow = np.dtype(np.complex64 if pencil.is_complex else np.float32)
    diagonal = pencil.a_diagonal - (
        0.0 if others is None else others.is_other @ squared(others.rows)
    )
    slope = (fit.per_gamma * pencil.A._times_sparse(support.indices, fit.x)).astype(narrow)
    lead = (fit.per_gamma * (diagonal - fit.rho) / 2).astype(np.float32)
    pull = squared(slope)
    if fit.whiten is not None:
        rows = pencil.B._rows(support.indices, fit.x.dtype).astype(narrow)
        slope -= (fit.height * fit.x).astype(narrow) @ conj(rows)
        # As a product this reads along the rows, which a CPU's sum down the columns does not.
        explained = support.active.astype(np.float32) @ squared(fit.whiten.astype(narrow) @ rows)
        pull = squared(slope) / jnp.maximum(1 - explained, 1e-6)
    # The top eigenvalue of a 2 x 2 problem. A coordinate that wins alone comes before all others.
    gain = where(lead > 0, 1e20 * lead, pull / (jnp.sqrt(lead**2 + pull) - lead))
    return where(gain > 0, jnp.minimum(gain, 1e30), 0.0), slope
