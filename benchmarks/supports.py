"""Choices that are small enough to enumerate: 0/1 ratios, shared supports and groups."""

import itertools

import jax
import numpy as np
import scipy.linalg

import ipbc_jax as ipbc
from benchmarks.harness import Report, Row, Target, median_time, timed


def pencil(seed: int, size: int, kind: int) -> tuple[np.ndarray, np.ndarray | None]:
    """In turn: a covariance alone, four class means against one, and two of full rank."""
    rng = np.random.default_rng(seed)

    def covariance(samples: int) -> np.ndarray:
        mixing = np.eye(size) + rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.2)
        X = rng.normal(size=(samples, size)) @ mixing
        return X.T @ X / samples

    return covariance(4 if kind == 1 else 2 * size), covariance(3 * size) if kind else None


def enumerated(
    A: np.ndarray, B: np.ndarray | None, k: int, labels: np.ndarray, count: int
) -> float:
    def on(chosen: tuple) -> float:
        block = np.ix_(*[np.isin(labels, chosen)] * 2)
        return scipy.linalg.eigvalsh(A[block], None if B is None else B[block])[-count:].sum()

    return max(map(on, itertools.combinations(np.unique(labels), k)))


def _share(work: str, found: list[float], optima: list[float]) -> Report:
    shares, rounding = np.array(found) / optima, 1e-7 if jax.config.jax_enable_x64 else 1e-5
    reached, note = (
        np.mean(shares > 1 - rounding),
        f"{len(found)} cases; least share {shares.min():.4f}",
    )
    return [
        Row(work, "default", None, None, reached, "share at the optimum", note),
        Target(f"{work}: share at the optimum", reached, 0.95),
    ]


def eigenproblems(
    work: str, cases: int, size: int, k: int, count: int | None, labels=None
) -> Report:
    pencils = [pencil(seed, size, seed % 3) for seed in range(cases)]
    found = [
        float(ipbc.sparse_eig(*p, k=k, n_components=count, groups=labels).value) for p in pencils
    ]
    labels = np.arange(size) if labels is None else labels
    return _share(work, found, [enumerated(*p, k, labels, count or 1) for p in pencils])


def affine(x: jax.Array, rows: tuple) -> tuple[jax.Array, jax.Array]:
    return rows[0] @ x, 1 + rows[1] @ x


def zero_one(cases: int, size: int = 18) -> Report:
    """Assortments under a mixed logit, and ratios with numerators of either sign."""
    rng, found, optima = np.random.default_rng(0), [], []
    corners = (np.arange(2**size)[:, None] >> np.arange(size) & 1).astype(float)
    for case in range(cases):
        below, most = rng.lognormal(0, 1.5, (8, size)), (4, 8, size)[case % 3]
        above = below * rng.uniform(1, 10, size) if case % 2 else rng.normal(size=below.shape)
        problem = ipbc.problems.sum_of_ratios(affine, ipbc.sets.Binary(1, most), (above, below))
        found.append(float(ipbc.multistart(problem, np.zeros(size), jax.random.key(0)).value))
        allowed = corners[1:][corners[1:].sum(axis=1) <= most]
        optima.append(np.sum(allowed @ above.T / (1 + allowed @ below.T), axis=1).max())
    return _share("Sums of 0/1 ratios", found, optima)


def beside_abess(cases: int, size: int = 200, k: int = 5) -> Report:
    from abess.decomposition import SparsePCA

    labels, work = np.arange(size) // 4, f"Grouped sparse PCA, {k} of {size // 4} groups"
    rows = []
    for seed in range(cases):
        C, _ = pencil(seed, size, 0)

        def ours(C: np.ndarray = C) -> ipbc.Result:
            return ipbc.sparse_eig(C, k=k, groups=labels)

        def theirs(C: np.ndarray = C) -> np.ndarray:
            return SparsePCA(support_size=k, group=labels).fit(Sigma=C).coef_.ravel()

        (result, first), v = timed(ours), theirs()
        rows.append(
            (result.value, v @ C @ v / (v @ v), median_time(ours), median_time(theirs), first)
        )
    value, their_value, seconds, their_seconds, _ = np.mean(rows, axis=0)
    return [
        Row(work, "sparse_eig", seconds, rows[0][-1], value, "mean variance"),
        Row(work, "abess", their_seconds, None, their_value, "mean variance"),
        Target(
            f"{work}: least share of abess's variance", min(r[0] / r[1] for r in rows), 1 - 1e-9
        ),
        Target(f"{work}: time over abess's", seconds / their_seconds, 1, True),
    ]


def run(quick: bool = False) -> Report:
    cases, labels = (
        3 if quick else 60,
        np.random.default_rng(0).permutation(np.repeat(range(12), [1, 2, 3, 4] * 3)),
    )
    return [
        *zero_one(cases),
        *eigenproblems("Three directions on one support", cases, 14, 5, 3),
        *eigenproblems("Groups", cases, 30, 4, None, labels),
        *eigenproblems("Two directions on groups", cases, 30, 3, 2, labels),
        *beside_abess(1 if quick else 6),
    ]
