"""Convergence plots. They need Matplotlib, from the `plot` extra."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ipbc_jax._jax.inputs import as_numbers_tree
from ipbc_jax._result import Result

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError(
        "ipbc_jax.plots needs Matplotlib. Install the `plot` extra: in a clone of ipbc_jax, "
        'run pip install ".[plot]".'
    ) from error

__all__ = ["convergence"]

_LABELS = {
    "step_length": r"$\|x_n - x_{n-1}\|$",
    "value": r"$F(x_n)$",
    "tau": r"$\tau_n$",
    "distance": r"$\|x_n - \bar{x}\|$",
}


def convergence(
    results: Result | Mapping[Any, Result],
    quantity: str = "step_length",
    *,
    solution: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a quantity against the step number, and return the axes.

    Args:
        results: A result with a history, or a dict of them by label. A batch of runs is drawn
            in one colour.
        quantity: "step_length", "value", "tau" or "distance". All but "value" have a log scale.
            "distance" needs `history="iterates"`.
        solution: The point that "distance" is measured from; each run's own `x` by default.
        ax: Where to draw; a new figure by default.

    Returns:
        The Matplotlib axes.

    Raises:
        ValueError: If a result lacks the history that `quantity` needs.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.solve(ipbc.problems.analytic(2, 10.0), [10.0, 10.0], history="iterates")
    >>> ax = convergence({"default": r}, "distance", solution=[1, 1])
    >>> ax.get_yscale()
    'log'
    >>> pyplot.close(ax.figure)
    """
    if quantity not in _LABELS:
        raise ValueError(f"quantity must be one of {list(_LABELS)}, got {quantity!r}.")
    if solution is not None and quantity != "distance":
        raise ValueError('solution is for quantity="distance". Pass that, or leave solution out.')
    named = results if isinstance(results, Mapping) else {None: results}
    curves = {label: _curves(result, quantity, solution) for label, result in named.items()}
    if ax is None:
        ax = pyplot.subplots(layout="constrained")[1]
    for label, runs in curves.items():
        style: dict[str, Any] = {} if label is None else {"label": str(label)}
        for curve in runs:
            # Padding is NaN, and the zero length of a rejected step has no logarithm.
            (steps,) = np.nonzero(np.isfinite(curve) & ((curve > 0) | (quantity == "value")))
            (line,) = ax.plot(steps, curve[steps], alpha=1.0 if len(runs) == 1 else 0.5, **style)
            style = {"color": line.get_color()}
    ax.set(xlabel="step $n$", ylabel=_LABELS[quantity])
    ax.set_yscale("linear" if quantity == "value" else "log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if any(label is not None for label in curves):
        ax.legend()
    return ax


def _curves(result: Any, quantity: str, solution: Any) -> np.ndarray:
    """A row for each run."""
    if not isinstance(result, Result):
        raise TypeError(f"results must be a Result or a dict of them, got {type(result).__name__}.")
    history = result.history
    if history is None or (quantity == "distance" and history.x is None):
        needed = '"iterates"' if quantity == "distance" else "True"
        raise ValueError(f"The result has no history of {quantity}. Solve with history={needed}.")
    rows = history.value.shape[-1]
    if quantity != "distance":
        return np.asarray(getattr(history, quantity)).reshape(-1, rows)

    def squares(iterates: Any, last: Any, target: Any) -> np.ndarray:
        runs = np.size(result.value)
        gaps = np.asarray(iterates).reshape(runs, rows, -1)
        gaps = gaps - np.broadcast_to(target, np.shape(last)).reshape(runs, 1, -1)
        return np.sum(np.abs(gaps) ** 2, axis=2)

    target = result.x if solution is None else as_numbers_tree(solution, "solution")
    try:
        return np.sqrt(sum(jax.tree.leaves(jax.tree.map(squares, history.x, result.x, target))))
    except ValueError as error:
        raise ValueError(
            "solution must have the structure and shapes of the result's x."
        ) from error
