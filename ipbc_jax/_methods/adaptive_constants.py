"""The constants of `AdaptiveIPBC`: its step, its curvature and its termination test."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Constants:
    # The step
    sigma: float = 1e-4  # the share of tau ||x_{n+1} - x_n||^2 that a step must gain
    nu: float = 0.3  # the inertia, on the steps that use it; near 1/2, Gauss-Seidel passes ring
    kept_slack: float = 0.9  # the share of past gains that later steps may give back

    # The curvature
    agreement: float = 0.7  # below this ratio of the two Barzilai-Borwein steps, take the shorter
    most_overestimate: int = 10  # of the curvature, against the gradient's observed rate of change
    unlike_decades: float = 4.0  # units closer than this are learnt from the steps
    learning_steps: int = 40  # after these the scaling settles, which Barzilai-Borwein steps need

    # The termination test
    most_gap: float = 10.0  # in units of tol; the gap is of first order, and the gain of second
    settled: int = 20  # steps without progress, after which only the slope is asked to be small
    patience: int = 100  # steps without progress, at least, before giving up
    floor: float = 1e-3  # x and F may tend to zero, so their scales keep this share of their peaks
    least_move: float = 0.1  # but F's is at most its change when x moves by this share
    most_noise: float = 0.05  # the share of F that may be put down to rounding


CONSTANTS = Constants()
