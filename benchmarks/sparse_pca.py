"""The sparse PCA cases with published optima, against abess."""

import contextlib
import functools

import jax.numpy as jnp
import numpy as np
from abess.decomposition import SparsePCA

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, data_dir, median_time, timed


def with_abess(A: np.ndarray, k: int) -> np.ndarray:
    return SparsePCA(support_size=k).fit(Sigma=A).coef_.ravel()


def is_optimal(x: np.ndarray, A: np.ndarray, k: int, published: float) -> bool:
    return np.count_nonzero(x) <= k and x @ A @ x / (x @ x) >= published * (1 - 2e-4)


def run(quick: bool = False) -> Report:
    files = [np.load(path) for path in sorted(data_dir().glob("*.npz"))]
    cases = [
        (file["A"], int(k), published)
        for file in files
        if "A" in file
        for k, published in zip(file["k"], file["published"], strict=True)
    ][:: 6 if quick else 1]
    ours, theirs, first_calls = [], [], 0.0
    for A, k, published in cases:
        solve = functools.partial(ipbc.sparse_eig, jnp.asarray(A), k=k)
        result, first = timed(solve)
        first_calls += first
        ours.append(is_optimal(np.asarray(result.x, float), A, k, published))
        with contextlib.suppress(ValueError):  # abess refuses a singular matrix
            optimal = is_optimal(with_abess(A, k), A, k, published)
            times = median_time(solve, 15), median_time(functools.partial(with_abess, A, k), 15)
            theirs.append((optimal, *times))
    reached, our_time, their_time = np.sum(theirs, axis=0)
    work, measure = "Published sparse PCA cases", f"optima of {len(cases)}"
    note = f"times add up the {len(theirs)} cases that abess accepts"
    return [
        Row(work, "sparse_eig", our_time, first_calls, sum(ours), measure, note),
        Row(work, "abess", their_time, None, reached, measure),
        Target("Sparse PCA: published optima reached", sum(ours), len(cases)),
        Target("Sparse PCA: total time over abess's", our_time / their_time, 1, True),
    ]
