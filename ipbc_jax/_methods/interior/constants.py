"""The interior point's constants. All are for the scaled programme, whose terms are of order one.

"WB" is Waechter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming" (2006).
"""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Constants:
    # The start
    bound_push: float = 1e-2  # kappa_1 of WB, section 3.6
    perturbation: float = 1e-4  # a symmetric start would stay on its saddle
    first_gap: float = 0.1  # mu times the number of inequalities
    first_gap_on_pieces: float = 0.01  # wider smoothing outweighs the functions themselves
    first_penalty: float = 1e-4  # a ratio may have a pole just outside its constraints
    penalty_per_violation: float = 0.03  # or the first steps would ignore the barrier
    first_damping: float = 1e-2
    most_first_damping: float = 10.0
    least_first_slack: float = 0.1  # for the first multipliers, which a tiny slack would inflate
    restart_factor: float = 1e-3  # on the gap and penalty, for a run that begins again
    most_starts: int = 3

    # The barrier schedule
    centred: float = 3.0  # a decrement below this many gaps ends a barrier problem; WB (7)
    centred_on_pieces: float = 0.3  # smoothing makes the decrement understate the gain
    least_progress: float = 0.3  # a shorter share of Newton's step does not end one
    noisy_steps: int = 5  # as do this many steps, if the decrement is within rounding
    most_steps: int = 60  # and this many in any case
    gap_factor: float = 0.1  # kappa_mu of WB (7), whose power theta_mu is 1.5
    gap_factor_on_pieces: float = 0.2
    gap_per_violation: float = 0.1  # 1 / kappa_epsilon of WB (7)
    jammed_step: float = 0.02  # a share of Newton's, below which the barrier is too weak
    gap_growth: float = 100.0  # the most by which one such step strengthens it
    most_raises: int = 20
    enough_feasibility: float = 0.1  # unless the violation falls by this, the penalty stiffens
    no_progress: float = 0.9  # above this share, an error has not fallen
    stiffening: float = 10.0  # the factor by which it does
    penalty_per_gap: float = 0.1
    most_infeasible: int = 4  # barrier problems in which the stiffest penalty gains nothing
    patience: int = 12  # barrier problems that repeat the one before

    # The scales
    kept_extent: float = 0.3  # of a variable, from step to step and throughout the finish
    stale_span: float = 3.0  # a constraint's scale at the end, over what x's own size would give
    most_drift: float = 10.0  # of a scale, before the merit function takes up its new value

    # The worst of several ratios
    knee: float = 1e3  # over the level; with much more, rounding beside a pole would block steps
    share_of_span: float = 0.25  # of the worst ratio, as the cost's scale while the level is near 0

    # The step
    to_boundary: float = 0.005  # 1 - tau of WB (8)
    dual_leeway: float = 1e10  # kappa_Sigma of WB (16)
    armijo: float = 1e-4  # eta_phi of WB (20)
    shortest_step: float = 1e-9
    damping_growth: float = 8.0  # kappa_w^+ of WB, algorithm IC
    first_damping_growth: float = 100.0  # its kappa_w^+ bar
    # The Hessian takes multipliers up to this many times their estimates, and more once a
    # barrier problem has taken a few steps. A far violated constraint's would drown all else.
    trusted_multiplier: float = 3.0
    trust_growth: float = 1.5
    trust_delay: int = 10
    little_damping: float = 1e-6  # below it, the first of those two applies
    damping_fall: float = 10.0
    short_step: float = 0.2  # after a shorter one, the damping rises
    damping_per_mu: float = 10.0

    # The finish on the active set
    finishing_gap: float = 2e-3
    finishing_violation: float = 1e-2
    most_undecided: int = 2  # conditions that the indicators leave in doubt
    doubt: float = 0.25  # an indicator this near to one half is undecided
    finishing_curvature: float = 1e-2  # Newton's method without a line search needs a near start
    finishing_steps: int = 16  # that change the set or do not lower the errors
    most_loss: float = 0.5  # of the cost's scale, before an attempt is given up
    last_gap_power: float = 1.5  # of tol; with less to gain, the barrier's own answer may stand
    refinements: int = 24  # of the linear solve behind derivatives

    # The termination test
    rounding: float = 32.0  # in units of eps, for a constraint that sums several terms
    coarsest: float = 0.01  # the largest share of the objective that the rounding of x excuses
    multiplier_noise: float = 4.0  # over that of the slopes, whose errors a multiplier collects
    real_slope_power: float = 0.3  # of eps; a slope is real if its noise is a smaller share
    least_size: float = 4096.0  # of the objective beside its pieces, in units of eps
    most_multiplier: float = 100.0  # times the share of the cost lost in the Hessian's rounding

    # The search for the edge of a plateau
    negligible: float = 1e-3  # a size, as a share of the scale that it is judged by
    contraction: float = 1 / 16  # a power of two, so that homogeneous functions scale exactly
    plateau_edge: float = 0.1  # the relative change in a function that ends it
    first_box: float = 2.0  # times the start or the edge; in a wider one, slopes may again be lost
    most_boxes: int = 6  # runs, before the artificial bound is given up
    binding_share: float = 0.9  # of that bound; a run that fails may end just short of it


CONSTANTS = Constants()
