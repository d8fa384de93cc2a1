"""A report as Markdown tables and as a picture of each speed-up and its quality."""

from collections import defaultdict
from pathlib import Path

import numpy as np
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


def plot(report: Report, path: Path) -> None:
    """A bar for each workload that has a peer. Ours is its first row, and a peer never compiles."""
    works = defaultdict(list)
    for row in report:
        if (
            isinstance(row, Row)
            and row.seconds
            and row.quality is not None
            and row.note != "as published"
        ):
            works[row.work].append(row)
    pairs = [
        (rows[0], min(peers, key=lambda row: row.seconds))
        for rows in works.values()
        if (peers := [row for row in rows[1:] if not row.first_call and not _is_ours(row)])
    ]
    if not pairs:
        return
    figure = Figure(figsize=(12, 1.2 + 0.3 * len(pairs)), layout="constrained")
    speed, quality = figure.subplots(1, 2, sharey=True)
    labels = [f"{ours.work}; {peer.solver}" for ours, peer in pairs]
    gains = np.array([peer.seconds / ours.seconds for ours, peer in pairs])
    leads = np.array([100 * (ours.quality / peer.quality - 1) for ours, peer in pairs])
    bars = speed.barh(labels, gains - 1, left=1, color=np.where(gains < 1, "C3", "C0"))
    speed.bar_label(
        bars, [f"{gain:,.0f}" if gain >= 10 else f"{gain:.2g}" for gain in gains], padding=3
    )
    speed.set(xscale="log", xlabel="times as fast as the quickest peer,\nonce compiled")
    speed.set_xlim(gains.min(initial=1) / 5, 10 * gains.max(initial=1))
    bars = quality.barh(labels, leads, color=np.where(leads < 0, "C3", "C0"))
    quality.bar_label(
        bars, ["same" if abs(lead) < 0.005 else f"{lead:+.2f}" for lead in leads], padding=3
    )
    quality.set(xlabel="objective or optima found,\n% above that peer's")
    quality.margins(x=0.35, y=0.01)
    speed.invert_yaxis()
    figure.savefig(path, dpi=90)


def _is_ours(row: Row) -> bool:
    return row.solver.startswith(("sparse_eig", "solve", "multistart", "Sparse"))
