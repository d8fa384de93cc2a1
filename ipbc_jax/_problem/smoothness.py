"""How smooth a user's function is, read off the operations that it is built from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ipbc_jax._jax.dataflow import Operation, dataflow

_PIECEWISE = ("abs", "max", "min", "sort", "top_k", "cummax", "cummin", "reduce_max", "reduce_min")
_ROOTS = ("sqrt", "rsqrt", "cbrt", "pow")
# A selection or a branch is smooth in itself: the comparison that steers it is not.
_SMOOTH = """
    add add_any div integer_pow mul neg square sub complex conj imag real
    asinh atan cos cosh digamma erf erfc exp exp2 expm1 lgamma log log1p logistic sin sinh tan tanh
    cumlogsumexp cumprod cumsum reduce_prod reduce_sum reduce_window_sum
    cholesky conv_general_dilated dot_general fft triangular_solve
    broadcast_in_dim concatenate convert_element_type copy device_put dynamic_slice
    dynamic_update_slice gather pad reshape rev scatter scatter-add select_n slice split squeeze
    stack tile transpose unstack pcast pvary reshard sharding_constraint
    and or not closed_call cond custom_jvp_call custom_vjp_call remat2 scan
    """.split()  # noqa: SIM905
# JAX's own, which pivot or compare within, yet are smooth.
_SMOOTH_FUNCTIONS = ("det", "inv", "log_sigmoid", "logaddexp", "slogdet", "softplus", "solve")
# If the result of one of these is not zero, neither is any operand.
_FACTORS = ("mul", "div", "neg", "broadcast_in_dim", "convert_element_type", "reshape", *_ROOTS)
_SUMS = ("abs", "add", "div", "dot_general", "mul", "reduce_sum", "reshape", "select_n")


class Smoothness(NamedTuple):
    """What may keep a function from being differentiable.

    Attributes:
        is_piecewise: It has maxima that `Piecewise` can reach, or the logarithm of a sum of
            exponentials, which may be as sharp as one.
        has_sorts: Some are sorts, of whose pieces `Piecewise` reaches only a few.
        has_roots: It takes a root or a modulus of what may be zero, as a norm does.
        is_opaque: It compares, rounds, or does anything else that is not known to be smooth.
    """

    is_piecewise: bool = False
    has_sorts: bool = False
    has_roots: bool = False
    is_opaque: bool = False

    @property
    def is_smooth(self) -> bool:
        return not any(self)

    @property
    def is_within_reach(self) -> bool:
        """Whether smoothing its maxima leaves nothing nonsmooth."""
        return not (self.has_sorts or self.has_roots or self.is_opaque)


class Traced(NamedTuple):
    """A function's closed jaxpr, its output's structure, and the operations that carry x there.

    Attributes:
        maxima: Those operations that are piecewise. A maximum that only guards against overflow,
            or an `abs` of what cannot be zero, is not among them.
    """

    program: Any
    structure: Any
    operations: list[Operation]
    maxima: list[Operation]
    smoothness: Smoothness


def smoothness(function: Callable[[Any], tuple[Any, Any]], x: Any) -> Smoothness:
    """The function returns its denominators, which are never zero, and then all else."""
    return traced(function, x).smoothness


def traced(function: Callable[[Any], tuple[Any, Any]], x: Any) -> Traced:
    program, shape = jax.make_jaxpr(lambda point: function(point), return_shape=True)(x)
    operations, results = dataflow(program, _SMOOTH_FUNCTIONS)
    nonzero, not_squared = set(results[: len(jax.tree.leaves(shape[0]))]), set(results)
    maxima, has_roots, is_opaque = [], False, False
    for each in operations:
        is_nonzero = nonzero.issuperset(each.outputs)
        if is_nonzero and each.name in _FACTORS:
            nonzero.update(each.inputs)
        if each.name in ("div", "log"):
            nonzero.add(each.inputs[-1])
        if not _is_square(each):
            not_squared.update(each.inputs)

        if each.name == "abs" and (is_nonzero or not_squared.isdisjoint(each.outputs)):
            continue
        if each.name in _ROOTS or (each.name == "abs" and each.is_complex):
            has_roots |= each.inputs[0] is not None and each.inputs[0] not in nonzero
        elif each.name in _PIECEWISE and not each.is_nested:
            maxima.append(each)
            is_opaque |= each.is_discrete
        elif each.is_discrete and each.name not in _SMOOTH_FUNCTIONS:
            is_opaque = True
        else:
            is_opaque |= each.name not in (*_SMOOTH, *_SMOOTH_FUNCTIONS)
    names = {each.name for each in maxima if not each.is_discrete}
    is_piecewise = bool(names) or _has_log_sum_exp(operations)
    kind = Smoothness(is_piecewise, bool(names & {"sort", "top_k"}), has_roots, is_opaque)
    return Traced(program, jax.tree.structure(shape), operations, maxima, kind)


def _has_log_sum_exp(operations: list[Operation]) -> bool:
    under_a_log: set[Any] = set()
    for each in operations:
        if each.name == "log" or (each.name in _SUMS and under_a_log.intersection(each.outputs)):
            under_a_log.update(each.inputs)
    return any(each.name == "exp" and each.outputs[0] in under_a_log for each in operations)


def _is_square(operation: Operation) -> bool:
    if operation.name == "integer_pow":
        return operation.params["y"] > 0 and operation.params["y"] % 2 == 0
    return operation.name == "square" or (operation.name == "mul" and len({*operation.inputs}) == 1)
