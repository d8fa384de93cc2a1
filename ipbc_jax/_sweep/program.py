"""One trial as a traced program, with the arrays it closes over turned into arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ipbc_jax._jax import closures
from ipbc_jax._jax.arrays import key_impl, to_host, unwrap_key, wrap_key
from ipbc_jax._jax.calls import call
from ipbc_jax._jax.fingerprint import Fingerprint, digest_of, fingerprint, read
from ipbc_jax._jax.versions import open_jaxpr
from ipbc_jax._sweep.trials import Leaf, in_jax_precision


@dataclass(frozen=True)
class Program:
    """A function of one trial, over flat lists of arrays with keys unwrapped.

    Attributes:
        closed: The traced function, as a closed jaxpr.
        fingerprint: What it computes.
        shared: The closed-over arrays that `evaluate` takes as arguments.
        inputs: The layout of one trial's input.
        outputs: The layout of one trial's output.
        structure: The pytree structure of the output.
    """

    closed: Any
    fingerprint: Fingerprint
    shared: list[Any]
    inputs: list[Leaf]
    outputs: list[Leaf]
    structure: Any

    @property
    def digest(self) -> str:
        """A hash of the operations and the numbers in them."""
        return _with_settings(self.fingerprint)

    def without_numbers(self) -> tuple[str, list[np.ndarray]]:
        """A `digest` that leaves out the floats in the outermost function, and those floats."""
        program, scalars = closures.with_scalars_as_inputs(open_jaxpr(self.closed))
        return _with_settings(read(program)), [np.asarray(s.val, s.aval.dtype) for s in scalars]

    def evaluate(self, shared: Sequence[Any], trial: Sequence[Any]) -> list[Any]:
        """Run one trial, reading `shared` in place of the closed-over arrays."""
        constants = map(wrap_key, shared, map(key_impl, self.shared))
        return closures.evaluate(open_jaxpr(self.closed), constants, trial)

    def assemble(self, rows: Sequence[np.ndarray]) -> Any:
        """The output pytree around these arrays."""
        impls = [leaf.key_impl for leaf in self.outputs]
        return self.structure.unflatten(map(wrap_key, rows, impls))


def _with_settings(found: Fingerprint) -> str:
    """Its digest, with the setting that changes what a key generates."""
    return digest_of((found.digest, jax.threefry_partitionable.value))


def trace(fn: Callable[[Any], Any], inputs: Any) -> tuple[Program, list[np.ndarray]]:
    """Trace `fn` on one trial. Also returns the flat inputs, in host memory."""
    leaves, input_structure = jax.tree.flatten_with_path(inputs)
    rows = [
        in_jax_precision(to_host(value), "inputs" + jax.tree_util.keystr(path))
        for path, value in leaves
    ]
    input_layout = [
        Leaf(jax.tree_util.keystr(path), array.dtype.name, array.shape[1:], key_impl(value))
        for (path, value), array in zip(leaves, rows, strict=True)
    ]
    returned: dict[str, Any] = {}

    # A new function at every call, so JAX cannot reuse a trace made before a closure changed.
    def flat_fn(*trial: Any) -> list[Any]:
        arguments = map(wrap_key, trial, [leaf.key_impl for leaf in input_layout])
        output = call(
            fn, "function of a sweep", trial=jax.tree.unflatten(input_structure, arguments)
        )
        outputs, returned["structure"] = jax.tree.flatten_with_path(output)
        returned["leaves"] = [(jax.tree_util.keystr(at), key_impl(leaf)) for at, leaf in outputs]
        return [unwrap_key(leaf) for _, leaf in outputs]

    types = [
        jax.ShapeDtypeStruct(leaf.shape, array.dtype, weak_type=getattr(value, "weak_type", False))
        for leaf, array, (_, value) in zip(input_layout, rows, leaves, strict=True)
    ]
    jaxpr: Any = jax.make_jaxpr(flat_fn)(*types)
    output_layout = [
        Leaf(path, aval.dtype.name, aval.shape, impl)
        for (path, impl), aval in zip(returned["leaves"], jaxpr.out_avals, strict=True)
    ]
    program = Program(
        jaxpr,
        fingerprint(jaxpr),
        closures.closed_over(jaxpr),
        input_layout,
        output_layout,
        returned["structure"],
    )
    return program, rows
