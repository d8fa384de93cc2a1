"""How often the default `multistart` finds the best subset, where that is known, in float32."""

import itertools
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, Unavailable, data_dir, in_fresh_process, timed

TOLERANCE = 1e-5


class Case(NamedTuple):
    problem: ipbc.Problem
    x0: np.ndarray
    optimum: float
    key: int = 0


def revenues(x: jax.Array, shop: tuple) -> tuple[jax.Array, jax.Array]:
    attraction, prices, outside, shares = shop
    return shares * (attraction @ (prices * x)), outside + attraction @ x


def assortments(keys: int) -> Iterator[Case]:
    """The mixed-logit cases of Guo, Lagzi et al., with one key whatever is asked."""
    with np.load(data_dir() / "assortment_mixed_logit.npz") as data:
        for group in [name[2:] for name in data if name.startswith("u_")][: 9 if keys > 1 else 1]:
            columns = (data[f"{name}_{group}"] for name in ("u", "price", "v0", "omega", "optimum"))
            for *shop, optimum in zip(*columns, strict=True):
                problem = ipbc.problems.sum_of_ratios(revenues, ipbc.sets.Binary(), tuple(shop))
                yield Case(problem, np.zeros(len(shop[1])), optimum)


def normalised_cut(x: jax.Array, W: jax.Array) -> tuple[jax.Array, jax.Array]:
    degrees = W.sum(axis=1)
    return x @ W @ (1 - x), jnp.stack([degrees @ x, degrees @ (1 - x)])


def cuts(keys: int) -> Iterator[Case]:
    """Rings and paths from alternating labels. The best cut of either leaves one arc."""
    for size, is_ring in itertools.product((20, 40, 70, 100)[: 4 if keys > 1 else 1], (1, 0)):
        W = np.eye(size, k=1) + is_ring * np.eye(size, k=1 - size)
        W, half = W + W.T, np.arange(size) < size // 2
        optimum = W[half][:, ~half].sum() * (1 / W[half].sum() + 1 / W[~half].sum())
        allowed = ipbc.sets.Binary(1, size - 1)
        problem = ipbc.problems.sum_of_ratios(normalised_cut, allowed, W, minimize=True)
        yield from (Case(problem, np.arange(size) % 2.0, optimum, key) for key in range(keys))


def sum_rate(powers: Any, gains: Any, xp: Any = jnp) -> Any:
    """`gains[c, u, b]` is from station b to user u of cell c, over the noise."""
    totals = powers.sum(axis=-1)
    own = xp.einsum("cuc->cu", gains)
    others = xp.einsum("cub,...b->...cu", gains * (1 - xp.eye(len(gains)))[:, None, :], totals)
    interference = others + own * (totals[..., None] - powers)
    return xp.log1p(own * powers / (1 + interference)).sum(axis=(-2, -1))


def best_schedule(gains: np.ndarray) -> float:
    """Every choice of users, with the powers of each tuned on a grid by coordinate ascent."""
    cells, users, _ = gains.shape
    served = np.eye(users)[[*itertools.product(range(users), repeat=cells)]]
    levels, powers = np.append(0, np.geomspace(0.01, 1, 15)), np.ones(served.shape[:2])
    for cell in [*range(cells)] * 3:
        tried = np.where(np.arange(cells) == cell, levels[:, None, None], powers)
        rates = sum_rate(tried[..., None] * served, gains, np)
        powers[:, cell] = levels[rates.argmax(axis=0)]
    return rates.max()


def schedules(keys: int, cells: int = 5, users: int = 4) -> Iterator[Case]:
    """One user a cell."""
    one_user = ipbc.Block(None, ipbc.sets.Sparse(1, within=ipbc.sets.Box(0, 1)))
    for drop in range(4 * keys):
        rng = np.random.default_rng(drop)
        gains = rng.exponential(size=(cells, users, cells)) * 10 ** rng.uniform(0, 1.5)
        gains *= 1 + 4 * np.eye(cells)[:, None, :]
        problem = ipbc.Problem(ipbc.Stack(one_user), sum_rate, gains)
        yield Case(problem, np.ones((cells, users)), best_schedule(gains), drop)


def variance(x: jax.Array, X: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.sum((X @ x) ** 2), x @ x


def nonnegative_components(keys: int, k: int = 10) -> Iterator[Case]:
    """The logged colon data. The reference is truncated power iteration from every gene."""
    with np.load(data_dir() / "colon_alon.npz") as data:
        X = np.log(data["X"].astype(float))
    X = (X - X.mean(axis=0)) / (len(X) - 1) ** 0.5
    images = covariance = X.T @ X
    for _ in range(20):
        kept = np.argpartition(-images, k, axis=1)[:, :k]
        loadings = np.maximum(np.take_along_axis(images, kept, 1), 0)
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        images = np.einsum("nk,nks->ns", loadings, X.T[kept]) @ X
    best = np.max(np.sum(np.take_along_axis(images, kept, 1) * loadings, axis=1))
    problem = ipbc.problems.sum_of_ratios(variance, ipbc.sets.Sparse(k, ipbc.sets.Simplex()), X)
    yield from (Case(problem, np.ones(len(covariance)), best, key) for key in range(keys))


# Each family, and its goals: the share of cases at the optimum, and the least share of an optimum.
FAMILIES: dict[str, tuple[Callable[[int], Iterator[Case]], float, float | None]] = {
    "Published assortments": (assortments, 68 / 70, 0.995),
    "Normalised cuts of rings and paths": (cuts, 0.9, None),
    "Scheduling with a Stack": (schedules, 0.9, None),
    "Non-negative PCA of colon": (nonnegative_components, 0.9, None),
}


def shares_and_times(cases: Iterator[Case], n_starts: int = 32) -> tuple[np.ndarray, list[float]]:
    shares, times = [], []
    for problem, x0, optimum, key in cases:
        result, seconds = timed(ipbc.multistart, problem, x0, jax.random.key(key), n_starts)
        shares.append((float(result.value) / optimum) ** (-1 if problem.minimize else 1))
        times.append(seconds)
    return np.array(shares), times


def measure(work: str, keys: int) -> Report:
    family, goal, least = FAMILIES[work]
    shares, times = shares_and_times(family(keys))
    reached = np.mean(shares > 1 - TOLERANCE)
    note = f"float32; median time of {len(shares)} cases; least share {shares.min():.4f}"
    seconds = statistics.median(times)
    report: Report = [
        Row(work, "multistart", seconds, times[0], reached, "share at the optimum", note),
        Target(f"{work}: share at the optimum", reached, goal),
    ]
    return [*report, Target(f"{work}: least share", shares.min(), least)] if least else report


def widening(keys: int) -> Report:
    work, report = "Published assortments, by the number of starts", []
    for count in (2, 8, 128):
        shares, times = shares_and_times(assortments(keys), count)
        reached, seconds = np.mean(shares > 1 - TOLERANCE), statistics.median(times)
        solver = f"multistart, {count} starts"
        report.append(Row(work, solver, seconds, None, reached, "share at the optimum"))
    return report


def run(quick: bool = False) -> Report:
    report, keys = [], 1 if quick else 10
    for job in [*((measure, work) for work in FAMILIES), (widening,)]:
        try:
            report += in_fresh_process(*job, keys, x64=False)
        except Unavailable as reason:
            print(f"Skipped a part of subsets: {reason}", flush=True)
    return report
