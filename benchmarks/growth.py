"""Time and peak memory at ten times the features, trials or blocks; each in a fresh process."""

import resource
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, in_fresh_process, median_time, timed

SAMPLES, PLANTED = 500, 10


class Cost(NamedTuple):
    seconds: float
    first_call: float
    quality: float
    peak_bytes: int


def peak_bytes() -> int:
    """The device's peak where it keeps one; otherwise the whole process's, Python and JAX too."""
    on_host = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    on_host *= 1 if sys.platform == "darwin" else 1024
    return (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", on_host)


def cost_of(solve: Callable[[], Any], repeats: int = 5) -> Cost:
    quality, first = timed(solve)
    return Cost(median_time(solve, repeats), first, float(quality), peak_bytes())


def wide(features: int) -> Cost:
    """Two classes whose means differ in a few features. The caller's NumPy copy stays alive."""
    rng = np.random.default_rng(0)
    planted = rng.choice(features, PLANTED, replace=False)
    X = rng.standard_normal((SAMPLES, features))
    first, second = X[: SAMPLES // 2], X[SAMPLES // 2 :]
    second[:, planted] += 1.5
    gap = second.mean(axis=0) - first.mean(axis=0)
    for members in (first, second):
        members -= members.mean(axis=0)
    X /= SAMPLES**0.5
    A, B = ipbc.operators.Gram(gap[None]), ipbc.operators.Gram(jnp.asarray(X), ridge=0.1)
    return cost_of(
        lambda: np.count_nonzero(np.asarray(ipbc.sparse_eig(A, B, k=PLANTED).x)[planted])
    )


def widest_gram(features: int) -> Cost:
    """Sparse PCA of 200 samples in float32, with one planted component."""
    rng = np.random.default_rng(0)
    planted = rng.choice(features, PLANTED, replace=False)
    X = rng.standard_normal((200, features), np.float32)
    X[:, planted] += rng.standard_normal((200, 1), np.float32)
    A = ipbc.operators.Gram(jax.device_put(X))  # jnp.asarray would make a further copy
    del X
    return cost_of(
        lambda: np.count_nonzero(np.asarray(ipbc.sparse_eig(A, k=PLANTED).x)[planted]), 2
    )


def trials(count: int) -> Cost:
    @jax.jit
    def trial(key: jax.Array) -> ipbc.Result:
        return ipbc.sparse_eig(*ipbc.datasets.sfda(key).operators(), k=50)

    keys = jax.random.split(jax.random.key(0), count)
    return cost_of(lambda: ipbc.sweep(trial, keys, progress=False).value.mean(), 1)


def _quotient(x: jax.Array, args: jax.Array) -> tuple[jax.Array, jax.Array]:
    return x @ args[0] @ x, x @ args[1] @ x


def blocks(count: int) -> Cost:
    """Rayleigh quotients on spheres of 5 dimensions, for 100 steps."""
    samples = np.random.default_rng(0).normal(size=(count, 2, 20, 5))
    block = ipbc.Block(_quotient, ipbc.sets.Sphere(), jnp.asarray(samples.swapaxes(2, 3) @ samples))
    problem, x0 = ipbc.Problem(ipbc.Stack(block)), jnp.ones((count, 5))
    return cost_of(lambda: ipbc.solve(problem, x0, tol=0.0, max_steps=100).value / count)


def run(quick: bool = False) -> Report:
    report: Report = []
    costs = {}
    for name, job, sizes, measure in (
        ("features", wide, (10_000, 100_000), f"planted features of {PLANTED}"),
        ("trials", trials, (50, 500), "mean ratio"),
        ("blocks", blocks, (10, 100, 1000), "mean ratio"),
    ):
        sizes = [size // 10 for size in sizes] if quick else sizes
        costs[name] = [in_fresh_process(job, size) for size in sizes]
        for size, cost in zip(sizes, costs[name], strict=True):
            note = f"peak {cost.peak_bytes / 2**20:,.0f} MiB"
            report.append(Row(f"Growth in {name}", f"{size:,} {name}", *cost[:3], measure, note))
        small, large = costs[name][-2:]
        limit = 1.5 if name == "trials" else 12
        report += [
            Target(f"10 times the {name}: time", large.seconds / small.seconds, 12, True),
            Target(
                f"10 times the {name}: memory", large.peak_bytes / small.peak_bytes, limit, True
            ),
        ]
    widest, data = costs["features"][-1], 8 * SAMPLES * (10_000 if quick else 100_000)
    fewest, most = costs["blocks"][0], costs["blocks"][-1]
    compiling = (most.first_call - most.seconds) / (fewest.first_call - fewest.seconds)
    features = 10_000 if quick else 1_000_000
    gram = in_fresh_process(widest_gram, features, x64=False)
    note, measure = f"peak {gram.peak_bytes / 2**20:,.0f} MiB", f"planted features of {PLANTED}"
    return [
        *report,
        Row("A Gram in float32", f"200 x {features:,}", *gram[:3], measure, note),
        Target("A Gram in float32: peak over the data", gram.peak_bytes / 800 / features, 3, True),
        Target("Wide data: planted features found", widest.quality, PLANTED),
        Target("Wide data: peak memory over the data", widest.peak_bytes / data, 5, True),
        Target("100 times the blocks: compile time", compiling, 2, True),
    ]
