"""How wide and how long a search is. Nothing here depends on k, only on its padded size."""

import os
from typing import NamedTuple

from ipbc_jax._jax import tricks

MOST_SLOTS = 512
T = eval(os.environ.get("T", "{}"))


class Widths(NamedTuple):
    """One generation of starts."""

    columns: int  # of A, read to choose the starts
    starts: int
    steps: int
    lag: float  # the share of the best ratio by which a start may trail and still catch up
    fewest_finalists: int
    finalists: int
    at_once: int  # finalists that are finished together


def slots_for(size: int, k: int) -> int:
    """The padded size that holds k non-zeros: 16, 64, 128, 256 or 512.

    Padding a small k to 64 costs milliseconds and spares a compilation, which costs a second.
    Only problems that are tiny or huge would notice those milliseconds.
    """
    if k <= 16 and not 512 < size <= 32_768:
        return min(size, 16)
    return min(size, max(64, 1 << (k - 1).bit_length()))


def working_size(size: int, slots: int) -> int:
    """The slots and the candidates for them."""
    return min(size, slots + min(3 * slots, T.get("extra", 128)))


def widths_for(size: int, slots: int, is_plain: bool) -> Widths:
    """With B = I and no penalty, steps tell much about a start. Otherwise swaps must."""
    if is_plain:
        starts, steps, lag, fewest, finalists = (
            T.get("s", 15),
            T.get("t", 4),
            T.get("lag", 0.1),
            1,
            T.get("f", 4),
        )
        columns = max(starts, T.get("c", 2**20) // size)
    else:
        fewest = min(max(16_000 // working_size(size, slots) ** 2, 1), 16)
        finalists = max(fewest, T.get("bf", 4))
        columns = starts = 2 * finalists - 1
        steps, lag = T.get("bt", 2), T.get("blag", 0.9)
    at_once = 1 if tricks.is_cpu() else finalists + 1
    return Widths(min(columns, size), starts, steps, lag, fewest, finalists, at_once)


def moves_a_block(width: int) -> int:
    """Moves between two tests of whether to go on. On an accelerator, the host makes each test."""
    return T.get("blk", min(max(width // 48, 1), 4) * 8) if tricks.is_cpu() else 96
