"""A step's time beside the time that this machine needs to read the same bytes."""

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks.baselines import papers_start
from benchmarks.harness import Report, Row, median_time


def reading_time(count: int) -> float:
    """The faster of NumPy and JAX at a product with `count` contiguous float64 numbers."""
    host, vector = np.ones((count // 2000, 2000)), np.ones(2000)
    held, turns = jnp.asarray(host), max(1, 10**8 // count)

    @jax.jit
    def products(matrix: jax.Array, x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, turns, lambda _, x: x.at[0].set((matrix @ x).min() * 1e-9), x)

    in_numpy = median_time(lambda: [host @ vector for _ in range(turns)])
    return min(in_numpy, median_time(lambda: products(held, vector))) / turns


def run(quick: bool = False) -> Report:
    A, B = ipbc.datasets.sfda(jax.random.key(0)).matrices()

    def steps(count: int) -> float:
        options = {"x0": papers_start(len(A)), "tol": 0.0, "max_steps": count}
        return median_time(
            lambda: ipbc.sparse_eig(A, B, k=50, method=ipbc.IPBC(), history=True, **options)
        )

    step, whole = "One IPBC step, k = 50", "One default solve, k = 50"
    return [
        Row(step, "sparse_eig, IPBC, with a history", (steps(2000) - steps(0)) / 2000),
        Row(step, "reading 50 rows of A and B", reading_time(100 * len(A))),
        Row(whole, "sparse_eig", median_time(lambda: ipbc.sparse_eig(A, B, k=50), 21)),
        Row(whole, "reading A and B once", reading_time(2 * A.size)),
    ]
