"""Signs, kept variables and canonical pairs, against trying every support in NumPy."""

import functools
import itertools
import statistics
from typing import Any

import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, Unavailable, data_dir, timed
from benchmarks.small_pencils import pencils
from ipbc_jax.estimators import SparseCCA, SparseLDA, SparsePCA

OPTIONS: dict[str, dict[str, Any]] = {
    "plain": {},
    "positive": {"positive": True},
    "always_select": {"always_select": [2]},
}
# The limits of the two views, the genes used, and the orders of the rows, of which one is real.
CANONICAL = [((2, 2), 120, 8), ((2, 3), 120, 13), ((3, 2), 60, 6), ((3, 3), 30, 5)]


def _supports(size: int, k: int) -> np.ndarray:
    return np.array([*itertools.combinations(range(size), k)])


def _blocks(matrix: np.ndarray, supports: np.ndarray) -> np.ndarray:
    return matrix[supports[:, :, None], supports[:, None, :]]


def _whiteners(B: np.ndarray, supports: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(_blocks(B, supports)))


def optima(A: np.ndarray, B: np.ndarray, k: int) -> dict[str, float]:
    """For each of OPTIONS. A non-negative maximum is the top eigenvector on its own non-zeros."""
    positive = -np.inf
    for size in range(1, k + 1):
        whiten = _whiteners(B, supports := _supports(len(A), size))
        values, vectors = np.linalg.eigh(whiten @ _blocks(A, supports) @ whiten.mT)
        x, tops = np.einsum("si,sij->sj", vectors[:, :, -1], whiten), values[:, -1]
        positive = tops[x.min(axis=1) * x.max(axis=1) > 0].max(initial=positive)
    kept = tops[(supports == 2).any(axis=1)].max()
    return {"plain": tops.max(), "positive": positive, "always_select": kept}


def canonical_optimum(X: np.ndarray, Y: np.ndarray, limits: tuple[int, int]) -> float:
    """The best correlation. Most pairs of supports are passed over by two bounds from norms."""
    C, size, best = np.corrcoef(X.T, Y.T), X.shape[1], 0.0
    S, T = _supports(size, limits[0]), _supports(Y.shape[1], limits[1])
    cross = np.ascontiguousarray((_whiteners(C[:size, :size], S) @ C[:size, size:][S]).T)
    for support, whiten in zip(T, _whiteners(C[size:, size:], T), strict=True):
        P = np.tensordot(whiten, cross[support], 1)
        P = P[..., np.einsum("ijs,ijs->s", P, P) > best]
        M = np.einsum("ijs,kjs->iks", P, P)
        M = M[..., np.einsum("ijs,ijs->s", M, M) > best**2]
        best = np.linalg.eigvalsh(M.T).max(initial=best)
    return best**0.5


def constraints(quick: bool) -> Report:
    """In float32, on each side of the size at which the search changes, with and without a B."""
    report: Report = []
    sizes = [(16, 4, True), (24, 4, False), (40, 3, True)]
    for size, k, has_b in sizes[:1] if quick else sizes:
        outcomes: dict[str, list[tuple[float, float]]] = {name: [] for name in OPTIONS}
        for A, B in zip(*pencils(6 if quick else 90, size), strict=True):
            best = optima(A, B if has_b else np.eye(size), k)
            given = A.astype(np.float32), B.astype(np.float32) if has_b else None
            for name, options in OPTIONS.items():
                result, seconds = timed(ipbc.sparse_eig, *given, k=k, **options)
                outcomes[name].append((1 - float(result.value) / best[name], seconds))
        work = f"pencils of d = {size}, k = {k}, {'with' if has_b else 'without'} B"
        times = {name: statistics.median(t for _, t in each) for name, each in outcomes.items()}
        for name, each in outcomes.items():
            share = float(np.mean([short < 1e-4 for short, _ in each]))
            row = Row(
                work, f"sparse_eig, {name}", times[name], each[0][1], share, "share of optima"
            )
            report.append(row)
            if name != "plain":
                slower = times[name] / times["plain"]
                report += [
                    Target(f"{name}, {work}: share of optima", share, 0.97),
                    Target(f"{name}, {work}: time over the plain search's", slower, 2, True),
                ]
    return report


def canonical_pairs(quick: bool) -> Report:
    """Nutrimouse without shrinkage. Shuffled rows leave only chance, which is the hardest case."""
    data, outcomes = np.load(data_dir() / "nutrimouse.npz"), []
    for limits, genes, orders in [((2, 2), 30, 2)] if quick else CANONICAL:
        for seed in range(orders):
            X, Y = data["X"][:, :genes], data["Y"]
            Y = Y[np.random.default_rng(seed).permutation(len(Y))] if seed else Y
            best = canonical_optimum(X, Y, limits)
            for effort in (1, 10):
                fit = functools.partial(SparseCCA(limits, shrinkage=0, effort=effort).fit, X, Y)
                cca, seconds = timed(fit)
                outcomes.append((effort, 1 - cca.correlations_[0] / best, seconds))
    report: Report = []
    for effort, goal in (1, 0.9), (10, 1.0):
        short, times = np.array([each[1:] for each in outcomes if each[0] == effort]).T
        name, share = f"SparseCCA at effort={effort}", float(np.mean(short < 1e-6))
        work = f"{len(short)} pairs of 2 or 3 features a view, nutrimouse"
        report += [
            Row(work, name, float(np.median(times)), None, share, "share of optima"),
            Target(f"{name}: share of optima", share, goal),
            Target(f"{name}: worst shortfall", float(short.max()), 0.03, True),
        ]
    return report


def colon() -> Report:
    """The best two genes for a discriminant, and ten with no negative loading."""
    data = np.load(data_dir() / "colon_alon.npz")
    X, labels = np.log(data["X"].astype(float)), np.unique(data["y"], return_inverse=True)[1]
    means = np.array([X[labels == label].mean(axis=0) for label in (0, 1)])
    within = X - means[labels]
    r, t = np.corrcoef(within.T), (means[0] - means[1]) / within.std(axis=0)
    distances = (t[:, None] ** 2 + t**2 - 2 * r * np.outer(t, t)) / np.maximum(1 - r**2, 1e-6)
    i, j = np.flatnonzero(SparseLDA(2, shrinkage=0).fit(X, labels).support_)
    share = float(distances[i, j] / distances.max())
    variance = float(SparsePCA(10, positive=True).fit(X).explained_variance_[0])
    return [
        Target("SparseLDA(2) on logged colon: criterion over the best pair's", share, 1 - 1e-9),
        Target("Non-negative SparsePCA(10) on logged colon: variance", variance, 10.92),
    ]


def run(quick: bool = False) -> Report:
    report = constraints(quick)
    try:
        return [*report, *canonical_pairs(quick), *([] if quick else colon())]
    except Unavailable as reason:
        return [*report, Row("nutrimouse and colon", "skipped", note=str(reason))]
