"""Which solvers take a problem, and in what order. Every route and threshold is here.

| The problem, by the first row that fits             | Stages                                |
|-----------------------------------------------------|---------------------------------------|
| comes with a method of the user's choice            | that method                           |
| has constraints *                                   | interior point                        |
| has constraints, on a sparse set *                  | method of multipliers, interior point |
| has constraints                                     | method of multipliers                 |
| is a max-min *                                      | interior point                        |
| has polyhedra or maxima, in few variables *         | interior point                        |
| is smooth and small, with 0 or 1 linear constraint *| proximal steps, active-set Newton     |
| is smooth and small, on one sphere or ball *        | proximal steps, active-set Newton     |
| has maxima, or only linear constraints and bounds * | proximal steps, interior point        |
| is a large dense quadratic plus quotient            | proximal steps, trust region          |
| has a coupling with an exact step                   | proximal steps                        |
| has maps that JAX cannot differentiate or batch     | proximal steps, longer quasi-Newton   |
| is anything else                                    | proximal steps, quasi-Newton          |

* These rows need a dense Hessian, and so autodiff and sets that are stated as constraints.

Newton-CG tests proximal or quasi-Newton steps for convergence, where no dense Newton method does.
A projection follows the interior point, and the r-algorithm comes last where the objective may be
nonsmooth. The end is then tested for a plateau, a pole and a vanishing denominator. Around the
stages, a set of subsets is restricted to one support at a time, and a ready problem may offer a
smaller one.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from optax import tree

from ipbc_jax._methods import trust_region
from ipbc_jax._methods.active_newton import ActiveSetNewton, SphericalSQP
from ipbc_jax._methods.adaptive import AdaptiveIPBC, ProximalSteps
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.interior.method import InteriorPoint, InteriorPointByRows
from ipbc_jax._methods.multipliers import Multipliers
from ipbc_jax._methods.newton_cg import NewtonCG
from ipbc_jax._methods.pole import Pole
from ipbc_jax._methods.quasi_newton import FinalQuasiNewton, QuasiNewton
from ipbc_jax._methods.r_algorithm import RAlgorithm
from ipbc_jax._methods.restoration import Restoration
from ipbc_jax._methods.solver import MethodSolver, Solver
from ipbc_jax._methods.vanishing_denominator import VanishingDenominator
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.reducible import Reducible
from ipbc_jax._problem.structure import Structure, analysed


@dataclasses.dataclass(frozen=True)
class Thresholds:
    most_dense: int = 4096  # variables, for a matrix with a row and a column for each
    few: int = 128  # variables; beyond them, a projection costs far less than a Hessian
    in_one_kernel: range = range(17, 41)  # variables; fewer need no variant, and more gain nothing
    fewest_for_trust_region: int = 256  # below this, the time saved does not repay the compiling
    # The steps of a stage that another follows. Before a dense Hessian, more with more variables.
    before_trust_region: int = 15
    before_smoothing: int = 20
    before_second_order: int = 60
    before_newton_on_a_support: int = 2000
    to_confirm: int = 100
    before_r_algorithm: int = 500


THRESHOLDS = Thresholds()


class Stage(NamedTuple):
    """A solver, and the most steps that it may take before the next.

    Attributes:
        continues: Whether it takes over a run that has not converged.
        confirms: Whether it takes over one that has, by a test of first order that is not certain.
        restores: Whether it takes over, even with no steps left, one that ended outside its set.
        matrices: How many dense matrices it holds at once.
        in_one_kernel: A solver to use instead, where the stage is first and is then one kernel.
    """

    solver: Callable[[Problem, Any, jax.Array], Solver]
    budget: int | None = None
    continues: bool = True
    confirms: bool = False
    restores: bool = False
    matrices: int = 0
    in_one_kernel: type[Solver] | None = None


class Plan(NamedTuple):
    """Stages in turn. Each runs only where those before it left work to do.

    Attributes:
        projects_start: If not, the first stage finds its own way into the set, and a
            `Restoration` tells whether that is empty.
        searches_rays: Whether a run ends with a line search on the length of x, and may restart.
        last_tests: Each may change the status that the stages ended with.
    """

    stages: list[Stage]
    projects_start: bool = True
    searches_rays: bool = False
    last_tests: tuple[Pole | VanishingDenominator, ...] = ()


class Reformulation(enum.Enum):
    NONE = enum.auto()
    RESTRICTION = enum.auto()
    REDUCTION = enum.auto()


def reformulation(method: Method, problem: Problem) -> Reformulation:
    if not isinstance(method, AdaptiveIPBC):
        return Reformulation.NONE
    if problem._has_restrictions:
        return Reformulation.RESTRICTION
    if isinstance(problem, Reducible) and not problem.subject_to:
        return Reformulation.REDUCTION
    return Reformulation.NONE


def alone(method: Method, problem: Problem) -> Plan:
    """Just the method's own steps."""
    return Plan([Stage(functools.partial(MethodSolver, method._stepper(problem)))])


