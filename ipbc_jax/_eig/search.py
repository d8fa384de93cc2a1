"""Finish one start: solve exactly, choose a working set, swap within it, and again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.exact import Fit, Support, fit_support
from ipbc_jax._eig.exchange import Rules, exchange
from ipbc_jax._eig.widths import working_size
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import conj, reduce_together, select, squared, where
from ipbc_jax._linalg.rows import spread, take
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._pencil import Pencil


class Found(NamedTuple):
    """The outcome of a search."""

    indices: jax.Array
    x: jax.Array  # a value for each of those coordinates
    value: jax.Array
    residual: jax.Array
    status: Status
    num_steps: jax.Array

    @staticmethod
    def nothing(slots: int, dtype: Any) -> "Found":
        indices, zero = jnp.arange(slots, dtype=jnp.int32), jnp.zeros((), jnp.finfo(dtype).dtype)
        return Found(
            indices, jnp.zeros(slots, dtype), zero - jnp.inf, zero, first_of(), jnp.int32(0)
        )


def search(pencil: Pencil, support: Support, rules: Rules, max_steps: jax.Array) -> Found:
    """Improve a support of a balanced pencil, until a round of moves finds nothing better."""
    dtype = pencil.promise.dtype

    def advance(carry: tuple[Found, Support, jax.Array]) -> tuple[Found, Support, jax.Array]:
        best, support, _ = carry
        fit = fit_support(pencil, support)
        value = fit.rho - rules.price * support.used.astype(dtype)
        margin = 4 * jnp.finfo(dtype).eps * jnp.abs(fit.rho)
        improved = ~(value <= best.value + margin) | is_error(fit.status)
        found = Found(support.indices, fit.x, value, fit.residual, fit.status, best.num_steps)
        seed = rules.seed + best.num_steps.astype(jnp.uint32)
        proposal, differs = _propose(
            pencil, support, fit, Rules(rules.limit, rules.price * fit.per_gamma, seed)
        )
        best = select(improved, found, best)._replace(num_steps=best.num_steps + 1)
        return best, proposal, improved & differs

    def keep_going(carry: tuple[Found, Support, jax.Array]) -> jax.Array:
        best, _, unfinished = carry
        is_sound = ~is_error(best.status) & ~is_error(pencil.status)
        return (unfinished & is_sound & (best.num_steps < max_steps)) | (best.num_steps == 0)

    start = (Found.nothing(support.indices.size, pencil.vector_dtype), support, jnp.asarray(True))
    best, _, unfinished = while_loop(keep_going, advance, start)
    status = first_of(unless_running(best.status), (unfinished, Status.MAX_STEPS))
    return best._replace(status=status)


def _propose(pencil: Pencil, support: Support, fit: Fit, rules: Rules) -> tuple[Support, jax.Array]:
    """A support that the model around `fit` prefers, and whether it is another one."""
    size, slots, dtype = pencil.promise.size, support.indices.size, fit.x.dtype
    width = working_size(size, slots)
    appeal = _appeal(pencil, support, fit) if width < size else jnp.zeros(size, np.float32)
    # The support leads the working set, in the order of its slots.
    seats = where(support.active, 1e32 * (2 * slots - lax.iota(np.float32, slots)), 0.0)
    working = lax.top_k(appeal + spread(support.indices, seats, size), width)[1]
    A, B = pencil.A._block(working, dtype), pencil.B._block(working, dtype)
    inside = exchange(fit, A, B, support.used, rules)
    was_inside = jnp.arange(inside.size, dtype=jnp.int32) < support.used
    count, differs = reduce_together((inside.astype(jnp.int32),), (inside != was_inside,))
    return Support(take(working, lax.top_k(inside.astype(jnp.float32), slots)[1]), count), differs


def _appeal(pencil: Pencil, support: Support, fit: Fit) -> jax.Array:
    """For every coordinate, about what it would add to the ratio, in units of gamma."""
    narrow = np.dtype(np.complex64 if pencil.is_complex else np.float32)
    slope = (fit.per_gamma * pencil.A._times_sparse(support.indices, fit.x)).astype(narrow)
    lead = (fit.per_gamma * (pencil.a_diagonal - fit.rho) / 2).astype(np.float32)
    pull = squared(slope)
    if fit.whiten is not None:
        rows = pencil.B._rows(support.indices, fit.x.dtype).astype(narrow)
        slope -= (fit.height * fit.x).astype(narrow) @ conj(rows)
        # As a product this reads along the rows, which a CPU's sum down the columns does not.
        explained = support.active.astype(np.float32) @ squared(fit.whiten.astype(narrow) @ rows)
        pull = squared(slope) / jnp.maximum(1 - explained, 1e-6)
    # The top eigenvalue of a 2 x 2 problem. A coordinate that wins alone comes before all others.
    gain = where(lead > 0, 1e20 * lead, pull / (jnp.sqrt(lead**2 + pull) - lead))
    return where(gain > 0, jnp.minimum(gain, 1e30), 0.0)
