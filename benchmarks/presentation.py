"""A report as Markdown tables and as a plot of quality against time."""

from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Report, Row, Target


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-3 else f"{seconds * 1e6:.3g} µs"


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def as_markdown(report: Report) -> str:
    targets = [
        [
            each.claim,
            f"{'at most' if each.at_most else 'at least'} {each.goal:.4g}",
            f"{each.measured:.4g}",
            "yes" if each.met else "**no**",
        ]
        for each in report
        if isinstance(each, Target)
    ]
    rows = [
        [
            each.work,
            each.solver,
            duration(each.seconds),
            duration(each.first_call),
            "" if each.quality is None else f"{each.quality:.5g} {each.measure}",
            each.note,
        ]
        for each in report
        if isinstance(each, Row)
    ]
    return (
        table(["Figure", "Goal", "Measured", "Met"], targets)
        + "\n"
        + table(["Work", "Solver", "Time", "First call", "Quality", "Note"], rows)
    )


def plot(report: Report, path: Path, works: list[str]) -> None:
    """One panel for each of `works` that was run. Compiled solvers, which are ours, are filled."""
    panels = defaultdict(list)
    for row in report:
        if isinstance(row, Row) and row.work in works:
            panels[row.work].append(row)
    if not panels:
        return
    figure = Figure(figsize=(4.4 * len(panels), 4.8), layout="constrained")
    for axes, (work, rows) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for number, row in enumerate(rows):
            fill = f"C{number}" if row.first_call else "none"
            style = {"marker": "osD^vP"[number % 6], "ms": 9, "mfc": fill, "mec": f"C{number}"}
            axes.plot(row.seconds, row.quality, ls="", label=row.solver, **style)
        axes.set(xscale="log", xlabel="seconds", ylabel=rows[0].measure, title=work)
        axes.margins(0.15)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False)
    figure.savefig(path, dpi=100)