def planned(method: Method, problem: Problem, x: Any) -> Plan:
    if not isinstance(method, AdaptiveIPBC):
        return alone(method, problem)
    found = analysed(problem, x)
    plan = _route(method, problem, found)
    tests: tuple[Pole | VanishingDenominator, ...] = ()
    if found.has_denominators and not problem._is_discrete:
        tests = (Pole(problem, x), VanishingDenominator(problem, found.has_own_gradient))
    # The interior point has a search of its own, and a ready model needs none.
    searches_rays = (
        problem._may_have_rays and not found.is_ready and plan.stages[0].solver is not InteriorPoint
    )
    return plan._replace(searches_rays=searches_rays, last_tests=tests)


def _route(method: AdaptiveIPBC, problem: Problem, found: Structure) -> Plan:
    limits = THRESHOLDS
    kind, size, linear = found.smoothness, found.size, found.linear_constraints
    is_few, is_dense = size <= limits.few, size <= limits.most_dense
    is_programme = found.is_programme and is_dense
    # A coupling's exact step already handles what is hard about it.
    takes_newton = is_programme and not found.has_exact_steps
    variant = InteriorPointByRows if size in limits.in_one_kernel else None
    newton = [Stage(InteriorPoint, matrices=20, in_one_kernel=variant)]
    newton += [Stage(Restoration, 0, continues=False, restores=True)] * (linear != 0)

    def confirmation(is_followed: bool) -> list[Stage]:
        solver = functools.partial(NewtonCG, found, is_followed)
        continues = kind.is_smooth and not is_followed
        return [Stage(solver, limits.to_confirm, continues, True)]

    def proximal(budget: int | None = None) -> Stage:
        return Stage(functools.partial(ProximalSteps, method), budget)

    def with_r_algorithm(stages: list[Stage], is_needed: bool) -> list[Stage]:
        if not is_needed or found.has_exact_steps or found.is_black_box or not is_dense:
            return stages
        most = limits.before_r_algorithm
        stages = [each._replace(budget=most) if each.budget is None else each for each in stages]
        return [*stages, Stage(RAlgorithm, matrices=13)]

    if found.has_constraints and is_programme:
        return Plan(newton)
    if found.has_constraints:
        multipliers = functools.partial(MethodSolver, Multipliers(method))
        if found.is_programme_on_a_support and is_dense:
            return Plan([Stage(multipliers, limits.before_newton_on_a_support), *newton])
        return Plan([Stage(multipliers)])
    if found.worst_of is not None and is_programme:
        return Plan(with_r_algorithm(newton, not found.worst_of.is_within_reach))
    if takes_newton and is_few and (found.has_polyhedra or kind.is_piecewise):
        return Plan(with_r_algorithm(newton, not kind.is_within_reach), not found.has_polyhedra)
    if takes_newton and is_few and (linear in (0, 1) or found.is_round) and kind.is_smooth:
        solver = SphericalSQP if found.is_round else ActiveSetNewton
        dense = Stage(solver, confirms=True, matrices=20)
        return Plan([proximal(limits.before_second_order + size), dense])
    if takes_newton and (linear is not None or found.has_polyhedra or kind.is_piecewise):
        budget = (
            limits.before_smoothing + size // 8
            if kind.is_piecewise
            else limits.before_second_order + size
        )
        return Plan(
            with_r_algorithm(
                [proximal(budget), *confirmation(True), *newton], not kind.is_within_reach
            )
        )
    if trust_region.applies(problem) and size >= limits.fewest_for_trust_region:
        return Plan([proximal(limits.before_trust_region), Stage(trust_region.TrustRegion)])
    if found.has_exact_steps:
        return Plan([proximal()])
    if not found.has_hessian_products:
        final = Stage(functools.partial(FinalQuasiNewton, kind.is_smooth), confirms=True)
        return Plan([proximal(limits.before_second_order), final])
    quasi_newton = Stage(functools.partial(QuasiNewton, kind.is_smooth))
    stages = [proximal(limits.before_second_order), quasi_newton, *confirmation(False)]
    return Plan(with_r_algorithm(stages, not kind.is_smooth))


def numbers_a_run(method: Method, problem: Problem, x: Any) -> int:
    """Roughly how many a run holds at once."""
    size = tree.size(x)
    matrices = sum(stage.matrices for stage in planned(method, problem, x).stages)
    return 40 * (size + 2) + matrices * size**2
