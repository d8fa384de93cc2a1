"""Many swaps between exact solves, on a small working set of coordinates.

Around a `Fit`, choosing a support is best-subset regression with Gram matrix K and target b.
So the tableau of stepwise regression scores every swap at once, and a swap updates it by two
rank-one changes, with nothing factorised again.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ipbc_jax._eig.exact import Fit, noise_floor
from ipbc_jax._jax.loops import while_loop
from ipbc_jax._jax.tricks import computed_once


def gain_of_entering(residual: jax.Array, pivot: jax.Array, floor: float) -> jax.Array:
    """The rise in b'K^-1 b. A negative pivot promises a better ratio whatever the residual."""
    return (residual**2 + jnp.maximum(-pivot - 16 * floor, 0.0)) / jnp.maximum(pivot, 16 * floor)


def gain_of_swapping(
    x: jax.Array,
    variance: jax.Array,
    coupling: jax.Array,
    residual: jax.Array,
    pivot: jax.Array,
    floor: float,
) -> jax.Array:
    """The rise in b'K^-1 b when row i of the support leaves and column j enters."""
    spread = 1 / jnp.maximum(variance, floor)[:, None]
    share = x[:, None] * spread
    entering = gain_of_entering(
        residual[None, :] + coupling * share, pivot[None, :] + coupling**2 * spread, floor
    )
    return entering - x[:, None] * share


def tableau(fit: Fit, A: jax.Array, B: jax.Array, inside: jax.Array) -> jax.Array:
    """[[K, b], [b', 0]] swept on the support, which `inside` marks among the leading slots."""
    slots, width = fit.x.size, len(A)
    gap = fit.gap(A, B)
    b = fit.x @ (B - gap)[:slots]
    K = gap + b[:, None] * b[None, :]
    bordered = jnp.block([[K, b[:, None]], [b[None, :], jnp.zeros((1, 1), b.dtype)]])
    outside = jnp.append(~inside, True)
    link = jnp.where(outside[None, :], bordered[:slots], -jnp.eye(slots, width + 1, dtype=b.dtype))
    rest = jnp.where(outside[:, None] & outside[None, :], bordered, 0.0)
    return rest - link.T @ (fit.inverse @ link)


def _line(table: jax.Array, p: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(table, p, keepdims=False, allow_negative_indices=False)


def _swept(
    table: jax.Array, leaving: jax.Array, entering: jax.Array, leaves: Any, enters: Any
) -> tuple[jax.Array, jax.Array]:
    """The table with one coordinate out and one in, and the pivot of the second."""
    positions = jnp.arange(len(table))
    is_out, is_in = leaves & (positions == leaving), enters & (positions == entering)
    first = _line(table, leaving)
    first_edge = jnp.where(is_out, 1.0, first)
    first_share = jnp.where(leaves, first_edge / _line(first, leaving), 0.0)
    second = jnp.where(is_out, 0.0, _line(table, entering)) - _line(first, entering) * first_share
    pivot = _line(second, entering)
    second_edge = jnp.where(is_in, -1.0, second)
    second_share = jnp.where(enters, second_edge / pivot, 0.0)
    # The barrier keeps the compiler from working these out again for every entry of the table.
    first_edge, first_share, second_edge, second_share = computed_once(
        jnp.stack([first_edge, first_share, second_edge, second_share])
    )
    for line, edge, share in (
        (is_out, first_edge, first_share),
        (is_in, second_edge, second_share),
    ):
        table = (
            jnp.where(line[:, None] | line[None, :], 0.0, table) - edge[:, None] * share[None, :]
        )
    return table, pivot


def exchange(
    table: jax.Array, inside: jax.Array, capacity: int, price: Any = None, forced: Any = 0
) -> tuple[jax.Array, jax.Array]:
    """Make the best move while one gains. Returns the new support and the number of moves.

    With a `price` for a non-zero, in units of gamma, coordinates also enter and leave alone.
    `forced` is 1 or -1 to start with the best such move, whatever it costs, or 2 for swaps alone.
    """
    floor, width = noise_floor(capacity, table.dtype), inside.size
    resizes = price is not None
    positions = jnp.arange(width)

    def move(carry: tuple) -> tuple:
        table, inside, count, _ = carry
        last, diagonal, level = table[-1, :-1], table[positions, positions], -table[-1, -1]
        gains = gain_of_swapping(last, -diagonal, table[:-1, :-1], last, diagonal, floor)
        gains = jnp.where(inside[:, None] & ~inside[None, :], gains, -jnp.inf)
        best_by_row = jnp.max(gains, axis=1)
        leaving = jnp.argmax(best_by_row)
        row = gain_of_swapping(
            last[leaving, None],
            -diagonal[leaving, None],
            table[leaving, None, :-1],
            last,
            diagonal,
            floor,
        )[0]
        entering = jnp.argmax(jnp.where(inside, -jnp.inf, row))
        leaves = enters = gainful = best_by_row[leaving] > floor
        if resizes:
            size = jnp.sum(inside)
            adds = jnp.where(
                ~inside & (size < capacity), gain_of_entering(last, diagonal, floor), -level
            )
            drops = jnp.where(inside & (size > 1), last**2 / jnp.minimum(diagonal, -floor), -level)
            # The ratio follows -1 / level, so compare the three kinds of move there.
            changes = jnp.stack([best_by_row[leaving], adds.max(), drops.max()])
            worth = jnp.where(changes > -level, 1 / level - 1 / (level + changes), -jnp.inf)
            must = (count == 0) & (forced != 0)
            net = worth + jnp.where(forced == 0, jnp.array([0, -1, 1], table.dtype) * price, 0.0)
            kind = jnp.where(forced == 0, jnp.argmax(net), jnp.where(must, (3 - forced) // 2, 0))
            gainful = jnp.where(
                must, jnp.where(forced > 0, size < capacity, size > 1), net[kind] > floor
            )
            leaving = jnp.where(kind == 2, jnp.argmax(jnp.where(inside, drops, -jnp.inf)), leaving)
            entering = jnp.where(kind == 1, jnp.argmax(adds), entering)
            leaves, enters = gainful & (kind != 1), gainful & (kind != 2)
        table, pivot = _swept(
            table, leaving, entering, *((leaves, enters) if resizes else (True, True))
        )
        # Past a pivot that is not positive the model has no maximum, so solve exactly again.
        trusted = ~enters | (pivot > 16 * floor)
        inside = (inside & ~(leaves & (positions == leaving))) | (enters & (positions == entering))
        count = count + gainful.astype(count.dtype)
        return table, inside, count, gainful & trusted & (count < 2 * capacity)

    start = (table, inside, jnp.int32(0), jnp.asarray(True))
    _, inside, count, _ = while_loop(lambda carry: carry[3], move, start)
    return inside, count
