"""Which solvers take a problem, and in what order. Every route and threshold is here.

| The problem has                               | Stages                                      |
|-----------------------------------------------|---------------------------------------------|
| a method of the user's choice                 | that method                                 |
| constraints or a max-min                      | interior point                              |
| constraints, but no dense Hessian             | method of multipliers                       |
| polyhedra or maxima, in few variables         | interior point                              |
| polyhedra or maxima, in more                  | proximal steps, interior point              |
| a large dense quadratic plus quotient         | proximal steps, trust region                |
| none of these                                 | proximal steps, quasi-Newton                |

A projection follows the interior point, and the r-algorithm comes last where the objective may be
nonsmooth. Around the stages, a set of subsets is restricted to one support at a time, and a ready
problem may offer a smaller one.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from optax import tree

from ipbc_jax._methods import trust_region
from ipbc_jax._methods.active_newton import ActiveSetNewton
from ipbc_jax._methods.adaptive import AdaptiveIPBC
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.interior.method import InteriorPoint
from ipbc_jax._methods.multipliers import Multipliers
from ipbc_jax._methods.quasi_newton import QuasiNewton
from ipbc_jax._methods.r_algorithm import RAlgorithm
from ipbc_jax._methods.restoration import Restoration
from ipbc_jax._methods.solver import MethodSolver, Solver
from ipbc_jax._problem.problem import Problem
from ipbc_jax._problem.structure import Structure, analysed


@dataclasses.dataclass(frozen=True)
class Thresholds:
    most_dense: int = 4096  # variables, for a matrix with a row and a column for each
    few: int = 128  # variables; beyond them, a projection costs far less than a Hessian
    fewest_for_trust_region: int = 256  # below this, the time saved does not repay the compiling
    # The steps of a stage that another follows. Those before Newton's grow with the variables.
    before_trust_region: int = 15
    before_quasi_newton: int = 60
    before_newton_on_pieces: tuple[int, float] = (20, 1 / 8)
    before_newton_on_polyhedra: tuple[int, float] = (100, 1.0)
    before_newton_on_a_support: int = 2000
    before_r_algorithm: int = 500


THRESHOLDS = Thresholds()


class Stage(NamedTuple):
    """A solver, and the most steps that it may take before the next."""

    solver: Callable[[Problem, Any, jax.Array], Solver]
    budget: int | None = None


class Plan(NamedTuple):
    """Stages in turn. Each runs only where those before it left work to do.

    Attributes:
        projects_start: If not, the first stage finds its own way into the set, and a
            `Restoration` tells whether that is empty.
    """

    stages: list[Stage]
    projects_start: bool = True


class Reformulation(enum.Enum):
    NONE = enum.auto()
    RESTRICTION = enum.auto()
    REDUCTION = enum.auto()


def reformulation(method: Method, problem: Problem) -> Reformulation:
    if isinstance(method, AdaptiveIPBC) and problem._has_restrictions:
        return Reformulation.RESTRICTION
    if isinstance(method, AdaptiveIPBC) and problem._has_reduction:
        return Reformulation.REDUCTION
    return Reformulation.NONE


def alone(method: Method, problem: Problem) -> Plan:
    """Just the method's own steps."""
    return Plan([Stage(functools.partial(MethodSolver, method._stepper(problem)))])


def planned(method: Method, problem: Problem, x: Any) -> Plan:
    if not isinstance(method, AdaptiveIPBC):
        return alone(method, problem)
    found, limits = analysed(problem, x), THRESHOLDS
    proximal, is_dense = functools.partial(MethodSolver, method), found.size <= limits.most_dense
    newton = [Stage(InteriorPoint), *[Stage(Restoration, 0)] * (found.linear_constraints != 0)]
    is_piecewise = found.smoothness.is_piecewise
    suits_newton = found.is_programme and is_dense
    is_few = found.size <= limits.few
    is_linear = found.linear_constraints is not None and not found.has_exact_steps
    gains_by_newton = (found.has_polyhedra or is_piecewise) and not found.has_exact_steps

    if suits_newton and (found.has_constraints or found.is_worst_of_ratios):
        return Plan(_and_r_algorithm(newton, found))
    if found.has_constraints:
        multipliers = functools.partial(MethodSolver, Multipliers(method))
        if found.is_programme_on_a_support and is_dense:
            return Plan([Stage(multipliers, limits.before_newton_on_a_support), *newton])
        return Plan([Stage(multipliers)])
    if suits_newton and gains_by_newton and is_few:
        return Plan(_and_r_algorithm(newton, found), projects_start=not found.has_polyhedra)
    if suits_newton and (gains_by_newton or (is_linear and found.linear_constraints and not is_few)):
        least, rate = (
            limits.before_newton_on_pieces if is_piecewise else limits.before_newton_on_polyhedra
        )
        stages = [Stage(proximal, least + int(rate * found.size)), *newton]
    elif trust_region.applies(problem) and found.size >= limits.fewest_for_trust_region:
        stages = [Stage(proximal, limits.before_trust_region), Stage(trust_region.TrustRegion)]
    elif found.has_exact_steps:
        stages = [Stage(proximal)]
    elif suits_newton and is_few and found.linear_constraints in (0, 1) and found.smoothness.is_smooth:
        stages = [Stage(proximal, limits.before_quasi_newton + found.size), Stage(ActiveSetNewton)]
    else:
        quasi_newton = functools.partial(QuasiNewton, found.smoothness.is_smooth)
        stages = [Stage(proximal, limits.before_quasi_newton), Stage(quasi_newton)]
    return Plan(_and_r_algorithm(stages, found))


def _and_r_algorithm(stages: list[Stage], found: Structure) -> list[Stage]:
    is_barred = found.has_constraints or found.has_exact_steps or found.is_black_box
    if found.smoothness.is_smooth or is_barred or found.size > THRESHOLDS.most_dense:
        return stages
    most = THRESHOLDS.before_r_algorithm
    bounded = [stage._replace(budget=most) if stage.budget is None else stage for stage in stages]
    return [*bounded, Stage(RAlgorithm)]


def numbers_a_run(method: Method, problem: Problem, x: Any) -> int:
    """Roughly how many a run holds at once."""
    size = tree.size(x)
    solvers = [stage.solver for stage in planned(method, problem, x).stages]
    matrices = 6 * (InteriorPoint in solvers) + 13 * (RAlgorithm in solvers)
    return 40 * (size + 2) + matrices * size**2
