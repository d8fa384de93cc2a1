"""Count a sweep's failures, and describe its successes."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._jax.arrays import is_key, to_host
from ipbc_jax._result import Result, Runs
from ipbc_jax._status import Status
from ipbc_jax._sweep.structure import entry_name
from ipbc_jax._sweep.table import column_name, is_status
from ipbc_jax._sweep.trials import as_trials

_STATISTICS: dict[str, Any] = {
    "mean": np.mean,
    "std": lambda values: np.std(values, ddof=1) if len(values) > 1 else np.nan,
    "min": np.min,
    "median": np.median,
    "max": np.max,
}


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summarize` returns.

    Attributes:
        num_trials: The number of trials.
        num_converged: The number in which every solve converged.
        counts: Solves by status name, prefixed by the solve's path if a trial has several.
        statistics: For each scalar output, its `count`, `mean`, `std`, `min`, `median` and `max`.
    """

    num_trials: int
    num_converged: int
    counts: dict[str, int]
    statistics: dict[str, dict[str, float]]

    def __repr__(self) -> str:
        outcome = f"{self.num_converged} converged" if self.counts else "no status reported"
        lines = [f"{self.num_trials} trials, {outcome}"]
        width = max(map(len, [*self.counts, *self.statistics]), default=0)
        lines += [f"{name:<{width}} {count:>6}" for name, count in self.counts.items()]
        if self.statistics:
            lines.append("Over converged trials:" if self.counts else "Over all trials:")
            lines.append(" " * width + "  count" + "".join(f"{name:>11}" for name in _STATISTICS))
        for name, row in self.statistics.items():
            cells = "".join(f"{row[statistic]:>11.4g}" for statistic in _STATISTICS)
            lines.append(f"{name:<{width}} {row['count']:>6}{cells}")
        return "\n".join(lines)


def summarize(outputs: Any) -> Summary:
    """Count trials by status, and describe each scalar output over the converged trials only.

    A field of a result is described over the trials in which that solve converged, and any
    other output over those in which every solve did. A boolean output named `converged` serves
    as a status; with no status at all, every trial counts. `std` is the sample standard deviation.

    Args:
        outputs: What `sweep` or `jax.vmap` returned.

    Returns:
        A printable record of `num_trials`, `num_converged`, `counts` and `statistics`.

    Raises:
        ValueError: If the arrays differ in their number of trials.

    >>> summarize({"value": [1.0, 3.0, 99.0], "status": Status(np.array([0, 0, 2]))})
    3 trials, 2 converged
    CONVERGED      2
    MAX_STEPS      1
    Over converged trials:
               count       mean        std        min     median        max
    value          2          2      1.414          1          2          3
    """
    outputs, num_trials = as_trials(outputs, "outputs")
    # A start of multistart that failed does not make its trial a failure.
    nodes = jax.tree.leaves_with_path(outputs, is_leaf=lambda n: isinstance(n, Status | Runs))
    leaves = {path: node for path, node in nodes if not isinstance(node, Runs)}
    statuses = _statuses(leaves)
    passed = {
        path: (names == "CONVERGED").all(axis=tuple(range(1, names.ndim)))
        for path, names in statuses.items()
    }
    all_passed = np.all([np.ones(num_trials, bool), *passed.values()], axis=0)
    results = jax.tree.leaves_with_path(outputs, is_leaf=lambda node: isinstance(node, Result))
    status_field = jax.tree_util.GetAttrKey("status")
    own = {path: passed[*path, status_field] for path, n in results if isinstance(n, Result)}
    statistics = {}
    for path, leaf in leaves.items():
        if _is_real_scalar(leaf) and not _is_converged_flag(path, leaf):
            kept = next((own[at] for at in own if path[: len(at)] == at), all_passed)
            statistics[column_name(path, "output")] = _describe(to_host(leaf)[kept].astype(float))
    return Summary(num_trials, int(all_passed.sum()), _counts(statuses), statistics)


def _statuses(leaves: dict[Any, Any]) -> dict[Any, np.ndarray]:
    """The status names that each solve reported, by path."""
    statuses = {path: leaf.name for path, leaf in leaves.items() if is_status(leaf)}
    for path, leaf in leaves.items():
        if _is_converged_flag(path, leaf):
            repeats = (np.array_equal(names == "CONVERGED", leaf) for names in statuses.values())
            beside_status = any(at[:-1] == path[:-1] and is_status(leaves[at]) for at in statuses)
            if not (beside_status and any(repeats)):
                statuses[path] = np.where(leaf, "CONVERGED", "NOT_CONVERGED")
    return statuses


def _counts(statuses: dict[Any, np.ndarray]) -> dict[str, int]:
    counts: dict[str, int] = {}
    for path, names in statuses.items():
        solve = column_name(path, "output").removesuffix(".status")
        prefix = f"{solve}." if len(statuses) > 1 else ""
        counts |= {prefix + name: n for name, n in Counter(names.ravel().tolist()).most_common()}
    return counts


def _is_converged_flag(path: Any, leaf: Any) -> bool:
    is_named = bool(path) and entry_name(path[-1]) == "converged"
    return is_named and not is_status(leaf) and leaf.dtype == bool


def _is_real_scalar(leaf: Any) -> bool:
    return not (is_status(leaf) or is_key(leaf) or jnp.iscomplexobj(leaf)) and leaf.ndim == 1


def _describe(values: np.ndarray) -> dict[str, float]:
    with np.errstate(invalid="ignore", over="ignore"):
        row = {name: float(f(values)) if len(values) else np.nan for name, f in _STATISTICS.items()}
    return {"count": len(values), **row}
