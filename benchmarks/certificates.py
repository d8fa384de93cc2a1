"""Proofs of global optimality from poor starts, beside enumeration and SCIP."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ipbc_jax as ipbc
from benchmarks.first_calls import dense_solves
from benchmarks.harness import Report, Row, Target, data_dir, median_time, timed
from ipbc_jax import problems, sets

RTOL, TIME_LIMIT = 1e-3, 10  # the second is SCIP's, in seconds a case


def _of_a_pencil(A: Any, B: Any, k: int, **options: Any) -> ipbc.Certificate:
    return ipbc.certify(problems.rayleigh_quotient(A, B, k=k), np.ones(A.shape[0]), **options)


def published_components(quick: bool) -> Report:
    files = [np.load(path) for path in sorted(data_dir().glob("*.npz"))]
    cases = [(f["A"], None, int(k)) for f in files if "A" in f for k in f["k"]][
        :: 9 if quick else 1
    ]

    def prove() -> list[ipbc.Certificate]:
        return [_of_a_pencil(*case) for case in cases]

    found, first = timed(prove)
    work, proved = "Proofs for the published sparse PCA cases", sum(c.certified for c in found)
    note = f"at most {max(c.num_nodes for c in found)} nodes"
    return [
        Row(work, "certify", median_time(prove, 1), first, proved, "proved", note),
        Target(f"{work}: proved", proved, len(cases)),
        Target(
            f"{work}: dense solves in all, with compiling", first / next(dense_solves()), 10, True
        ),
    ]


def genes(name: str) -> Report:
    X = np.load(data_dir() / f"{name}.npz")["X"][:, :2000].astype(float)
    X = np.log(X) if name == "colon_alon" else X
    A = ipbc.operators.Gram((X - X.mean(axis=0)) / X.std(axis=0) / len(X) ** 0.5)
    report: Report = []
    for k, max_nodes, goal in ((5, None, RTOL), (50, 10, 0.04)):
        c, first = timed(_of_a_pencil, A, None, k, max_nodes=max_nodes)
        work, gap = f"Proof for 2000 genes of {name}, k = {k}", c.bound / c.value - 1
        report.append(Row(work, "certify", None, first, gap, "gap", f"{c.num_nodes} nodes"))
        report.append(Target(f"{work}: gap", gap, goal, True))
    return report


def enumerated(A: np.ndarray, B: np.ndarray, k: int) -> float:
    supports, best = np.array([*itertools.combinations(range(len(A)), k)]), -np.inf
    for some in np.array_split(supports, len(supports) // 20_000 + 1):
        a, b = (M[some[:, :, None], some[:, None, :]] for M in (A, B))
        inverse = np.linalg.inv(np.linalg.cholesky(b))
        best = max(best, np.linalg.eigvalsh(inverse @ a @ inverse.mT)[:, -1].max())
    return best


def pencils(size: int, count: int) -> Report:
    factors = np.random.default_rng(size).normal(size=(count, 2, 2 * size, size))
    cases = factors.mT @ factors

    def prove() -> list[ipbc.Certificate]:
        return [_of_a_pencil(A, B, 5) for A, B in cases]

    found, first = timed(prove)
    optimum, theirs = timed(enumerated, *cases[0], 5)
    work, ours = f"Proofs for pencils of {size}, k = 5", median_time(prove, 1) / count
    proved = sum(c.certified for c in found) * (found[0].bound >= optimum)
    return [
        Row(work, "certify", ours, first, proved, "proved", "time a case"),
        Row(work, "enumeration in NumPy", theirs),
        Target(f"{work}: proved", proved, count),
        *[Target(f"{work}: speed over enumeration", theirs / ours, 10)] * (size == 40),
    ]


class Case(NamedTuple):
    """`terms(variables, log)` states the same objective for SCIP, as a list to be added up."""

    problem: ipbc.Problem
    x0: np.ndarray
    terms: Callable
    upper: Any
    optimum: float | None = None
    lower: Any = 0.0
    limits: Callable = lambda x: []
    is_binary: bool = False


def _rates(p: jax.Array, gains: jax.Array) -> tuple[jax.Array, float]:
    signal = jnp.diag(gains) * p
    return jnp.log2(1 + signal / (0.01 + gains @ p - signal)), 1.0


def _split_rates(gains: np.ndarray, noise: float, p: np.ndarray, log: Callable) -> list:
    """As differences of logarithms, which SCIP bounds best."""
    cross = gains - np.diag(np.diag(gains))
    return [log(noise + a @ p) - log(noise + b @ p) for a, b in zip(gains, cross, strict=True)]


def sum_rates() -> Iterator[Case]:
    published = np.load(data_dir() / "mixed_monotonic_sum_rate.npz")
    for links, i in itertools.product((4, 8, 12), range(5)):
        gains = published["gains"][i, :links, :links].astype(float)
        yield Case(
            problems.sum_of_ratios(_rates, sets.Box(0, 1), gains),
            np.ones(links),
            lambda p, log, G=gains: [each / np.log(2) for each in _split_rates(G, 0.01, p, log)],
            1.0,
            float(published["optimum"][links - 2, i]),
        )


def efficiencies() -> Iterator[Case]:
    data = json.loads((data_dir() / "wsee.json").read_text())

    def terms(gains: np.ndarray, p: np.ndarray, log: Callable) -> list:
        rates = _split_rates(gains, 1.0, p, log)
        return [rate / (data["mu"] * own + data["Pc"]) for rate, own in zip(rates, p, strict=True)]

    for network in data["instances"]:
        for case in network["cases"]:
            gains, p_max = np.array(network["G"]), 10 ** (case["Pmax_dBW"] / 10)
            problem = problems.energy_efficiency(gains, p_max, 1.0, data["mu"], data["Pc"])
            x0 = np.full(len(gains), p_max)
            yield Case(problem, x0, functools.partial(terms, gains), p_max, case["optimum"])


def _linear(x: Any, args: tuple) -> tuple:
    return tuple(rows[:, :-1] @ x + rows[:, -1] for rows in args)


def _quotients(args: tuple, x: np.ndarray, _: Callable) -> list:
    return [f / g for f, g in zip(*_linear(x, args), strict=True)]


def linear_ratios() -> Iterator[Case]:
    for case in json.loads((data_dir() / "linear_ratios.json").read_text())["problems"]:
        allowed = sets.Polyhedron(*(case[k] for k in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")))
        args = np.array(case["weights"])[:, None] * case["num"] * 1.0, np.array(case["den"], float)

        def limits(x: np.ndarray, case: dict = case) -> list:
            rows = [np.dot(a, x) <= b for a, b in zip(case["A_ub"], case["b_ub"], strict=True)]
            return rows + [
                np.dot(a, x) == b for a, b in zip(case["A_eq"], case["b_eq"], strict=True)
            ]

        problem, terms = (
            problems.sum_of_ratios(_linear, allowed, args),
            functools.partial(_quotients, args),
        )
        yield Case(problem, case["lb"], terms, case["ub"], case["optimum"], case["lb"], limits)


def binary_ratios() -> Iterator[Case]:
    for seed in range(5):
        rng = np.random.default_rng(seed)
        args = rng.uniform(-1, 5, (5, 21)), rng.uniform(0.1, 5, (5, 21))
        problem = problems.sum_of_ratios(_linear, sets.Binary(), args)
        yield Case(problem, np.zeros(20), functools.partial(_quotients, args), 1.0, is_binary=True)


def with_scip(case: Case) -> tuple[bool, float]:
    """Whether it ended with a proof, and its time without that of building the model."""
    from pyscipopt import Model, log, quicksum

    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": TIME_LIMIT, "limits/gap": RTOL})
    bounds = (np.broadcast_to(each, len(case.x0)) for each in (case.lower, case.upper))
    kind = "B" if case.is_binary else "C"
    x = np.array([model.addVar(lb=a, ub=b, vtype=kind) for a, b in zip(*bounds, strict=True)])
    terms = case.terms(x, log)
    values = [model.addVar(lb=None) for _ in terms]
    model.addConss([v <= term for v, term in zip(values, terms, strict=True)] + case.limits(x))
    model.setObjective(quicksum(values), "maximize")
    start = time.perf_counter()
    model.optimize()
    return model.getStatus() != "timelimit", time.perf_counter() - start


def against_scip(work: str, cases: list[Case], stride: int) -> Report:
    """We prove every case. The times are of every `stride`-th, which SCIP gets too."""

    def prove(some: list[Case]) -> list[ipbc.Certificate]:
        return [ipbc.certify(case.problem, case.x0, RTOL) for case in some]

    found, first = timed(prove, cases)
    pairs = zip(found, cases, strict=True)
    proved = sum(c.certified and c.bound >= (case.optimum or 0) * (1 - 1e-6) for c, case in pairs)
    sample, nodes = cases[::stride], max(c.num_nodes for c in found)
    finished, theirs = np.sum([*map(with_scip, sample)], axis=0)
    note = f"{proved} of {len(cases)} proved, in at most {nodes} nodes"
    return [
        Row(work, "certify", timed(prove, sample)[1], first, note=note),
        Row(work, "SCIP", theirs, note=f"{finished:.0f} of {len(sample)} proved in {TIME_LIMIT} s"),
        Target(f"{work}: proved", proved, len(cases)),
    ]


RATIOS = {
    "Proofs for sum rates of 4 to 12 links": (sum_rates, 1),
    "Proofs for energy efficiencies": (efficiencies, 7),
    "Proofs for linear ratios": (linear_ratios, 1),
    "Proofs for 0/1 ratios of 20 items": (binary_ratios, 1),
}


def run(quick: bool = False) -> Report:
    report = published_components(quick) + pencils(20, 5)
    if not quick:
        report += pencils(30, 5) + pencils(40, 5)
        report += [
            row for name in ("colon_alon", "leukemia_golub", "khan_islp") for row in genes(name)
        ]
    ratios = [
        entry
        for work, (cases, stride) in RATIOS.items()
        for entry in against_scip(work, [*cases()][: 1 if quick else None], stride)
    ]
    ours, theirs = (
        sum(each.seconds for each in ratios if getattr(each, "solver", None) == name)
        for name in ("certify", "SCIP")
    )
    return [*report, *ratios, Target("Proofs for ratios: speed over SCIP", theirs / ours, 10)]
