"""The paper's simulation: d = 2000, k = 50, dense matrices in one precision for all."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks.baselines import algorithm_3_3, largest_eigenvalue, papers_start, scatter_matrices
from benchmarks.harness import Report, Row, Target, median_time, timed
from ipbc_jax.estimators import SparseLDA

K = 50
WORK = "Simulation, from A and B"
DENSE, ROWS = "Algorithm 3.3, NumPy, dense products", "Algorithm 3.3, NumPy, support's rows"
DEFAULT, THOROUGH, PRINTED = "sparse_eig", "sparse_eig, effort=8", "sparse_eig, IPBC"
SCOPE, FIT, FORM = "skscope ScopeSolver", "SparseLDA.fit", "Forming A and B, then dense NumPy"


@jax.jit
def _loss(x: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    return -(x @ data[0] @ x) / (x @ data[1] @ x)


_gradient = jax.jit(jax.grad(_loss))


def scope(A: jax.Array, B: jax.Array) -> np.ndarray:
    """Its objective and gradient are compiled once, with the matrices as arguments."""
    from skscope import ScopeSolver

    return ScopeSolver(len(A), K).solve(
        lambda x, data: float(_loss(x, data)),
        (A, B),
        gradient=lambda x, data: np.asarray(_gradient(x, data)),
        init_params=papers_start(len(A)),
        init_support_set=np.arange(K),
    )


def run(quick: bool = False) -> Report:
    seconds, values, first = defaultdict(list), defaultdict(list), {}

    def measure(name: str, solve: Callable[[], Any], score: Callable[[Any], float]) -> None:
        answer, once = timed(solve)
        first.setdefault(name, once)
        seconds[name].append(once if name in (DENSE, SCOPE) else median_time(solve))
        values[name].append(score(answer))

    def trial(seed: int) -> None:
        data = ipbc.datasets.sfda(jax.random.key(seed))
        X, y = np.asarray(data.X), np.asarray(data.y)
        A, B = scatter_matrices(X, y)
        seconds[FORM].append(median_time(lambda: scatter_matrices(X, y), 1))
        held = jax.block_until_ready((jnp.asarray(A), jnp.asarray(B)))
        # NumPy is given lambda_max(B) for nothing; IPBC finds it within its time.
        start, largest = papers_start(len(A)), largest_eigenvalue(B)

        def ratio(x: Any) -> float:
            x = np.ravel(x).astype(float)
            assert np.count_nonzero(x) <= K
            return float(x @ A @ x / (x @ B @ x))

        measure(DEFAULT, lambda: ipbc.sparse_eig(*held, k=K).x, ratio)
        measure(THOROUGH, lambda: ipbc.sparse_eig(*held, k=K, effort=8).x, ratio)
        measure(PRINTED, lambda: ipbc.sparse_eig(*held, k=K, x0=start, method=ipbc.IPBC()).x, ratio)
        measure(FIT, lambda: SparseLDA(n_nonzero=K).fit(X, y).components_, ratio)
        measure(DENSE, lambda: algorithm_3_3(A, B, largest, K, rows_only=False), ratio)
        measure(ROWS, lambda: algorithm_3_3(A, B, largest, K, rows_only=True), ratio)
        if seed == 0:
            jax.block_until_ready((_loss(start, held), _gradient(start, held)))
        measure(SCOPE, lambda: scope(*held), ratio)

    for seed in range(2 if quick else 12):
        trial(seed)
    time = {name: statistics.mean(each) for name, each in seconds.items()}
    value = {name: statistics.mean(each) for name, each in values.items()}
    time[FORM], value[FORM] = time[FORM] + time[DENSE], value[DENSE]
    compiled = {name: first[name] for name in (DEFAULT, THOROUGH, PRINTED, FIT)}

    def row(work: str, name: str) -> Row:
        return Row(work, name, time[name], compiled.get(name), value[name], "mean ratio")

    return [
        *(row(WORK, name) for name in (DEFAULT, THOROUGH, PRINTED, DENSE, ROWS, SCOPE)),
        *(row("Simulation, from the samples", name) for name in (FIT, FORM)),
        Target("Simulation: speed over dense NumPy", time[DENSE] / time[DEFAULT], 200),
        Target("Simulation: objective over dense NumPy", value[DEFAULT] / value[DENSE], 1.05),
        Target("Simulation: speed over NumPy by rows", time[ROWS] / time[DEFAULT], 15),
        Target("Simulation: speed over skscope", time[SCOPE] / time[DEFAULT], 100),
        Target("Simulation: objective over skscope", value[DEFAULT] / value[SCOPE], 1),
        Target("Simulation: first call over a NumPy solve", first[DEFAULT] / time[DENSE], 1, True),
        Target("Simulation: IPBC's speed over NumPy by rows", time[ROWS] / time[PRINTED], 2),
        Target("Simulation: SparseLDA.fit's speed over NumPy", time[FORM] / time[FIT], 30),
    ]
