"""The search for one pair of sparse canonical directions, by alternating maximisation.

    maximise u'X'Yv / sqrt(u'B_x u  v'B_y v)  over sparse u and v

With the support S of v fixed, v can be maximised out. That leaves the sparse eigenproblem of
A = X'Y_S (B_y)_SS^-1 Y_S'X and B = B_x. The views alternate, and the correlation never falls.

Non-negative weights cannot be maximised out, so there v itself is held. With c = X'Yv, the square
(c'u)^2 would also reward a negative correlation. So u gets one more entry s >= 0, which correlates
with nothing, and (c'u + alpha s)^2 / (u'B_x u + s^2) is maximised. That is alpha^2 plus the squared
correlation if that is positive, and otherwise at most alpha^2, as alpha bounds every correlation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ipbc_jax._eig.canonical_starts import canonical_starts
from ipbc_jax._eig.canonical_view import Pair, View, nonnegative_pair
from ipbc_jax.operators import Gram

MAX_ALTERNATIONS = 200

Solve = Callable[..., np.ndarray]


def _best_response(free: View, fixed: View, pair: Pair, solve: Solve) -> Pair:
    """The best u for `free`, and the best v on the support that `pair.v` has in `fixed`."""
    support, dtype = fixed.support(pair.v), free.whole.dtype
    whiten = fixed.whitener(support)
    cross = free.left.back(fixed.left.columns(support) @ whiten)
    A = Gram(np.pad(cross, ((0, fixed.padded_k - len(cross)), (0, 0))).astype(dtype))
    kept = np.flatnonzero(free.required)
    u = solve(A, free.B, free.limit, pair.u, dtype, groups=free.groups, always_select=kept)
    u, v = np.where(free.left.squares > 0, u, 0.0), np.zeros_like(pair.v)
    v[support] = whiten @ (cross @ u)
    return Pair(u, v, float(np.linalg.norm(cross @ u) / free.deviation(u)) if v.any() else 0.0)


def _nonnegative_response(free: View, fixed: View, pair: Pair, solve: Solve) -> Pair:
    """The best u >= 0 for `pair.v`, and then the best of both on their supports."""
    score, dtype, s = fixed.left.times(pair.v), free.whole.dtype, free.shrinkage
    c, alpha = free.left.back(score / np.linalg.norm(score)), (1 - s + s / free.k) ** -0.5
    start = np.append(pair.u * (c @ pair.u) / (free.deviation(pair.u) or 1.0) ** 2, alpha)
    u = solve(
        Gram(np.append(c, alpha)[None].astype(dtype)),
        free.B,
        free.limit + 1,
        start,
        dtype,
        groups=None if free.groups is None else np.append(free.groups, -1),
        always_select=np.flatnonzero(np.append(free.required, True)),
        positive=True,
    )
    return nonnegative_pair(free, fixed, np.where(free.left.squares > 0, u[:-1], 0.0), pair.v)


def _alternate(x: View, y: View, start: Pair, solve: Solve, seen: set[Any]) -> tuple[Pair, bool]:
    """Alternate until neither view's support improves, and say whether that was reached.

    It also ends at a support from which an earlier start has gone on.
    """
    respond = _nonnegative_response if x.positive else _best_response
    pair, margin, idle, earlier = start, 1 + x.whole.rounding, 0, frozenset(seen)
    for step in range(MAX_ALTERNATIONS):
        free, fixed, given = (y, x, pair.swapped()) if step % 2 else (x, y, pair)
        key = (
            step % 2,
            fixed.support(given.v).tobytes(),
            x.positive and free.support(given.u).tobytes(),
        )
        if key in earlier:  # a start may have too many groups until both views have responded
            return pair if step > 1 else pair._replace(value=0.0), True
        seen.add(key)
        pair = respond(free, fixed, given, solve)
        pair = pair.swapped() if step % 2 else pair
        idle = idle + 1 if pair.value <= given.value * margin else 0
        if idle > x.positive or not pair.value:  # with v held, each view must fail to gain
            return pair, True
    return pair, False


def best_pair(
    x: View, y: View, warm: Pair | None, solve: Solve, effort: float
) -> tuple[Pair | None, bool]:
    """The best outcome, or None if the views are uncorrelated; whether every start converged."""
    starts = canonical_starts(x, y, effort)
    if starts and warm is not None and (warm.v * y.left.squares).any():
        starts.insert(0, warm)
    seen: set[Any] = set()
    found = [_alternate(x, y, start._replace(value=0.0), solve, seen) for start in starts]
    pairs = [pair for pair, _ in found if pair.value > 0]
    best = max(pairs, key=lambda pair: pair.value, default=None)
    return best, all(converged for _, converged in found)
