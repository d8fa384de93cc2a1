"""Reproduce Figures 1 to 4 and Tables 1 and 2 of Boţ, Dao and Li."""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import ipbc_jax as ipbc
from benchmarks.baselines import papers_start
from benchmarks.harness import timed
from benchmarks.presentation import duration, table
from ipbc_jax import plots

K, PENALTY, RIDGE = 50, 0.035, 0.1
HEADER = ["Method", "Ratio (s.d.)", "Objective", "Non-zeros", "Steps", "Time", "Converged"]
PUBLISHED = {
    1: [
        ["TRFM, published", "12.2932", "12.2932", "", "1083", "6.9976 s", ""],
        ["Algorithm 3.3, published", "12.5461", "12.5461", "", "555", "4.8148 s", ""],
    ],
    2: [["Algorithm 3.3, published", "", "13.7196", "", "1074", "3.1013 s", ""]],
}


def analytic_figures(out: Path) -> None:
    problem = ipbc.problems.analytic(2, 10.0)
    solve = functools.partial(ipbc.solve, problem, tol=1e-9, history="iterates")
    starts = [(0, 0), (0, 1), (1, 0), (10, 10)]
    panels = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)[1]
    methods = {"IPBC, no inertia": ipbc.IPBC(nu_bar=0.0), "AdaptiveIPBC": None}
    for axes, (name, method) in zip(panels, methods.items(), strict=True):
        runs = {f"from {x0}": solve(x0, method) for x0 in starts}
        plots.convergence(runs, "distance", solution=[1, 1], ax=axes).set_title(name)
    save(panels[0], out / "figure1.png")

    runs = {
        f"IPBC, inertia {a}": solve(starts[-1], ipbc.IPBC(1, a / 2)) for a in (0, 0.3, 0.6, 0.9)
    }
    runs["AdaptiveIPBC"] = solve(starts[-1])
    save(plots.convergence(runs, "distance", solution=[1, 1]), out / "figure2.png")


def simulation_figures(key: jax.Array, shape: tuple[int, int], out: Path) -> None:
    A, B = ipbc.datasets.sfda(key, *shape).matrices()
    methods = {"TRFM": ipbc.TRFM(), "IPBC": ipbc.IPBC(), "AdaptiveIPBC": ipbc.AdaptiveIPBC()}
    for number, sparsity in ((3, {"k": K}), (4, {"l0": PENALTY})):
        problem = ipbc.problems.rayleigh_quotient(A, B, **sparsity)
        runs = {
            name: ipbc.solve(problem, papers_start(len(A)), method, 1e-6, 6000, "iterates")
            for name, method in methods.items()
            # TRFM takes no penalty, and adaptive steps discover that this problem is unbounded.
            if number == 3 or name == "IPBC"
        }
        save(plots.convergence(runs, "distance"), out / f"figure{number}.png")


def save(axes: pyplot.Axes, path: Path) -> None:
    axes.figure.savefig(path, dpi=90)
    pyplot.close(axes.figure)


def tables(keys: jax.Array, shape: tuple[int, int]) -> str:
    start = papers_start(shape[0])
    entries = {
        (1, "TRFM"): {"k": K, "x0": start, "method": ipbc.TRFM()},
        (1, "IPBC"): {"k": K, "x0": start, "method": ipbc.IPBC()},
        (1, "default"): {"k": K},
        (2, "IPBC"): {"l0": PENALTY, "x0": start, "method": ipbc.IPBC()},
        (2, "default"): {"l0": PENALTY},
        (2, f"default, ridge {RIDGE}"): {"l0": PENALTY},
    }
    # Compiled here, a penalised solve does not warn on every trial that B is singular.
    solvers = {
        name: jax.jit(functools.partial(ipbc.sparse_eig, **o)) for name, o in entries.items()
    }
    found: dict = {name: [] for name in entries}
    for key in keys:
        A, B = jax.block_until_ready(ipbc.datasets.sfda(key, *shape).matrices())
        ridged = jax.block_until_ready(B + RIDGE * np.eye(len(B)))
        for (number, name), solve in solvers.items():
            matrices = A, ridged if "ridge" in name else B
            if not found[number, name]:
                timed(solve, *matrices)
            r, seconds = timed(solve, *matrices)
            size = np.count_nonzero(r.x)
            ratio = r.value + (number == 2) * PENALTY * size
            found[number, name].append([ratio, r.value, size, r.num_steps, seconds, r.converged])

    def line(name: str, trials: np.ndarray) -> list[str]:
        """Means over the trials that converged; the others are counted."""
        kept = trials[trials[:, -1] == 1]
        converged = f"{len(kept)} of {len(trials)}"
        if not len(kept):
            return [name, *[""] * (len(HEADER) - 2), converged]
        ratio, value, size, steps, seconds, _ = kept.mean(axis=0)
        figures = [f"{ratio:.2f} ({kept[:, 0].std():.2f})", f"{value:.2f}", f"{size:.0f}"]
        return [name, *figures, f"{steps:.0f}", duration(seconds), converged]

    def section(number: int) -> str:
        ours = [
            line(name, np.array(rows, float)) for (n, name), rows in found.items() if n == number
        ]
        return f"Table {number}\n\n" + table(HEADER, PUBLISHED[number] + ours)

    return "\n".join(map(section, PUBLISHED))


def reproduce(out: Path, trials: int = 50, shape: tuple[int, int] = (2000, 1000)) -> None:
    out.mkdir(parents=True, exist_ok=True)
    keys = jax.random.split(jax.random.key(0), trials)
    analytic_figures(out)
    simulation_figures(keys[0], shape, out)
    text = tables(keys, shape)
    (out / "tables.md").write_text(text)
    print(text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    reproduce(**vars(parser.parse_args()))
