"""A problem that can be stated in fewer variables. The plan decides whether it is."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ipbc_jax._problem.problem import Problem


class Reduction(NamedTuple):
    """A smaller problem with the same stationary points and values, and starts in it."""

    problem: Problem
    starts: list[Any]
    restore: Callable[[Any], Any]  # from its point to x
    curvature: jax.Array  # the larger problem's greatest curvature, in units of F and of x
    stride: int  # its steps between an accelerator's tests of whether to go on


class Reducible(Problem, abc.ABC):
    @abc.abstractmethod
    def _reduction(self, x: Any) -> Reduction:
        """The smaller problem, started from the feasible point x. It leaves out `subject_to`."""
