"""What a user waits for in a fresh process, compilation included, on 2000 genes."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from sklearn.model_selection import GridSearchCV

import ipbc_jax as ipbc
from benchmarks import genes
from benchmarks.baselines import algorithm_3_3, largest_eigenvalue, scatter_matrices
from benchmarks.harness import Report, Row, Target, in_fresh_process, timed
from ipbc_jax.estimators import SparseLDA, SparsePCA, SparsityCV, sparsity_path

TEN = [2, 4, 6, 8, 10, 15, 20, 30, 45, 60]


def _loop(X: np.ndarray, y: np.ndarray) -> list[Any]:
    A = X.T @ X / len(X)
    return [ipbc.sparse_eig(A, k=k).x for k in range(4, 65, 4)]


# Each job, and its goal in dense solves.
JOBS: dict[str, tuple[Callable[[np.ndarray, np.ndarray], Any], float]] = {
    "SparseLDA.fit": (lambda X, y: SparseLDA(20).fit(X, y), 1),
    "SparsePCA.fit": (lambda X, y: SparsePCA(20).fit(X), 1),
    "SparsityCV, 10 values": (lambda X, y: SparsityCV(SparseLDA(), TEN).fit(X, y), 2),
    "sparsity_path, 24 values": (
        lambda X, y: sparsity_path(SparsePCA(), X, n_nonzero=range(1, 25)),
        2,
    ),
    "GridSearchCV, 5 values": (
        lambda X, y: GridSearchCV(SparseLDA(), {"n_nonzero": TEN[1::2]}).fit(X, y),
        3,
    ),
    "A loop of sparse_eig, 16 values": (_loop, 3),
}


def first_and_second(job: str, data: str) -> tuple[float, float]:
    X, y = genes.table(data)
    return timed(JOBS[job][0], X, y)[1], timed(JOBS[job][0], X, y)[1]


def dense_solves() -> Iterator[float]:
    """The time of the paper's algorithm in NumPy on its simulation, measured anew each time."""
    samples = ipbc.datasets.sfda(jax.random.key(0))
    A, B = scatter_matrices(np.asarray(samples.X), np.asarray(samples.y))
    largest = largest_eigenvalue(B)
    while True:
        yield timed(algorithm_3_3, A, B, largest, 50, False)[1]


def run(quick: bool = False) -> Report:
    genes.table("colon")  # to skip now if the data are missing
    units, report, dense = dense_solves(), [], []
    times: dict[str, list[tuple[float, float]]] = {job: [] for job in JOBS}
    for _ in range(1 if quick else 3):
        for job in JOBS:
            dense.append(next(units))
            times[job].append(in_fresh_process(first_and_second, job, "colon"))
    unit = statistics.median(dense)
    for job, (_, goal) in JOBS.items():
        first, second = np.median(times[job], axis=0)
        report.append(Row("First calls, colon", job, second, first))
        report.append(Target(f"First call over a dense solve: {job}", first / unit, goal, True))
    return [Row("First calls, colon", "a dense solve of the simulation", unit), *report]
