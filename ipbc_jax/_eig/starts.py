"""Many starts advance together by the paper's inertial step, and the best form the elite set."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ipbc_jax._eig.exact import Support
from ipbc_jax._eig.parameters import CONSTANTS, Widths
from ipbc_jax._eig.search import Layout
from ipbc_jax._jax.loops import run_if, scan
from ipbc_jax._linalg.numerics import (
    conj,
    divide,
    irregular,
    noise,
    real,
    real_product,
    reduce_together,
    squared,
    where,
)
from ipbc_jax._linalg.rows import take
from ipbc_jax._linalg.top_k import top_k
from ipbc_jax.operators._pencil import Pencil


class Starts(NamedTuple):
    """Where the steps have led, along a leading axis. The last start is the user's x0."""

    supports: Support
    rho: jax.Array
    overlaps: jax.Array  # x_i'Ax_j


def single_start(pencil: Pencil) -> jax.Array:
    """The column of A with the best score, perturbed so that it is orthogonal to no eigenvector."""
    origin = jnp.argmax(pencil.screening_scores)[None].astype(np.int32)
    (column,) = _columns(pencil, origin, pencil.A._rows(origin, pencil.vector_dtype))
    return where(pencil.is_usable, column + 1e-2 * irregular(column.size, pencil.real_dtype), 0.0)


def _columns(pencil: Pencil, origins: jax.Array, rows: jax.Array) -> jax.Array:
    """The columns that match these rows of A, each with its own coordinate made the largest."""
    columns = conj(rows).astype(pencil.vector_dtype)
    (tops,) = reduce_together(maxima=(jnp.abs(columns),), axes=(1,))
    is_origin = lax.iota(np.int32, pencil.size)[None, :] == origins[:, None]
    return where(is_origin, 1.001, columns * divide(1.0, tops)[:, None])


def centred_rows(pencil: Pencil) -> tuple[jax.Array, jax.Array]:
    """The rows of A with the best scores, less its mean eigenvalue, and their principal block."""
    size, count = pencil.size, min(pencil.size, CONSTANTS.skewness_rows)
    origins = top_k(pencil.screening_scores.astype(np.float32), count)[1]
    is_diagonal = lax.iota(np.int32, size)[None, :] == origins[:, None]
    rows = pencil.A._rows(origins, pencil.real_dtype)
    rows -= where(is_diagonal, jnp.mean(pencil.a_diagonal), 0.0)
    rows = divide(rows, reduce_together(maxima=(jnp.abs(rows),))[0])
    return rows, take(rows, (slice(None), origins))


def is_skewed_upwards(rows: jax.Array, block: jax.Array) -> jax.Array:
    """Whether A's eigenvalues are skewed like a covariance's, so that power steps can be trusted.

    With C the centred A, the moments are the traces of C^2 and C^3. Some rows of C and their
    principal block estimate them, and all the rows give them exactly.
    """
    count, size = rows.shape
    square, eye = rows @ conj(rows).T, np.eye(count, dtype=jnp.finfo(rows.dtype).dtype)
    weights = eye + (1 - eye) * (size - 1) / max(count - 1, 1)
    terms = weights * real_product(block, square)
    cubes, squares = reduce_together((terms, eye * real(square)))
    return cubes * count**0.5 > CONSTANTS.least_skewness * squares**1.5


