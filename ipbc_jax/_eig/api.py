"""The entry point."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ipbc_jax._driver.options import Options, checked_method, checked_options
from ipbc_jax._eig.derivatives import differentiable
from ipbc_jax._eig.directions import differentiable_directions
from ipbc_jax._eig.enumeration import every_support
from ipbc_jax._eig.generations import Plan
from ipbc_jax._eig.groups import Grouping, numbered
from ipbc_jax._eig.parameters import CONSTANTS, is_small, slots_for
from ipbc_jax._eig.pipelines import best_pipeline, from_balanced, with_method
from ipbc_jax._eig.quotient import Sparsity, checked_sparsity
from ipbc_jax._eig.required import as_indices, required_mask
from ipbc_jax._eig.search import Layout
from ipbc_jax._eig.starts import single_start
from ipbc_jax._jax.complex_parts import mixing_with_reals
from ipbc_jax._jax.inputs import (
    as_count,
    as_inexact,
    as_key,
    as_nonnegative,
    as_scalar,
    cast,
    is_complex,
    is_concrete,
    working_dtype,
)
from ipbc_jax._jax.labels import checked_labels
from ipbc_jax._jax.memory import refuse_if_too_large
from ipbc_jax._jax.programs import without_derivatives
from ipbc_jax._jax.quick_compile import is_outermost, quickly_compiled
from ipbc_jax._jax.sharding import automatic_sharding
from ipbc_jax._linalg.numerics import conj, divide, full_precision, reduce_together, squared, where
from ipbc_jax._linalg.undefined import differentiable_if
from ipbc_jax._linalg.vectors import with_derivative_of
from ipbc_jax._methods.base import Method
from ipbc_jax._methods.optimality import is_near_stationary
from ipbc_jax._problem.checks import raise_for_error
from ipbc_jax._result import Result
from ipbc_jax._status import Status, first_of, has_failed, is_error, unless_running
from ipbc_jax.operators._base import Identity, Operator
from ipbc_jax.operators._gram import Gram
from ipbc_jax.operators._inspection import raise_for_matrices
from ipbc_jax.operators._matvec import traced_products
from ipbc_jax.operators._pencil import Pencil, as_operators, build_pencil
from ipbc_jax.operators._spectrum import null_vector
from ipbc_jax.penalties import L1


def sparse_eig(
    A: Any,
    B: Any = None,
    *,
    k: int | None = None,
    l0: Any = None,
    l1: Any = None,
    x0: Any = None,
    method: Method | None = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool | str = False,
    key: Any = None,
    effort: Any = 1.0,
    n_components: int | None = None,
    groups: Any = None,
    positive: bool = False,
    always_select: Any = None,
) -> Result:
    r"""Find a sparse leading eigenvector. Works under `jit`, `vmap` and `grad`.

    .. math:: \max_x \; \frac{x'Ax}{x'Bx} \quad \text{with } \|x\| = 1, \; \|x\|_0 \le k

    Give at most one of `k`, `l0` and `l1`; with none, this is the top generalized eigenvector.
    The answer is a local optimum, and the same on every call. Its largest entry is positive.
    It is complex if A, B or x0 is.

    Args:
        A: A symmetric or Hermitian matrix: dense, sparse from SciPy or JAX, or from
            `ipbc_jax.operators`.
        B: Likewise, and positive definite on the supports that matter. None is the identity.
        k: The most non-zeros allowed. Static under your own `jit`; otherwise one compilation
            serves every k within a padded size.
        l0: Subtract `l0` times the number of non-zeros.
        l1: Subtract `l1` times the sum of magnitudes.
        x0: A start. The search tries it beside its own.
        method: Run just this method, with no restarts or refinement. By default, many starts
            take a few steps together, and exact solves and swaps finish the best.
        tol: The bound on the residual, as in `solve`.
        max_steps: The most steps from each start, as in `solve`. With no sparsity, it also limits
            the conjugate gradients on an operator B, to ten times as many in all.
        history: As in `solve`. Needs a `method`.
        key: Varies the restarts.
        effort: Multiplies the number of restarts. With 0, only x0 or the default start is tried.
        n_components: Find this many directions on one support. x is then d x n_components, with
            at most `k` rows that are not zero, and the value is
            :math:`\operatorname{tr}((x'Bx)^{-1} x'Ax)`. Its columns are the leading
            eigenvectors on that support.
        groups: A label for each variable, of any kind. `k` then counts the groups in use.
        positive: Allow no negative entry in x, which may then have fewer than `k` non-zeros.
        always_select: The indices of variables that the support must hold, or their names if A
            is a data frame. They count towards `k`; with `groups`, their whole groups do.

    Returns:
        A `Result`, whose x has unit norm; with `n_components`, each of its columns has.

    Raises:
        ValueError: For bad values. Under `jit` or `vmap`, `status` reports them instead.

    >>> import ipbc_jax as ipbc
    >>> r = ipbc.sparse_eig([[2, 0, 1], [0, 2.5, 0], [1, 0, 2]], k=2)
    >>> [round(entry, 3) for entry in r.x.tolist()], round(float(r.value), 3)
    ([0.707, 0.0, 0.707], 3.0)
    """
    checked_labels(A=A, B=B, x0=x0, groups=groups)
    names = getattr(A, "columns", None)
    x0 = None if x0 is None else as_inexact(x0, "x0")
    A, B = as_operators(A, B, None if x0 is None else np.shape(x0)[0] if np.ndim(x0) else 1)
    size = A.shape[0]
    sparsity = checked_sparsity(size, k, l0, l1)
    kept = np.zeros(0) if always_select is None else as_indices(always_select, size, names)
    _check_constraints(positive, kept, sparsity, method, n_components)
    if positive and (A._is_complex() or B._is_complex() or is_complex(x0)):
        raise ValueError("positive needs real A, B and x0, since a complex entry has no sign.")
    labels, k = None if groups is None else numbered(groups, size), sparsity.k
    layout, sparsity, limit = _laid_out(
        size, sparsity, method, n_components, labels, bool(positive)
    )
    if x0 is not None and np.shape(x0) != (size, *layout.rows):
        raise ValueError(
            f"x0 must have shape {(size, *layout.rows)} to match A, got {np.shape(x0)}."
        )
    effort = as_scalar(as_nonnegative(effort, "effort"), "effort")
    if method is None and history:
        raise ValueError("history follows one run. Pass a method, such as AdaptiveIPBC().")
    if method is not None and (key is not None or not (is_concrete(effort) and effort == 1)):
        raise ValueError("key and effort steer the default's restarts. Drop them, or the method.")
    dtype = working_dtype((A, B, x0))
    options = checked_options(checked_method(method), tol, max_steps, history, size, dtype)

    plan = Plan(x0, None, None, None)
    if kept.size:
        required, is_invalid = required_mask(kept, np.arange(size) if labels is None else labels, k)
        layout = layout._replace(required=required if limit else None)
        if not is_concrete(is_invalid):  # a bad effort gives INVALID_PARAMETER
            effort = jnp.where(is_invalid, -1, effort)
    if method is None:
        seed = np.uint32(0) if key is None else jax.random.bits(as_key(key), dtype=jnp.uint32)
        start = np.zeros((size, *layout.rows), dtype) if x0 is None else x0
        plan = Plan(start, limit and np.int32(limit), seed, effort, layout)
    A, B = traced_products((A, B), x0, sparsity, plan, method, options)
    # Only a traced input can have a derivative.
    traced = not is_concrete((A, B, sparsity, plan, method, options))
    has_b = not isinstance(B, Identity)
    if method is None and limit and layout.is_plain and is_small(size, limit, has_b):
        is_tiny = size <= CONSTANTS.largest_enumerated
        # There are at most 496 pairs, and swaps can miss the best.
        is_enumerated = not positive and (is_tiny or limit == 2)
        # The caller's program is for one k, and so is that for pairs: padding would spare nothing.
        if traced or (is_enumerated and not is_tiny):
            sparsity = Sparsity(k=limit)
        if is_enumerated:
            plan = plan._replace(supports=every_support(size, limit, sparsity.k or limit))
    result = _in_one_or_two_programs(A, B, sparsity, plan, method, options, traced)
    if has_failed(result.status):
        raise_for_matrices(result.status, A=A, B=B)
        raise_for_error(result.status, Pencil, x0=x0)
    penalised = sparsity.penalty is not None and not isinstance(B, Identity)
    if penalised and is_concrete(result) and _is_unbounded(A, B):
        warnings.warn(
            "B is singular where A is not, so the penalised objective is unbounded and this "
            "answer is at best a local optimum. Add a ridge (B + ridge * I), or use k.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _check_constraints(
    positive: Any, kept: Any, sparsity: Sparsity, method: Any, n_components: Any
) -> None:
    if not isinstance(positive, bool | np.bool_):
        raise ValueError(f"positive must be True or False, and not traced; got {positive!r}.")
    if (positive or kept.size) and (method is not None or sparsity.penalty is not None):
        raise ValueError(
            f"{'positive' if positive else 'always_select'} needs the default search with k. "
            "Drop method, l0 and l1."
        )
    if positive and n_components is not None:
        raise ValueError(
            "positive does not go with n_components, whose value depends only on the span of "
            "the directions. Drop one of the two."
        )


def _laid_out(
    size: int, sparsity: Sparsity, method: Any, n_components: Any, labels: Any, positive: bool
) -> tuple[Layout, Sparsity, int | None]:
    """The layout, the sparsity with k padded for a search, and the most variables or groups."""
    directions = None if n_components is None else as_count(n_components, "n_components")
    layout, k = Layout(None, directions, None, positive), sparsity.k
    if (directions or labels is not None) and (method is not None or sparsity.penalty is not None):
        raise ValueError(
            "n_components and groups need the default search with k. Drop method, l0 and l1."
        )
    sizes = np.ones(size, int) if labels is None else np.sort(np.bincount(labels))[::-1]
    if (directions or 0) > sizes[:k].sum():
        raise ValueError(
            f"n_components={directions} needs as many variables, but a support has at most "
            f"{sizes[:k].sum()}. Raise k, or lower n_components."
        )
    if k is None or k >= len(sizes):
        if directions or positive:
            name = "positive" if positive else "n_components"
            refuse_if_too_large(64 * size**2, f"{name} without k", "Give k.")
        k = size if positive else None  # the signs leave a support to search for
        return layout, sparsity._replace(k=k), k
    if labels is not None:
        held, slots = Grouping.with_room_for(labels, k)
        return layout._replace(groups=held), Sparsity(k=slots), k
    is_padded = method is None and k <= CONSTANTS.most_slots
    return layout, Sparsity(k=slots_for(size, k) if is_padded else k), k


def _in_one_or_two_programs(
    A: Operator,
    B: Operator,
    sparsity: Sparsity,
    plan: Plan,
    method: Method | None,
    options: Options,
    traced: bool,
) -> Result:
    """Few pencils need shifts. So where a result can be read, the first program has none."""
    compiled, layout = quickly_compiled(_sparse_eig, "traced"), plan.layout
    # A Gram matrix has no large negative eigenvalue.
    may_shift = method is None and not (
        isinstance(A, Gram) or isinstance(sparsity.penalty, L1) or layout.positive or layout.rows
    )
    if not may_shift or (is_outermost() and not traced):
        result, needs_shifts = compiled(A, B, sparsity, plan, method, options, traced=traced)
        if not (may_shift and np.asarray(needs_shifts)):
            return result
    plan = plan._replace(layout=layout._replace(shifts=True))
    return compiled(A, B, sparsity, plan, method, options, traced=traced)[0]


@functools.partial(jax.jit, static_argnames="traced")
@automatic_sharding
@full_precision
def _sparse_eig(
    A: Operator,
    B: Operator,
    sparsity: Sparsity,
    plan: Plan,
    method: Method | None,
    options: Options,
    traced: bool,
) -> tuple[Result, jax.Array]:
    """The result, and whether large negative eigenvalues may have hidden a better one."""
    dtype = working_dtype((A, B, plan.x0))
    sparsity, x0, method, effort = cast((sparsity, plan.x0, method, plan.effort), dtype)
    pencil = build_pencil(A, B, dtype)
    invalid = options.is_invalid()
    if effort is not None:
        invalid |= ~((effort >= 0) & jnp.isfinite(effort))
    if sparsity.penalty is not None:
        invalid |= sparsity.penalty._is_invalid()
    status = first_of(
        unless_running(pencil.status),
        (
            x0 is not None and reduce_together(maxima=(~jnp.isfinite(x0),))[0],
            Status.NONFINITE_INPUT,
        ),
        (invalid, Status.INVALID_PARAMETER),
    )
    pencil = pencil._replace(status=status, is_complex=pencil.is_complex or is_complex(x0))
    x0 = jax.tree.map(lambda given: given.astype(pencil.vector_dtype), x0)

    rows = plan.layout.rows
    each = jax.vmap if rows else lambda function: function

    def find() -> Result:
        if method is not None:
            start = from_balanced(pencil, single_start(pencil.balanced())) if x0 is None else x0
            result = with_method(method, pencil, sparsity, start, options)
        else:
            start = jnp.sum(jnp.abs(x0), axis=1).astype(x0.dtype) if rows else x0
            start = jnp.maximum(start, 0.0) if plan.layout.positive else start
            start = start if pencil.scale is None else start / pencil.scale
            start = divide(start, reduce_together(maxima=(jnp.abs(start),))[0])
            result = best_pipeline(
                pencil, sparsity, plan._replace(x0=start, effort=effort), options
            )
        outcome = first_of(unless_running(status), default=result.status)
        value = where(is_error(outcome), jnp.nan, result.value)
        return result._replace(x=each(_signed_unit)(result.x), value=value, status=outcome)

    with mixing_with_reals(pencil.is_complex):
        result = without_derivatives(find) if traced else find()
        x, value = result.x, result.value

        def attached(inputs: Any) -> tuple[jax.Array, jax.Array]:
            built = inputs[0]
            if rows:
                x, value = differentiable_directions(
                    built, sparsity.k or result.x.shape[1], result.x, result.value
                )
            else:
                x, value = differentiable(built, inputs[1], result.x, result.value)
            if pencil.is_complex:  # the rule for the phase has a derivative too
                x = with_derivative_of(x, each(lambda row: row * conj(_leading_phase(row)))(x))
            return x, value

        if traced:
            exists = is_near_stationary(result) & jnp.isfinite(value)
            x, value = differentiable_if(exists, attached, (pencil, sparsity))
    harmless = where(result.status == Status.STALLED, 0.0, CONSTANTS.spread_for_shifts * abs(value))
    needs_shifts = jnp.any(pencil.balanced().a_diagonal < -harmless)
    return result._replace(x=x.T if rows else x, value=value), needs_shifts


def _signed_unit(x: jax.Array) -> jax.Array:
    """Unit length, with the leading entry real and positive."""
    x = divide(x, reduce_together(maxima=(jnp.abs(x),))[0])
    (squares,) = reduce_together((squared(x),))
    turned = where(_is_leading(x), jnp.abs(x).astype(x.dtype), x * conj(_leading_phase(x)))
    return where(x != 0, turned * jax.lax.rsqrt(squares), 0.0)


def _is_leading(x: jax.Array) -> jax.Array:
    """Marks the largest entry: the first, if some tie to within rounding."""
    sizes = jax.lax.stop_gradient(jnp.abs(x))
    is_peak = sizes >= (1 - jnp.finfo(x.dtype).eps ** 0.4) * reduce_together(maxima=(sizes,))[0]
    earliness = where(is_peak, jnp.arange(x.size, 0, -1, dtype=sizes.dtype), 0)
    return earliness == reduce_together(maxima=(earliness,))[0]


def _leading_phase(x: jax.Array) -> jax.Array:
    leading = where(_is_leading(x), x, 0.0) @ jnp.ones_like(x)
    return leading / jnp.abs(leading)


@jax.jit
@automatic_sharding
@full_precision
def _is_unbounded(A: Operator, B: Operator) -> jax.Array:
    """Whether a vector turns up with x'Bx = 0 and x'Ax > 0."""
    dtype = working_dtype((A, B))
    pencil = build_pencil(A, B, dtype).balanced()
    A, B = pencil.on_reals()
    z, is_null = null_vector(B, dtype)
    sizes = jnp.resize(jnp.abs(pencil.a_diagonal), z.shape)
    return is_null & (z @ A._times(z) > jnp.finfo(dtype).eps ** 0.5 * jnp.sum(z**2 * sizes))
