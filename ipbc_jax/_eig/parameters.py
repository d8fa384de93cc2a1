"""The constants and widths of the sparse search. None depends on k, only on its padded size."""

from typing import Any, NamedTuple

from ipbc_jax._jax import fast_paths


class _Constants(NamedTuple):
    # Routes.
    most_slots: int = 512  # proximal steps carry on to a larger k
    penalised_slots: int = 128  # for a penalty on many variables; its support has no known size
    largest_exact: int = 192  # variables that are solved for exactly, whatever holds the matrices
    largest_formed: int = 4096  # the same, once products have failed to converge
    cg_steps_per_step: int = 10  # in all, over `max_steps`; ten cost about two steps of LOBPCG
    fixed_support_ratio: int = 10  # variables for each non-zero, from which such steps pay
    largest_padded_groups: int = 128  # variables; beyond it, padding costs more than compiling
    spread_for_shifts: float = 100.0  # of A's most negative diagonal entry, over the value
    fewest_slots: int = 16
    padded_sizes: tuple[int, int] = (512, 8192)  # between these, a small k gets 64 slots
    # Small pencils.
    largest_exchanged: int = 32  # variables
    largest_exchanged_without_b: int = 20  # since power steps then find most optima
    most_exchanged: int = 16  # non-zeros
    largest_enumerated: int = 10  # variables, which have 252 supports at most
    exchange_tenure: int = 3  # the most swaps for which a coordinate that left may not return
    power_steps: int = 12  # that make a start where there is no B
    power_shift: float = 1.5  # in largest entries of the centred A; it weakens low eigenvalues
    swaps_after_power: int = 2
    ranking_squarings: int = 8  # at a time, to rank supports; the best is then solved exactly
    ranking_passes: int = 4  # each resolves a spread of eigenvalues that is 1e5 times wider
    ranking_error: float = 1e-5  # relative, of a support that may be the best
    # Starts.
    screened_entries: int = 2**20  # of A, read to choose the starts
    least_skewness: float = 0.3  # of A's eigenvalues, to trust power steps; Wigner's law has 0
    skewness_rows: int = 16  # of A, read to estimate it to about 0.1
    inertia: float = 0.3  # nu in the paper's Algorithm 3.3
    same_basin: float = 0.9  # the cosine, in A's inner product, above which two starts are alike
    tableau_entries: int = 2**16  # elite starts are all refined while their tableaus total less
    finished_variables: int = (
        3 * 2**13
    )  # over all elite starts, each of whose rounds reads them all
    # Rounds.
    least_gain: float = 1e-3  # that pays for another, as a share of the lead over one variable
    # The tabu search, in moves, of which a swap takes two.
    tenure_outside: int = 24  # the longest that a coordinate that left may not return
    tenure_inside: int = 12  # the longest that one that entered may not leave
    idle_moves: int = 60  # without a new best, after which the search ends
    idle_moves_per_entry: int = 8  # the same, for a small support
    widest_in_one_kernel: int = 128  # working set; these two keep to the limits of `cpu_kernel`
    moves_in_one_kernel: int = 8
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
    # The elite are the starts that are finished. A search is wide or narrow.
    fewest_elite: int  # in a wide search; a narrow one may finish a single start
    elite: int  # the most in a wide search
    narrow_elite: int  # the most in a narrow search
    largest_wide_k: int | None = None  # a larger k in the same slots cannot afford a wide search

    @property
    def at_once(self) -> int:
        """How many are finished together. A CPU gains nothing by waiting for the slowest."""
        return 1 if fast_paths.is_cpu() else self.elite + 1

    def is_random(self, lanes: Any) -> Any:
        return lanes >= self.starts - self.random


def slots_for(size: int, k: int) -> int:
    """The padded size that holds k non-zeros: 16, 64, 128, 256 or 512.

    Padding a small k to 64 costs milliseconds and spares a compilation, which costs a second.
    Only problems that are tiny or huge would notice those milliseconds.
    """
    above, up_to = CONSTANTS.padded_sizes
    if k <= CONSTANTS.fewest_slots and not above < size <= up_to:
        return min(size, CONSTANTS.fewest_slots)
    return min(size, max(64, 1 << (k - 1).bit_length()))


def penalised_slots_for(size: int) -> int:
    """They fall gradually from all the variables, so that one more changes little."""
    return min(size, max(CONSTANTS.largest_exact**2 // size, CONSTANTS.penalised_slots))


def is_small(size: int, k: int, has_b: bool) -> bool:
    """Whether every start can afford to score every swap."""
    largest = CONSTANTS.largest_exchanged if has_b else CONSTANTS.largest_exchanged_without_b
    return size <= largest and k <= CONSTANTS.most_exchanged


def exchange_starts(size: int, is_plain: bool) -> int:
    """One a variable, rounded up to fill a CPU's vectors. A B or a constraint adds half again."""
    return 8 * -(-(2 if is_plain else 3) * size // 16)


def exchange_swaps(size: int, k: Any) -> Any:
    """Of each start, once it has filled its slots one by one."""
    return k + size // 4 - 2


def working_size(size: int, slots: int) -> int:
    """The slots and the candidates for them."""
    return min(size, slots + min(3 * slots, max(slots, 48), 128))


def _affordable_elite(size: int, slots: int) -> int:
    cost = max(min(size, 4 * slots) ** 2, slots * size // 8)  # the tableau, or the rows read
    return min(max(CONSTANTS.tableau_entries // cost, 1), 32)


def widths_for(size: int, slots: int, is_plain: bool) -> Widths:
    """With B = I and no penalty, steps tell much about a start. Otherwise swaps must."""
    fewest, largest_wide_k, above = _affordable_elite(size, slots), None, CONSTANTS.padded_sizes[0]
    # A small k loses its larger elite set gradually, and not at the size where it is padded.
    kept = _affordable_elite(above, CONSTANTS.fewest_slots) * above**2 // size**2
    if size > above and slots == slots_for(size, 1) and kept > fewest:
        fewest, largest_wide_k = kept, CONSTANTS.fewest_slots
    if is_plain:
        columns = min(max(CONSTANTS.screened_entries // size, 15), size)
        narrow = min(max(CONSTANTS.finished_variables // size, 2), 4)
        return Widths(
            columns,
            15,
            2,
            random=0,
            steps=2,
            lag=0.1,
            fewest_elite=1,
            elite=min(max(fewest, narrow), 15),
            narrow_elite=narrow,
            largest_wide_k=largest_wide_k,
        )
    elite = max(fewest, 4)
    starts = 2 * elite - 1
    # Reading a part of a larger matrix seldom finds its one large entry, so the budget tapers.
    share = max(CONSTANTS.screened_entries / size**2, 1 / 4)
    return Widths(
        min(size, max(int(share * CONSTANTS.screened_entries / size), starts)),
        starts,
        4,
        random=(elite - 4) * 3 // 4,
        steps=2,
        lag=0.9,
        fewest_elite=fewest,
        elite=elite,
        narrow_elite=4,
        largest_wide_k=largest_wide_k,
    )


def moves_per_block(width: int) -> int:
    """Moves between two tests of whether to go on. On an accelerator, the host makes each test."""
    if not fast_paths.is_cpu():
        return 96
    return CONSTANTS.moves_in_one_kernel if width <= CONSTANTS.widest_in_one_kernel else 64
