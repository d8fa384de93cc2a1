"""The projection onto linear constraints, by Goldfarb and Idnani's dual active-set method.

The point and its multipliers are recomputed from the active rows at every turn, so rounding
does not accumulate, and a vertex is exact however far away x is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from ipbc_jax._jax.loops import while_loop
from ipbc_jax._linalg.numerics import all_finite, full_precision
from ipbc_jax._linalg.vectors import scale_of, with_derivative_of

_NONE = -1
_ROUNDS = 8


class Rows(NamedTuple):
    """The constraints `normals @ y <= limits`, with equality where marked.

    `opposite` is the row's own index, except for an equality made of two inequalities:
    there it names the other one, which takes the derivative when it is the one pushing.
    """

    normals: jax.Array
    limits: jax.Array
    is_equality: jax.Array
    opposite: jax.Array


class _Search(NamedTuple):
    active: jax.Array  # Independent rows, packed at the front of one slot for each variable.
    entering: jax.Array  # The row waiting for others to leave.
    implied: jax.Array  # Rows that follow from the active ones.
    point: jax.Array
    multipliers: jax.Array
    is_solved: jax.Array
    is_empty: jax.Array
    turns: jax.Array


def normalized(rows: Rows) -> Rows:
    """The same constraints with unit normals. A row with no limit becomes 0 <= 0."""
    is_open = (rows.limits == jnp.inf) & ~rows.is_equality
    normals = jnp.where(is_open[:, None], 0.0, rows.normals)
    peaks = scale_of(normals, axis=1)
    normals, limits = normals / peaks[:, None], jnp.where(is_open, 0.0, rows.limits) / peaks
    lengths = jnp.maximum(jnp.linalg.norm(lax.stop_gradient(normals), axis=1), 1.0)
    return rows._replace(normals=normals / lengths[:, None], limits=limits / lengths)


def _factor(rows: Rows, active: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Q and R of the active normals, with R padded by the identity."""
    used = active != _NONE
    q, r = jnp.linalg.qr(jnp.where(used[:, None], rows.normals[active], 0.0).T)
    return q, r + jnp.diag((~used).astype(r.dtype))


def _on_face(x: jax.Array, rows: Rows, active: jax.Array, q: jax.Array, r: jax.Array) -> jax.Array:
    """The nearest point at which the active rows hold with equality."""
    used = active != _NONE
    across = solve_triangular(r, jnp.where(used, rows.limits[active], 0.0), trans="T")
    return jnp.where(used[0], q @ jnp.where(used, across, x @ q), x)