def first_points(
    pencil: Pencil, layout: Layout, widths: Widths, seed: jax.Array, best: jax.Array
) -> jax.Array:
    """A row for each start. `best` is the best x of the earlier generations, or zero.

    A column of A is one power step from a coordinate. Of some columns with high screening scores
    and some random ones, the first few are taken, and those with the most large entries off the
    diagonal.
    """
    size, dtype = best.size, pencil.real_dtype
    coordinates, lanes = lax.iota(np.int32, size), lax.iota(np.int32, widths.starts)
    is_usable = pencil.is_usable
    magnitudes = where(
        is_usable, jnp.abs(pencil.screening_scores) + jnp.abs(pencil.a_diagonal), 0.0
    )
    peak, top, is_later = reduce_together(maxima=(magnitudes, pencil.screening_scores, best != 0))
    uniform, per_peak = noise(seed, coordinates, dtype), divide(1.0, peak)
    is_drawn = is_later | (uniform < widths.columns / (2 * size))
    priority = where(is_drawn, 1 + uniform, pencil.screening_scores * per_peak)
    priority = where(
        is_usable, where((pencil.screening_scores == top) & ~is_later, 3.0, priority), -2.0
    )
    if layout.required is not None:  # one start is the column of a required variable
        drawn = jnp.argmax(where(layout.required, uniform, 0.0)).astype(np.int32)
        priority = where((coordinates == drawn) & is_usable, 4.0, priority)
    origins = top_k(priority.astype(np.float32), widths.columns)[1]
    rows = pencil.A._rows(origins, dtype)
    if widths.columns > widths.starts - widths.random:
        is_off_diagonal = coordinates[None, :] != origins[:, None]
        helpful = jnp.maximum(rows, 0.0) if layout.positive else rows
        entries = squared(helpful * per_peak).astype(np.float32)
        strength = jnp.sum(where(is_off_diagonal, entries**4, 0.0), axis=1)
        if not pencil.is_gram:  # a large entry of a negative A must nearly cancel the diagonal
            is_negative = jnp.all((pencil.a_diagonal < 0) | ~is_usable)
            strength = run_if(
                is_negative, lambda _: _pair_scores(pencil, origins, helpful), strength
            )
        strength *= where(is_later, noise(seed + 1, origins, np.float32) ** 8, 1.0)
        strength = where(lax.iota(np.int32, widths.columns) < widths.unscreened, np.inf, strength)
        strongest = top_k(strength, widths.starts - widths.random)[1]
        origins, rows = take(origins, strongest), take(rows, strongest)
    columns = jnp.pad(_columns(pencil, origins, rows), ((0, widths.starts - origins.size), (0, 0)))

    # Later generations also start from half of the best support, and from random vectors.
    jitter = noise(seed + 1, size * lanes[:, None] + coordinates[None, :], dtype) - 0.5
    perturbed = where(best[None, :] != 0, where(jitter > 0, jnp.sign(best)[None, :], 0), jitter)
    others = where(lanes[:, None] & 2 == 0, perturbed, jitter)
    if layout.positive:  # a column's negative part is a start too
        columns = where(lanes[:, None] & 3 == 2, jnp.maximum(-columns, 1e-3), columns)
        others = jnp.abs(others)
    points = where(
        (is_later & (lanes[:, None] & 1 == 1)) | widths.is_random(lanes)[:, None],
        others,
        columns + 1e-4 * jitter,
    )
    return where(is_usable[None, :], points, 0.0)


def _pair_scores(pencil: Pencil, origins: jax.Array, rows: jax.Array) -> jax.Array:
    """For a negative A, the inverse size of each origin's best ratio with one partner.

    A pair counts for the one with the higher diagonal entry. B is taken to be diagonal.
    """
    own = take(pencil.a_diagonal, origins)[:, None]
    half_gap, coupling = (pencil.a_diagonal[None, :] / own - 1) / 2, squared(rows / own)
    is_partner = (half_gap >= 0) & (lax.iota(np.int32, pencil.size)[None, :] != origins[:, None])
    gains = where(is_partner, divide(coupling, jnp.sqrt(half_gap**2 + coupling) + half_gap), 0.0)
    rest = jnp.maximum(1 - jnp.max(gains, axis=1), jnp.finfo(own.dtype).eps)
    return divide(jnp.max(-own), -own[:, 0] * rest).astype(np.float32)


