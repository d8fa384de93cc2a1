"""Run a small loop as one CPU kernel.

XLA gives each fused operation a kernel of its own, and on a few dozen numbers starting them
costs more than running them. From JAX 0.12 it merges such a loop by itself. Earlier releases
do so when a call is marked, and fail to compile one that needs a library or a collective. So
a program is first read, to see that it holds nothing but simple operations.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from ipbc_jax._jax import fast_paths
from ipbc_jax._jax.programs import equations, trace
from ipbc_jax._jax.versions import jaxprs_in_params, open_jaxpr

Output = TypeVar("Output")
Flat = Callable[..., list[Any]]

_SIMPLE = frozenset(
    """
    abs add add_any and clamp convert_element_type div eq ge gt integer_pow is_finite le lt max
    min mul ne neg not or rem select_n sign square sub xor shift_right_logical floor ceil round
    cos exp expm1 log log1p logistic pow rsqrt sin sqrt tanh
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather iota pad reshape
    rev slice split squeeze stack transpose unstack
    argmax argmin complex conj imag real
    cond custom_jvp_call jit optimization_barrier platform_index scan stop_gradient while
    """.split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    """
    cumsum dot_general
    reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    """.split()  # noqa: SIM905
)
_LARGEST_REDUCED = 1024  # beyond this, a kernel seldom repays its longer compilation
_LARGEST_WITHOUT_LIBRARY = 4095  # XLA hands a larger reduction to a library
_LARGEST_ARRAY = 16_384  # beyond this, separate kernels lose nothing and can use several cores
_MOST_OPERATIONS = 5000  # a longer kernel is slow to compile
_HEEDS_MARKS = jax.__version_info__ < (0, 12)  # later releases merge only the smallest loops
_DTYPES = ("bool", "int32", "int64", "uint32", "float32", "float64", "complex64", "complex128")


def may_be_one_kernel(data: Any) -> bool:
    """Whether it is worth tracing a program that sums over these arrays, to find out."""
    are_small = all(jnp.size(leaf) <= _LARGEST_WITHOUT_LIBRARY for leaf in jax.tree.leaves(data))
    return _is_enabled() and _has_a_lone_cpu() and _HEEDS_MARKS and are_small


def _is_enabled() -> bool:
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return not has_mesh and fast_paths.is_cpu() and fast_paths.ENABLED["one kernel"]


def as_one_kernel(
    compute: Callable[[], Output],
    is_needed: jax.Array | None = None,
    otherwise: Callable[[], Output] | None = None,
) -> Output:
    """`compute()`, which must not be differentiated; or `otherwise()` if it cannot be one kernel.

    Under `vmap` a CPU then takes the trials in turn, so that none waits for the slowest. With
    `is_needed` it does so even if the program cannot be one kernel, and may give zeros for the
    trials that do not need it. Giving `otherwise` also allows larger reductions in the kernel.
    """
    if not _is_enabled():
        return (otherwise or compute)()
    program, captured, structure = trace(compute)

    def flat(*values: Any) -> list[Any]:
        return jax.core.eval_jaxpr(program, values)

    largest_operand = _LARGEST_WITHOUT_LIBRARY if otherwise else _LARGEST_REDUCED
    suits = _is_simple(program, largest_operand) and len([*equations(program)]) <= _MOST_OPERATIONS
    if otherwise and not suits:
        return otherwise()
    # The choice is traced even where both routes are plain, so that `plain_route` gives one
    # program for any number of devices.
    largest = max((each.aval.size for each in program.outvars), default=0) if suits else None
    if is_needed is not None:
        chosen = _on_cpu(_after_a_flag(flat), _after_a_flag(flat), largest, has_flag=True)
        return structure.unflatten(chosen(is_needed, *captured))
    return structure.unflatten((_on_cpu(flat, flat, largest) if suits else flat)(*captured))


def _after_a_flag(function: Flat) -> Flat:
    return lambda _, *values: function(*values)


def plain_route(step: Any) -> Any:
    """If this step of a program chooses between a kernel and the plain route, the latter."""
    if getattr(step.params.get("rule"), "__module__", "") != __name__:
        return None
    return open_jaxpr(step.params["call"]).eqns[-1].params["branches"][-1]


def _has_a_lone_cpu() -> bool:
    # With several devices, the compiler may put collectives into any program.
    return jax.device_count() == 1


def _kernel(function: Flat) -> Flat:
    if not _HEEDS_MARKS:
        return function

    def marked(*values: Any) -> list[Any]:
        @jax.jit
        def call(filled: dict[int, Any]) -> Any:
            inputs = [filled[i] if i in filled else jnp.zeros_like(v) for i, v in enumerate(values)]
            # XLA aborts on a kernel with an input that optimisation has left unread.
            entries = [
                jnp.real(jnp.ravel(value)[0]).astype(jnp.float32) for value in filled.values()
            ]
            # The marks go to whatever makes each output; the barrier ensures that it is this call.
            return lax.optimization_barrier((function(*inputs), sum(entries, jnp.float32(0))))

        # Constants would be copied into the call, and their inputs left unread.
        outputs = call(
            lax.optimization_barrier({i: v for i, v in enumerate(values) if jnp.size(v)})
        )
        outputs = set_xla_metadata(outputs, xla_cpu_small_call=True, inlineable=False)
        return lax.optimization_barrier(outputs)[0]

    return marked


def _on_cpu(special: Flat, general: Flat, largest: int | None, has_flag: bool = False) -> Flat:
    """`largest` is the size of the largest output, or None if `special` cannot be one kernel."""
    compiled = special if largest is None else _kernel(special)

    @custom_vmap
    def either(*values: Any) -> list[Any]:
        on_cpu = compiled if _has_a_lone_cpu() else general
        return lax.platform_dependent(*values, cpu=on_cpu, default=general)

    @either.def_vmap
    def for_a_batch(size: int, batched: Sequence[bool], *values: Any) -> tuple[Any, list[bool]]:
        # The loop over a small batch joins the kernel, or moving each row would cost a kernel.
        sizes = [None if largest is None or has_flag else size * largest, *map(jnp.size, values)]
        is_small = all(isinstance(each, int) and each <= _LARGEST_ARRAY for each in sizes)
        most = sizes[0] if is_small else None

        def in_turn(*values: Any) -> list[Any]:
            def trial(index: jax.Array) -> list[Any]:
                pairs = zip(values, batched, strict=True)
                rows = (_row(value, index) if own else value for value, own in pairs)
                return (compiled if most is None else special)(*rows)

            if has_flag and batched[0]:
                return _map_where(values[0].reshape(size, -1).any(axis=1), trial)
            return lax.map(trial, jnp.arange(size, dtype=jnp.int32))

        axes = tuple(0 if own else None for own in batched)
        at_once = jax.vmap(general, axes, axis_size=size)
        outputs = (at_once if size == 0 else _on_cpu(in_turn, at_once, most, has_flag))(*values)
        return outputs, [True] * len(outputs)

    return either


def _map_where(flags: jax.Array, trial: Callable[[jax.Array], list[Any]]) -> list[Any]:
    """`lax.map` over the indices whose flag is set. The other rows are zero."""
    size, count = flags.size, jnp.sum(flags, dtype=jnp.int32)
    indices = lax.sort(jnp.where(flags, jnp.arange(size, dtype=jnp.int32), size))
    trial = jax.jit(trial)  # so that it is traced once

    def fill(place: jax.Array, outputs: list[Any]) -> list[Any]:
        index = _row(indices, place)
        pairs = zip(outputs, trial(index), strict=True)
        return [lax.dynamic_update_index_in_dim(rows, row, index, 0) for rows, row in pairs]

    blank = [jnp.zeros((size, *each.shape), each.dtype) for each in jax.eval_shape(trial, count)]
    return lax.fori_loop(jnp.int32(0), count, fill, blank)


def _row(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _is_simple(program: Any, largest_operand: int) -> bool:
    inputs = (atom.aval for atom in (*program.constvars, *program.invars))
    are_small = all(_is_small(each, _LARGEST_ARRAY) for each in inputs)
    return (
        are_small
        and not program.effects
        and all(_is_simple_step(step, largest_operand) for step in program.eqns)
    )


def _is_simple_step(step: Any, largest_operand: int) -> bool:
    name, types = step.primitive.name, [atom.aval for atom in (*step.invars, *step.outvars)]
    if name == "device_put":  # JAX 0.7 leaves one, to no device, where NumPy data are converted
        name = "copy" if all(device is None for device in step.params["devices"]) else name
    largest = largest_operand if name in _REDUCTIONS else _LARGEST_ARRAY
    return (
        (name in _SIMPLE or name in _REDUCTIONS)
        and all(_is_small(each, largest) for each in types)
        and (name != "dot_general" or min(each.ndim for each in types[:2]) <= 1)
        and all(_is_simple(each, largest_operand) for each in jaxprs_in_params(step.params))
    )


def _is_small(array: Any, largest: int) -> bool:
    size = math.prod(array.shape)
    return str(array.dtype) in _DTYPES and isinstance(size, int) and size <= largest
