"""Local search over supports: exact solve, choose a working set, swap, and again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Fit, fit_support, noise_floor
from ipbc_jax._eig.exchange import exchange, gain_of_entering, gain_of_swapping, tableau
from ipbc_jax._jax.inputs import cast_floats
from ipbc_jax._jax.loops import run_if, while_loop
from ipbc_jax._jax.tricks import computed_once
from ipbc_jax._linalg.numerics import select
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k_indices
from ipbc_jax._status import Status, first_of, is_error, unless_running
from ipbc_jax.operators._base import Identity
from ipbc_jax.operators._pencil import Pencil

# With a price, the kinds of round tried in turn: swaps, free moves, one more entry, one fewer.
_ROUND_KINDS = (2, 0, 1, -1)
_FOLDS, _SMALLEST_FOLDED = 10, 32_768


class Support(NamedTuple):
    """A fixed number of slots, each naming a different coordinate."""

    indices: jax.Array
    active: Any  # which slots are in use; None if all are


class Found(NamedTuple):
    """The outcome of a search."""

    support: Support
    x: jax.Array  # a value for each slot
    value: jax.Array
    residual: jax.Array
    status: Status
    num_steps: jax.Array


def fit_pencil(pencil: Pencil, support: Support) -> Fit:
    """The exact solve for a balanced pencil."""
    dtype = pencil.promise.dtype
    B = None if isinstance(pencil.B, Identity) else pencil.B._block(support.indices, dtype)
    return fit_support(pencil.A._block(support.indices, dtype), B, support.active)


def _appeal(pencil: Pencil, support: Support, fit: Fit, may_add: bool) -> jax.Array:
    """For every coordinate, the gain of the best move that brings it in."""
    dtype = fit.x.dtype
    floor = noise_floor(fit.x.size, dtype)
    B, Bx = pencil.B._rows_and_sum(support.indices, fit.x)
    gap = fit.gap(pencil.A._rows(support.indices, dtype), B)
    # K's rank-one part is applied to the results, which saves passes over the rows.
    solved = fit.inverse @ gap
    residual = -(fit.x @ gap)
    b = Bx + residual
    # As a product this reads along the rows, which a CPU's sum down the columns does not.
    explained = computed_once(jnp.ones_like(fit.x)) @ (gap * solved) - 2 * b * residual
    pivot = fit.gap(pencil.a_diagonal, pencil.b_diagonal) - explained
    variance = jnp.diag(fit.inverse)

    def gains_of(rows: slice) -> jax.Array:
        coupling = solved[rows] + fit.x[rows, None] * b[None, :]
        return gain_of_swapping(fit.x[rows], variance[rows], coupling, residual, pivot, floor)

    tables = list(map(gains_of, _folds(*gap.shape)))
    if may_add:
        tables.append(gain_of_entering(residual, pivot, floor)[None, :])
    best = jnp.float32(-1e30)
    for gains in cast_floats(tables, jnp.float32):
        # Unlike `maximum`, this drops NaN, and XLA keeps it in the loop that makes the gains.
        best = jnp.where(gains > best, gains, best)
    return jnp.max(best, axis=0)


def _folds(rows: int, columns: int) -> list[slice]:
    """Equal runs that cover the rows. Taking their maximum first spares storing a large table."""
    count = _FOLDS if rows * columns >= _SMALLEST_FOLDED else 1
    height = -(-rows // count)
    tops = {min(fold * height, rows - height) for fold in range(count)}
    return [slice(top, top + height) for top in sorted(tops)]


def _propose(
    pencil: Pencil, support: Support, fit: Fit, price: Any, kind: Any
) -> tuple[Support, jax.Array]:
    """A support that the model around `fit` prefers, and how many moves away it is."""
    size, slots, dtype = pencil.promise.size, support.indices.size, fit.x.dtype
    extra = min(size - slots, max(min(slots + 10, 48), slots // 2))
    is_ranked, appeal = slots + extra < size, jnp.zeros(size, jnp.float32)
    if is_ranked:
        appeal = _appeal(pencil, support, fit, support.active is not None)
    appeal = appeal.at[support.indices].set(-jnp.inf)

    def exchanged(_: Any = None) -> tuple[Support, jax.Array]:
        newcomers = [top_k_indices(appeal, extra)] if extra else []
        working = jnp.concatenate([support.indices, *newcomers])
        return _exchange_within(working, pencil, support, fit, price, kind)

    if price is not None or not is_ranked:
        return exchanged()
    # Half the floor that `exchange` applies, since the two round their gains differently.
    some_swap_gains = jnp.max(appeal) > noise_floor(slots, dtype) / 2
    return run_if(some_swap_gains, exchanged, (support, jnp.int32(0)))


def _exchange_within(
    working: jax.Array, pencil: Pencil, support: Support, fit: Fit, price: Any, kind: Any
) -> tuple[Support, jax.Array]:
    slots, dtype = support.indices.size, fit.x.dtype
    active = jnp.ones(slots, bool) if support.active is None else support.active
    inside = jnp.pad(active, (0, working.size - slots))
    table = tableau(fit, pencil.A._block(working, dtype), pencil.B._block(working, dtype), inside)
    inside, moves = exchange(
        table, inside, slots, None if price is None else price / fit.gamma, kind
    )
    kept = top_k_indices(inside.astype(jnp.float32), slots)
    active = None if support.active is None else take(inside, kept)
    return Support(take(working, kept), active), moves


def search(
    pencil: Pencil,
    support: Support,
    max_steps: jax.Array,
    price: Any = None,
    known: Found | None = None,
) -> Found:
    """Improve a support until no single swap helps; given a price, nor one entry more or fewer.

    A search that is about to reach the support of a `known` outcome ends with that outcome.
    """
    dtype = pencil.promise.dtype
    allowed_failures = 1 if price is None else len(_ROUND_KINDS)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        best, best_fit, proposal, failures, turn = carry
        fit = fit_pencil(pencil, proposal)
        value = (
            fit.rho if price is None else fit.rho - price * jnp.sum(proposal.active, dtype=dtype)
        )
        improved = ~(value <= best.value + 4 * jnp.finfo(dtype).eps * jnp.abs(fit.rho))
        improved |= is_error(fit.status)
        found = Found(proposal, fit.x, value, fit.residual, fit.status, best.num_steps)
        best = select(improved, found, best)
        if price is not None:  # otherwise a round that fails is the last
            fit = best_fit = select(improved, fit, best_fit)
        failures, turn = jnp.where(improved, 0, failures + 1), jnp.where(improved, turn, turn + 1)
        kind = 0 if price is None else jnp.array(_ROUND_KINDS)[turn % len(_ROUND_KINDS)]
        proposal, moves = _propose(pencil, best.support, fit, price, kind)
        if price is None:
            failures = jnp.where(moves == 0, 1, failures)
        return best._replace(num_steps=best.num_steps + 1), best_fit, proposal, failures, turn

    def has_arrived(proposal: Support) -> Any:
        if known is None:
            return jnp.asarray(False)
        matches = jnp.sum(proposal.indices[:, None] == known.support.indices[None, :])
        return (matches == proposal.indices.size) & (known.value > -jnp.inf)

    def keep_going(carry: tuple[Any, ...]) -> jax.Array:
        best, _, proposal, failures, _ = carry
        more = (failures < allowed_failures) & (best.num_steps < max_steps) & ~is_error(best.status)
        # Under vmap, a trial with bad input is searched again at each restart of the others.
        return (more & ~has_arrived(proposal) & ~is_error(pencil.status)) | (best.num_steps == 0)

    slots, zero, count = support.indices.size, jnp.zeros((), dtype), jnp.int32(0)
    x = jnp.zeros(slots, dtype)
    nothing = Found(support, x, zero - jnp.inf, zero, first_of(), count)
    no_fit = Fit(x, zero, zero, jnp.zeros((slots, slots), dtype), zero, first_of())
    best, _, proposal, failures, _ = while_loop(
        keep_going, advance, (nothing, no_fit, support, count, count)
    )
    unfinished = (failures < allowed_failures) & ~has_arrived(proposal)
    status = first_of(unless_running(best.status), (unfinished, Status.MAX_STEPS))
    best = best._replace(status=status)
    if known is None:
        return best
    is_known = has_arrived(proposal) & ~is_error(status) & (known.value >= best.value)
    return select(is_known, known._replace(num_steps=best.num_steps), best)


def best_size(pencil: Pencil, supports: Support, max_steps: jax.Array, price: Any) -> Found:
    """The best `search` from each row of `supports.active`."""
    found = lax.map(
        lambda active: search(pencil, supports._replace(active=active), max_steps, price),
        supports.active,
    )
    # Only the first start's fault counts: a larger one may be singular where no answer is.
    faulty = is_error(found.status)
    index = jnp.where(faulty[0], 0, jnp.argmax(jnp.where(faulty, -jnp.inf, found.value)))
    best = jax.tree.map(lambda rows: rows[index], found)
    return best._replace(num_steps=jnp.sum(found.num_steps, dtype=jnp.int32))
