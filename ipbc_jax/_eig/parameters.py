"""The constants and widths of the sparse search. None depends on k, only on its padded size."""

from typing import Any, NamedTuple

from ipbc_jax._jax import fast_paths


class _Constants(NamedTuple):
    # Routes.
    most_slots: int = 512  # a larger k is left to proximal steps
    penalised_slots: int = 128  # for a penalty, whose support has no known size
    largest_exact: int = 192  # variables in an exact solve, if B must be formed from products
    largest_exact_dense: int = 4096
    fixed_support_ratio: int = 10  # variables for each non-zero, from which such steps pay
    largest_padded_groups: int = 128  # variables; beyond it, padding costs more than compiling
    # Starts.
    screened_entries: int = 2**20  # of A, read to choose the starts
    inertia: float = 0.3  # nu in the paper's Algorithm 3.3
    same_basin: float = 0.9  # the cosine, in A's inner product, above which two starts are alike
    tableau_entries: int = 2**16  # finalists are always finished while their tableaus total less
    # The tabu search, in moves, of which a swap takes two.
    tenure_outside: int = 24  # the longest that a coordinate that left may not return
    tenure_inside: int = 12  # the longest that one that entered may not leave
    idle_moves: int = 60  # without a new best, after which the search ends
    # Groups and several directions.
    perturbations: int = 2  # in a row, since these models understate what a swap gains
    group_cg_steps: int = 4  # a group's direction need only be good enough to rank it
    least_ratio: float = 1e-3  # relative to the first; a direction with less is modelled at this


CONSTANTS = _Constants()


class Widths(NamedTuple):
    """One generation of starts."""

    columns: int  # of A, read to choose the starts
    starts: int  # beside x0
    unscreened: int  # the first starts, which are columns taken as they come
    random: int  # the last starts, which are random and take no step
    steps: int
    lag: float  # the share of the best ratio by which a start may trail and still catch up
    fewest_finalists: int
    finalists: int

    @property
    def at_once(self) -> int:
        """How many are finished together. A CPU gains nothing by waiting for the slowest."""
        return 1 if fast_paths.is_cpu() else self.finalists + 1

    def is_random(self, lanes: Any) -> Any:
        return lanes >= self.starts - self.random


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
        columns = min(max(CONSTANTS.screened_entries // size, 15), size)
        return Widths(columns, 15, 2, random=0, steps=4, lag=0.1, fewest_finalists=1, finalists=4)
    cost = max(working_size(size, slots) ** 2, slots * size // 8)  # the tableau, or the rows read
    fewest = min(max(CONSTANTS.tableau_entries // cost, 1), 32)
    finalists = max(fewest, 4)
    starts = 2 * finalists - 1
    # Reading a part of a larger matrix would seldom find its one large off-diagonal entry.
    columns = (
        size
        if size**2 <= CONSTANTS.screened_entries
        else max(CONSTANTS.screened_entries // (4 * size), starts)
    )
    return Widths(
        columns,
        starts,
        4,
        random=(finalists - 4) * 3 // 4,
        steps=2,
        lag=0.9,
        fewest_finalists=fewest,
        finalists=finalists,
    )


def moves_per_block(width: int) -> int:
    """Moves between two tests of whether to go on. On an accelerator, the host makes each test."""
    return 8 * min(max(width // 48, 1), 4) if fast_paths.is_cpu() else 96
