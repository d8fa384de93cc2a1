"""Multipliers for max min_i (b_i + a_i'u) over |u| <= 1 with b_j + a_j'u >= 0 for the other j.

The dual simplex method keeps its multipliers non-negative, so it may stop at any step. The bound is
computed from them afresh, and holds however inexact they are (Neumaier and Shcherbina, 2004).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

_TOLERANCE = 1e-11  # on rows scaled to length one
_ALONG_A_RAY = 1e6  # the step of the multipliers where the rows cannot all be met


class _Basis(NamedTuple):
    rows: jax.Array
    inverse: jax.Array
    multipliers: jax.Array
    vertex: jax.Array
    steps_left: jax.Array


def solved(a: jax.Array, b: jax.Array, pieces: int) -> tuple[jax.Array, jax.Array]:
    """A multiplier for each row, with those of the first `pieces` adding up to 1, and the point."""
    count, size = a.shape
    if count == 1:
        return jnp.ones(1), jnp.sign(a[0])
    is_piece = jnp.arange(count) < pieces
    first = jnp.argmin(jnp.where(is_piece, b + jnp.sum(jnp.abs(a), axis=1), jnp.inf))
    b -= jnp.where(is_piece, b[first], 0.0)
    lengths = jnp.sum(jnp.abs(a), axis=1) + jnp.abs(b)
    lengths = jnp.where(lengths > 0, lengths, 1.0)
    unit = lengths[first]

    # The variables are u, and the level above the first piece. In them the start is diagonal.
    tilted = jnp.where(is_piece[:, None], a[first][None, :], 0.0) - a
    G = jnp.hstack([tilted, unit * is_piece[:, None]]) / lengths[:, None]
    G = jnp.vstack([G, jnp.eye(size, size + 1), -jnp.eye(size, size + 1)])
    h = jnp.concatenate([b / lengths, jnp.ones(2 * size)])
    signs = jnp.where(a[first] < 0, -1.0, 1.0)
    start = _Basis(
        jnp.append(count + jnp.arange(size) + size * (signs < 0), first),
        jnp.diag(jnp.append(signs, 1.0)),
        jnp.append(jnp.abs(a[first]) / unit, 1.0),
        jnp.append(signs, 0.0),
        jnp.asarray(2 * (count + size)),
    )

    def pivot(old: _Basis) -> _Basis:
        excess = G @ old.vertex - h
        entering = jnp.argmax(excess)
        column = G[entering] @ old.inverse
        ratios = jnp.where(column > _TOLERANCE, old.multipliers / column, jnp.inf)
        leaving, step = jnp.argmin(ratios), jnp.min(ratios)
        is_leaving, edge = (
            jnp.arange(size + 1) == leaving,
            old.inverse[:, leaving] / column[leaving],
        )
        new = _Basis(
            jnp.where(is_leaving, entering, old.rows),
            old.inverse - jnp.outer(edge, column - is_leaving),
            jnp.where(is_leaving, step, jnp.maximum(old.multipliers - step * column, 0.0)),
            old.vertex - excess[entering] * edge,
            old.steps_left - 1,
        )
        goes_on = (excess[entering] > _TOLERANCE) & (step < jnp.inf)
        ended = old._replace(steps_left=jnp.zeros_like(old.steps_left))
        return jax.tree.map(lambda p, q: jnp.where(goes_on, p, q), new, ended)

    last = lax.while_loop(lambda now: now.steps_left > 0, pivot, start)
    excess = G @ last.vertex - h
    entering = jnp.argmax(excess)
    column = G[entering] @ last.inverse
    is_ray = (excess[entering] > _TOLERANCE) & jnp.all(column <= _TOLERANCE)
    step = jnp.where(is_ray, _ALONG_A_RAY / excess[entering], 0.0)
    y = jnp.zeros(len(h)).at[last.rows].add(last.multipliers - step * column).at[entering].add(step)
    y = jnp.maximum(y[:count], 0.0) / lengths
    y /= jnp.sum(y[:pieces])
    is_usable = jnp.all(jnp.isfinite(y)) & jnp.any(y[:pieces] > 0)  # the division may underflow
    y = jnp.where(is_usable, y, jnp.arange(count) == first)
    return y, jnp.clip(jnp.nan_to_num(last.vertex[:size]), -1.0, 1.0)