def _turn(x: jax.Array, rows: Rows, search: _Search) -> _Search:
    """Add the most violated row, or drop the row that first stands in its way."""
    eps = float(jnp.finfo(x.dtype).eps)
    active, used = search.active, search.active != _NONE
    slots = jnp.arange(x.size, dtype=jnp.int32)
    indices = jnp.arange(rows.limits.size, dtype=jnp.int32)
    q, r = _factor(rows, active)
    point = _on_face(x, rows, active, q, r)

    excess = rows.normals @ point - rows.limits
    violation = jnp.where(rows.is_equality, jnp.abs(excess), excess)
    rounding = 4 * eps * (jnp.abs(rows.limits) + jnp.max(jnp.abs(point)))
    waiting = ~search.implied & jnp.all(indices[:, None] != active[None, :], axis=1)
    # Equalities enter first, even if they hold already, since the derivative needs them.
    urgency = jnp.where(rows.is_equality, jnp.inf, jnp.where(violation > rounding, violation, 0.0))
    urgency = jnp.where(waiting, urgency, 0.0)
    is_new = search.entering == _NONE
    row = jnp.where(is_new, lax.argmax(urgency, 0, jnp.int32), search.entering)
    is_solved = is_new & (urgency[row] == 0)

    rotated = q.T @ jnp.stack([x - point, rows.normals[row]], axis=1)
    multipliers, shares = solve_triangular(r, jnp.where(used[:, None], rotated, 0.0)).T
    novelty = jnp.sum(jnp.where(used, 0.0, rotated[:, 1]) ** 2)
    noise = 4 * eps * (1 + jnp.sum(jnp.abs(shares)))
    is_dependent = novelty <= noise**2
    inherited = rounding[row] + jnp.abs(shares) @ rounding[active]
    is_implied = is_dependent & (violation[row] <= 2 * inherited)

    # Raising the entering row's multiplier by t lowers the others by t * shares.
    can_leave = used & ~rows.is_equality[active] & (shares > noise)
    leaves_at = jnp.where(can_leave, multipliers / shares, jnp.inf)
    enters_at = jnp.where(is_dependent, jnp.inf, violation[row] / novelty)
    moves = ~is_solved & ~is_implied
    adds = moves & ~is_dependent & (enters_at <= jnp.min(leaves_at))
    drops = moves & ~adds & jnp.any(can_leave)

    added = jnp.where(slots == jnp.sum(used, dtype=jnp.int32), row, active)
    shifted = jnp.concatenate([active[1:], jnp.full(1, _NONE, jnp.int32)])
    dropped = jnp.where(slots < lax.argmin(leaves_at, 0, jnp.int32), active, shifted)
    implied = (search.implied & (rows.is_equality | ~moves)) | (is_implied & (indices == row))
    return _Search(
        active=jnp.where(adds, added, jnp.where(drops, dropped, active)),
        entering=jnp.where(drops, row, _NONE),
        implied=implied,
        point=point,
        multipliers=multipliers,
        is_solved=is_solved,
        is_empty=moves & ~adds & ~drops,
        turns=search.turns + 1,
    )


def _search(x: jax.Array, rows: Rows) -> _Search:
    max_turns = 4 * (x.size + rows.limits.size) + 16
    start = _Search(
        active=jnp.full(x.size, _NONE, jnp.int32),
        entering=jnp.int32(_NONE),
        implied=jnp.zeros(rows.limits.size, bool),
        point=x,
        multipliers=jnp.zeros_like(x),
        is_solved=jnp.asarray(False),
        is_empty=~all_finite((rows.normals, rows.limits)),
        turns=jnp.int32(0),
    )

    def is_open(search: _Search) -> jax.Array:
        return ~search.is_solved & ~search.is_empty & all_finite(search.point)

    def run_round(carry: tuple[_Search, jax.Array, jax.Array]) -> Any:
        _, target, rounds = carry
        search = while_loop(
            lambda search: is_open(search) & (search.turns < max_turns),
            lambda search: _turn(target, rows, search),
            start,
        )
        # The rounding of a very distant x can make the search cycle. A nearer point in the
        # same direction has the same projection to within that rounding.
        nearer = search.point + float(jnp.finfo(x.dtype).eps) ** 0.5 * (target - search.point)
        return search, nearer, rounds + 1

    first = (start, x, jnp.int32(0))
    return while_loop(lambda c: is_open(c[0]) & (c[2] < _ROUNDS), run_round, first)[0]


@jax.jit
@full_precision
def project_on_rows(x: jax.Array, rows: Rows) -> tuple[jax.Array, jax.Array]:
    """The nearest point that meets the constraints (NaN if none), and whether there is none."""
    rows = normalized(rows)
    fixed = lax.stop_gradient(rows)
    search = _search(lax.stop_gradient(x), fixed)

    used = search.active != _NONE
    pulls = used & (search.multipliers < 0)
    active = jnp.where(pulls, rows.opposite[search.active], search.active)
    # QR is differentiable at full rank only, so the face's own directions fill the empty slots.
    basis = jnp.where(used[:, None], rows.normals[active], _factor(fixed, active)[0].T)
    twin = _on_face(x, rows, active, *jnp.linalg.qr(basis.T))
    point = jnp.where(search.is_solved, search.point, jnp.nan)
    return with_derivative_of(point, twin), search.is_empty
