"""`vmap` over 200 small pencils, against trying every support in NumPy."""

import functools
import itertools

import jax
import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed

# For each d and k, the goals for the speed, the share of optima and the worst shortfall.
GOALS = {(8, 3): (3, 1.0, 1e-4), (14, 4): (8, 0.98, 0.02), (20, 5): (100, 0.98, 0.02)}
_SUPPORTS_AT_ONCE = 20_000


def pencils(count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Covariances of noise. A has rank 1, 3 or d in turn."""
    rng, ranks = np.random.default_rng(size), np.resize([1, 3, size], count)
    M = rng.normal(size=(count, size, size)) * (np.arange(size) < ranks[:, None])[:, :, None]
    X = rng.normal(size=(count, 2 * size, size))
    return M.mT @ M / ranks[:, None, None], X.mT @ X / (2 * size) + 0.05 * np.eye(size)


def enumerated(A: np.ndarray, B: np.ndarray, supports: np.ndarray) -> np.ndarray:
    """Each pencil's optimum, with as many pencils to a call as suit the cache."""
    rows, columns, optima = supports[:, :, None], supports[:, None, :], []
    step = max(_SUPPORTS_AT_ONCE // len(supports), 1)
    for first in range(0, len(A), step):
        a, b = (M[first : first + step, rows, columns] for M in (A, B))
        whiten = np.linalg.inv(np.linalg.cholesky(b))
        optima.append(np.linalg.eigvalsh(whiten @ a @ whiten.mT)[..., -1].max(axis=1))
    return np.concatenate(optima)


def run(quick: bool = False) -> Report:
    report: Report = []
    count = 12 if quick else 200
    for (size, k), (speed, share, shortfall) in GOALS.items():
        given, supports = pencils(count, size), np.array([*itertools.combinations(range(size), k)])
        optima, theirs = timed(enumerated, *given, supports)
        if theirs < 1:
            theirs = median_time(functools.partial(enumerated, *given, supports), 3)
        work, measure = f"{count} pencils, d = {size}, k = {k}; time a case", "share of optima"
        solve = jax.jit(jax.vmap(functools.partial(ipbc.sparse_eig, k=k)))
        for dtype in ("float64", "float32") if jax.config.jax_enable_x64 else ("float32",):
            call = functools.partial(solve, *jax.device_put([M.astype(dtype) for M in given]))
            (result, first), ours = timed(call), median_time(call)
            short = 1 - np.asarray(result.value) / optima
            reached = float(np.mean(short < (1e-9 if dtype == "float64" else 1e-4)))
            name = f"Pencils of d = {size} in {dtype}"
            report += [
                Row(work, f"vmap of sparse_eig, {dtype}", ours / count, first, reached, measure),
                Target(f"{name}: speed over enumeration", theirs / ours, speed),
                Target(f"{name}: share of optima", reached, share),
                Target(f"{name}: worst shortfall", float(short.max()), shortfall, True),
            ]
        report.append(Row(work, "enumeration in NumPy", theirs / count, None, 1.0, measure))
    return report
