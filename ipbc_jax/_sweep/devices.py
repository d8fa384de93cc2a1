"""Compile a program for one batch shape, and run batches of it on every device."""

import functools
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ipbc_jax._jax import closures, memory, threads
from ipbc_jax._jax.arrays import to_host, unwrap_key
from ipbc_jax._jax.fingerprint import digest_of
from ipbc_jax._jax.versions import is_x64
from ipbc_jax._sweep.batch_size import Batching
from ipbc_jax._sweep.program import Program

_AXIS = "sweep_trials"
# Under vmap these generators draw the whole batch from its first key.
_UNBATCHABLE_KEYS = {"key<rbg>", "key<urbg>"}
_MOST_EXECUTABLES = 16
_executables: OrderedDict[Any, Any] = OrderedDict()


class Runner:
    """Runs any trials of `rows`, up to `batch_size` at a time, through one compiled program."""

    def __init__(self, program: Program, rows: Sequence[np.ndarray], batching: Batching) -> None:
        self._program, self._rows, self._batching = program, rows, batching
        self._devices = tuple(jax.devices())
        self.batch_size = batching.size * len(self._devices)
        self._mesh = Mesh(np.array(self._devices), (_AXIS,))
        self._split = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        self._copied = NamedSharding(self._mesh, PartitionSpec())

    def __call__(self, trials: np.ndarray) -> list[np.ndarray]:
        """The flat outputs of these trials, in host memory."""
        return self._prepared(trials)()

    def in_batches(self, trials: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Each batch of these trials with its flat outputs, as it finishes."""
        batches = [
            trials[at : at + self.batch_size] for at in range(0, len(trials), self.batch_size)
        ]
        count = min(self._batching.threads, len(batches))
        if count > 1 and threads.may_overlap(self._executable):
            return threads.as_finished(self._prepared, batches, count)
        return ((batch, self(batch)) for batch in batches)

    def bytes(self) -> int | None:
        """The memory that a batch needs on each device; None if too much even to compile."""
        return memory.bytes_when_compiled(lambda: self._executable)

    def _prepared(self, trials: np.ndarray) -> Callable[[], list[np.ndarray]]:
        # Repeating a real trial fills the batch with input that fn is known to accept.
        padded = trials[np.minimum(np.arange(self.batch_size), len(trials) - 1)]
        batch = [_place(array[padded], self._split) for array in self._rows]
        compute = functools.partial(self._executable, self._shared, batch)
        return lambda: [np.asarray(output)[: len(trials)] for output in compute()]

    @functools.cached_property
    def _shared(self) -> list[jax.Array]:
        distinct = {id(array): array for array in self._program.shared}
        placed = {at: _place(unwrap_key(array), self._copied) for at, array in distinct.items()}
        return [placed[id(array)] for array in self._program.shared]

    @functools.cached_property
    def _executable(self) -> Any:
        program = self._program
        key = (
            program.digest,
            digest_of("", closures.embedded(program.fingerprint.constants, program.shared)),
            tuple(program.fingerprint.objects),
            tuple((array.shape, array.dtype, array.weak_type) for array in self._shared),
            self._batching[:2],
            self._devices,
            is_x64(),
        )
        _executables[key] = executable = _executables.pop(key, None) or self._compile()
        if len(_executables) > _MOST_EXECUTABLES:
            _executables.popitem(last=False)
        return executable

    def _compile(self) -> Any:
        program, (size, width, _) = self._program, self._batching

        def run_batch(shared: list[Any], batch: list[Any]) -> list[Any]:
            run_trial = functools.partial(program.evaluate, shared)
            # Without vmap a branch not taken costs nothing.
            if width == 1 or program.fingerprint.dtypes & _UNBATCHABLE_KEYS:
                return jax.lax.map(run_trial, batch)
            if width < size:
                return jax.lax.map(run_trial, batch, batch_size=width)
            return jax.vmap(run_trial)(batch)

        run: Any = run_batch
        if len(self._devices) > 1:
            # Each device runs its own loops. Checking variance would reject ordinary ones,
            # whose counters start equal on all devices and then differ.
            specs = (self._copied.spec, self._split.spec)
            run = jax.shard_map(
                run_batch, mesh=self._mesh, in_specs=specs, out_specs=specs[1], check_vma=False
            )
        batch = [
            jax.ShapeDtypeStruct((self.batch_size, *leaf.shape), leaf.dtype, sharding=self._split)
            for leaf in program.inputs
        ]
        result = self._copied if jax.process_count() > 1 else self._split
        return jax.jit(run, out_shardings=result).lower(self._shared, batch).compile()


def _place(array: Any, sharding: Any) -> jax.Array:
    if sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    whole = to_host(array)
    return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])
