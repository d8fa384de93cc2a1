"""How wide and how long a search is. Nothing here depends on k, only on its padded size."""

from typing import Any, NamedTuple

from ipbc_jax._jax import fast_paths

MOST_SLOTS = 512
_SCREENED_ENTRIES = 2**20
_TABLEAU_ENTRIES = 2**16  # finalists are finished regardless while their tableaus total less


class Widths(NamedTuple):
    """One generation of starts."""

    columns: int  # of A, read to choose the starts
    starts: int  # beside x0
    unscreened: int  # the first starts, which are columns taken as they come
    wild: int  # the last starts, which are random and take no step
    steps: int
    lag: float  # the share of the best ratio by which a start may trail and still catch up
    fewest_finalists: int
    finalists: int

    @property
    def at_once(self) -> int:
        """How many are finished together. A CPU gains nothing by waiting for the slowest."""
        return 1 if fast_paths.is_cpu() else self.finalists + 1

    def is_wild(self, lanes: Any) -> Any:
        return lanes >= self.starts - self.wild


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
    return min(size, slots + min(3 * slots, 128))


def widths_for(size: int, slots: int, is_plain: bool) -> Widths:
    """With B = I and no penalty, steps tell much about a start. Otherwise swaps must."""
    if is_plain:
        columns = min(max(_SCREENED_ENTRIES // size, 15), size)
        return Widths(columns, 15, 2, wild=0, steps=4, lag=0.1, fewest_finalists=1, finalists=4)
    cost = max(working_size(size, slots) ** 2, slots * size // 8)  # the tableau, or the rows read
    fewest = min(max(_TABLEAU_ENTRIES // cost, 1), 32)
    finalists = max(fewest, 4)
    starts = 2 * finalists - 1
    # Reading a part of a larger matrix would seldom find its one strong tie.
    columns = size if size**2 <= _SCREENED_ENTRIES else max(_SCREENED_ENTRIES // (4 * size), starts)
    return Widths(
        columns,
        starts,
        4,
        wild=(finalists - 4) * 3 // 4,
        steps=2,
        lag=0.9,
        fewest_finalists=fewest,
        finalists=finalists,
    )


def moves_a_block(width: int) -> int:
    """Moves between two tests of whether to go on. On an accelerator, the host makes each test."""
    return 8 * min(max(width // 48, 1), 4) if fast_paths.is_cpu() else 96
