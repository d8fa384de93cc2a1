"""Best-first branch and bound (Land and Doig, 1960), for a maximum, on batches of nodes.

The queue stays on the host. A relaxation says what a node is, and bounds many in one compiled call.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import lax

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.progress import watched_bar


@dataclasses.dataclass(frozen=True)
class Constants:
    seconds: float = 45.0  # after which a search with no `max_nodes` ends
    quiet_seconds: float = 2.0  # before a progress bar appears
    queue_bytes: int = 2**27
    batch_bytes: int = 2**30
    share_of_gap: float = 0.999  # keeps the last bound within the tolerance after rounding
    parts_a_batch: int = 16  # on a CPU, which bounds only the parts of a batch that are filled


CONSTANTS = Constants()


class Incumbent(NamedTuple):
    """The best feasible point, with its value signed for maximising; -inf if there is none."""

    x: Any
    value: float


class Branches(NamedTuple):
    """The children of some nodes, a row each, and a bound on all that they leave out."""

    nodes: np.ndarray
    bounds: np.ndarray
    discarded: float


class Relaxation(Protocol):
    """A problem as nodes. It keeps the incumbent, and improves it with the points that it meets."""

    incumbent: Incumbent
    batch_size: int

    def root(self) -> Branches: ...

    def branched(self, nodes: np.ndarray, bounds: np.ndarray, cutoff: float) -> Branches:
        """Bound the nodes, and split those that may hold a point above the cutoff."""

    def search_locally(self, num_nodes: float) -> None:
        """Run a local solver, if the nodes so far warrant it. Infinity means that no more come."""


class Outcome(NamedTuple):
    """`ending` is "finished", "limit" or "interrupted"."""

    bound: float
    num_nodes: int
    ending: str


class _Queue:
    """Nodes in no order. Those with no finite bound go depth first, to find why they have none."""

    def __init__(self, like: np.ndarray) -> None:
        self._nodes, self._bounds, self._keys = like[:0], np.empty(0), np.empty(0)
        self._size, self._pushes = 0, 0
        self._capacity = max(CONSTANTS.queue_bytes // (like[0].nbytes + 16), 2)

    @property
    def bound(self) -> float:
        return float(self._bounds[: self._size].max(initial=-np.inf))

    def push(self, nodes: np.ndarray, bounds: np.ndarray) -> float:
        """Returns a bound on the nodes that were dropped for want of room."""
        old, self._size, self._pushes = self._size, self._size + len(nodes), self._pushes + 1
        if self._size > len(self._keys):
            self._nodes, self._bounds, self._keys = (
                np.resize(each, (3 * self._size // 2, *each.shape[1:])) for each in self._columns
            )
        keys = np.minimum(bounds, 1e300 + 1e290 * self._pushes)
        for column, new in zip(self._columns, (nodes, bounds, keys), strict=True):
            column[old : self._size] = new
        if self._size <= self._capacity:
            return -np.inf
        count = self._size // 2
        return float(self._take(np.argpartition(self._keys[: self._size], count)[:count])[1].max())

    def pop(self, count: int, above: float) -> tuple[np.ndarray, np.ndarray]:
        keys, first = self._keys[: self._size], max(self._size - count, 0)
        best = np.argpartition(keys, first)[first:]
        return self._take(best[self._bounds[best] > above])

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self._nodes, self._bounds, self._keys

    def _take(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        taken, size = (self._nodes[places], self._bounds[places]), self._size - len(places)
        last = np.setdiff1d(np.arange(size, self._size), places, assume_unique=True)
        for column in self._columns:
            column[places[places < size]] = column[last]
        self._size = size
        return taken


def branch_and_bound(
    relaxation: Relaxation, rtol: float, atol: float, max_nodes: int | None
) -> Outcome:
    """The bound changes only between batches, so it holds wherever Ctrl-C strikes."""

    def cutoff() -> float:
        value = relaxation.incumbent.value
        gap = atol + rtol * abs(value) if np.isfinite(value) else 0.0
        return value + CONSTANTS.share_of_gap * gap

    def room() -> int:
        if max_nodes is not None:
            return min(relaxation.batch_size, max_nodes - count)
        return relaxation.batch_size * (time.monotonic() < deadline)

    deadline, bound, count, batches = np.inf, np.inf, 0, 0
    options = {
        "desc": "certify",
        "unit": " nodes",
        "total": max_nodes,
        "delay": CONSTANTS.quiet_seconds,
    }
    with contextlib.suppress(KeyboardInterrupt), watched_bar(None, **options) as bar:
        found = relaxation.root()
        queue, discarded = _Queue(found.nodes), -np.inf
        while True:
            discarded = max(discarded, found.discarded, queue.push(found.nodes, found.bounds))
            bound = max(discarded, top := queue.bound)
            if batches.bit_count() <= 1:
                relaxation.search_locally(count)
            if batches == 0:  # the time so far went into compiling
                deadline = time.monotonic() + CONSTANTS.seconds
            if bar is not None:
                value = relaxation.incumbent.value
                gap = (max(bound, value) - value) / max(abs(value), 1e-300)
                bar.set_postfix_str(f"gap {gap:.2%}", False)
                bar.update(count - bar.n)
            if top <= (enough := max(cutoff(), discarded)) or not (most := room()):
                break
            nodes, bounds = queue.pop(most, enough)
            found = relaxation.branched(nodes, bounds, cutoff())
            count, batches = count + len(nodes), batches + 1
        if bound > cutoff():
            relaxation.search_locally(np.inf)
        return Outcome(bound, count, "finished" if top <= enough else "limit")
    return Outcome(bound, count, "interrupted")


def batch_sizes(numbers_a_node: int, bytes_a_node: int = 1) -> tuple[int, int]:
    """The nodes in a batch, and in each of its parts. A part fits a CPU's cache."""
    most = max(CONSTANTS.batch_bytes // bytes_a_node, 1)
    part = int(np.clip(2 ** (17 - numbers_a_node.bit_length()), 1, min(most, 64)))
    batch = min(part * CONSTANTS.parts_a_batch, most) // part * part
    return batch, part if fast_paths.is_cpu() else batch


def in_parts(function: Callable[..., Any], rows: Any, count: jax.Array, part: int) -> Any:
    """`vmap` over the first `count` rows, and zeros for most of the rest."""

    def fill(index: jax.Array, outputs: Any) -> Any:
        own = jax.tree.map(lambda each: lax.dynamic_slice_in_dim(each, index * part, part), rows)
        return jax.tree.map(
            lambda whole, new: lax.dynamic_update_slice_in_dim(whole, new, index * part, 0),
            outputs,
            jax.vmap(function)(*own),
        )

    function = jax.jit(function)  # so that it is traced once
    blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(jax.vmap(function), *rows))
    return lax.fori_loop(0, -(-count // part), fill, blank)


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """With the last row repeated, so that every batch has one shape."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]