def advance(
    pencil: Pencil,
    layout: Layout,
    points: jax.Array,
    limits: jax.Array,
    slots: int,
    widths: Widths,
) -> Starts:
    """Step from each point, keeping `limits` non-zeros or groups. The last is only projected.

    This is Algorithm 3.3 on the sparse sphere, with a tau that is fitted to the point rather than
    bounded. With B = I and no inertia, it is the truncated power method.
    """
    lanes, groups, required = lax.iota(np.int32, len(points)), layout.groups, layout.required
    stays = widths.is_random(lanes) | (lanes == len(points) - 1)

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        point, x_prev = carry[:2]
        ranked = point = jnp.maximum(point, 0.0) if layout.positive else point
        if required is not None:
            point = where(required[None, :] & (point == 0), 1e-6, point)
            ranked = where(required[None, :], 1e12, point)
        if groups is None:
            magnitudes = jnp.abs(ranked).astype(np.float32)
            largest, indices = top_k(magnitudes, slots)
            is_kept = (magnitudes >= take(largest, (lanes, limits - 1))[:, None]) & (point != 0)
        else:
            is_kept = jax.vmap(groups.largest)(ranked, limits)
            indices = top_k(is_kept.astype(np.float32), slots)[1]
        x = where(is_kept, point, 0.0)
        Ax, Bx = (M._times_sparse_rows(x, indices) for M in (pencil.A, pencil.B))
        xAx, xBx = real_product(x, Ax), real_product(x, Bx)
        # A negative diagonal curves the ratio even where the terms of Ax cancel.
        sizes = jnp.maximum(jnp.abs(xAx), -2 * pencil.a_diagonal[None, :] * squared(x))
        terms = squared(x), xAx, xBx, sizes, jnp.abs(xBx), is_kept.astype(np.int32)
        *sums, counts = reduce_together(terms, axes=(1,))
        squares, f, g, f_size, g_size = (total[:, None] for total in sums)
        rho, unit, tau = f / g, lax.rsqrt(squares), f_size * g_size / (g * squares)
        z = unit * x + CONSTANTS.inertia * (unit * x - x_prev)
        moved = z + divide(unit, tau) * (Ax - rho * Bx)
        point = where(stays[:, None], point, moved)
        return (point, unit * x, unit * Ax, indices, counts, rho), None

    zeros = jnp.zeros_like(points)
    indices = jnp.zeros((len(points), slots), np.int32)
    start = (points, zeros, zeros, indices, limits, real(zeros[:, :1]))
    _, x, Ax, indices, counts, rho = scan(step, start, length=widths.steps)[0]
    counts = jnp.minimum(counts, limits) if groups is None else counts
    weights = take(x, (lanes[:, None], indices)) if layout.positive else None
    return Starts(Support(indices, counts, weights), rho[:, 0], conj(x) @ Ax.T)


def ranking(
    starts: Starts, layout: Layout, widths: Widths, by_size: bool, is_unlike_covariance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The starts other than x0 in the order to finish them, and how many are worth it.

    The best in each basin come first, unless they trail far. Or `by_size`, the best of each size.
    A share of the best ratio tells what is far only if A is like a covariance.
    """
    lanes, rho = lax.iota(np.int32, widths.starts), starts.rho[:-1]
    rho = where(jnp.isnan(rho), -jnp.inf, rho)
    own, other = rho[:, None], rho[None, :]
    is_ahead = (other > own) | ((other == own) & (lanes[None, :] < lanes[:, None]))
    if by_size:
        size_classes = lanes % widths.elite
        is_alike = size_classes[:, None] == size_classes[None, :]
    else:
        lengths = jnp.sqrt(jnp.abs(take(starts.overlaps, (lanes, lanes))))
        overlaps = starts.overlaps[:-1, :-1]
        overlaps = overlaps if layout.positive else jnp.abs(overlaps)
        is_alike = overlaps > CONSTANTS.same_basin * lengths[:, None] * lengths[None, :]
        is_alike |= (own < other - widths.lag * jnp.abs(other)) & ~is_unlike_covariance
        is_alike &= ~widths.is_random(lanes)[:, None]
    rank, is_dominated = reduce_together((is_ahead.astype(np.int32),), (is_ahead & is_alike,), (1,))
    place = where(is_dominated, rho.size + rank, size_classes if by_size else rank)
    (count,) = reduce_together(((~is_dominated).astype(np.int32),))
    return top_k(-place.astype(np.float32), widths.elite)[1], count
