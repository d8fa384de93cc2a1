"""Size batches by the clock, so that a sweep which is cut off loses little work.

A batch is any number of groups in turn, and a group is `width` vmapped trials on each device.
Only another width needs another compilation.
"""

from collections.abc import Callable, Iterator
from time import monotonic

import numpy as np

from ipbc_jax._jax import hosts
from ipbc_jax._sweep.devices import Runner

FIRST_WIDTH = 32  # the most before any trial has been timed
_BATCH_SECONDS = 20.0
_GROWTH = 4  # later trials may be slower than those that were timed
_CLEAR_GAIN = 1.5


def in_paced_batches(
    run: Runner, trials: np.ndarray, with_width: Callable[[int], Runner]
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """`run.in_batches`, in batches of about `_BATCH_SECONDS`."""
    timings: dict[int, float] = {}
    while len(trials):
        pace = _Pace(run, trials, timings)
        for batch, results in run.each(pace.batches()):
            pace.observe(batch)
            yield batch, results
        trials = pace.waiting
        if len(trials):
            run = with_width(pace.width)


class _Pace:
    """Deals out trials to one program, until they run out or another `width` is better."""

    def __init__(self, run: Runner, trials: np.ndarray, timings: dict[int, float]) -> None:
        self._run, self._compile_seconds, self._timings = run, run.compile_seconds, timings
        self._groups = 1
        self._started: dict[int, float] = {}
        self.waiting, self.width = trials, run.batching.width

    def batches(self) -> Iterator[np.ndarray]:
        while len(self.waiting) and self.width == self._run.batching.width:
            size = min(self._groups * self._run.group_size, self._run.batch_size)
            batch, self.waiting = self.waiting[:size], self.waiting[size:]
            self._started[batch[0]] = monotonic()
            yield batch

    def observe(self, batch: np.ndarray) -> None:
        """Learn from a batch that has just finished. All processes follow the first one's clock."""
        run, groups = self._run, -(-len(batch) // self._run.group_size)
        own = max(monotonic() - self._started.pop(batch[0]), 1e-6) / groups
        seconds, compiling = hosts.on_first(lambda: (own, self._compile_seconds))
        self._timings[run.batching.width] = seconds
        self._groups = max(min(int(_BATCH_SECONDS / seconds), _GROWTH * groups), 1)
        repays = seconds * len(self.waiting) / run.group_size > 2 * compiling
        self.width = _best_width(self._timings, run.batching.may_widen and repays)


def _best_width(timings: dict[int, float], may_widen: bool) -> int:
    """From the seconds that a group took at each width so far.

    Until a device is full, a narrower group takes just as long, and would only waste it.
    """
    widths = sorted(timings)
    seconds = [timings[width] for width in widths]
    is_alone = len(widths) == 1
    narrowing_helps = widths[0] > 1 and (is_alone or seconds[1] > _CLEAR_GAIN * seconds[0])
    if seconds[0] > _BATCH_SECONDS and narrowing_helps:
        return _power_of_two(widths[0] * min(_BATCH_SECONDS / seconds[0], 1 / _GROWTH))
    widest = max(
        width for width in widths if timings[width] <= 2 * max(_BATCH_SECONDS, min(seconds))
    )
    if widest < widths[-1] or not may_widen:
        return widest
    is_full = not is_alone and _CLEAR_GAIN * seconds[-1] / widest > seconds[-2] / widths[-2]
    factor = _BATCH_SECONDS / seconds[-1]
    return widest if is_full and factor < _GROWTH else _power_of_two(widest * max(factor, _GROWTH))


def _power_of_two(width: float) -> int:
    """Rounded down, so that a repeated sweep finds its programs compiled."""
    return 1 << max(int(width).bit_length() - 1, 0)
