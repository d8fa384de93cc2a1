"""Compile a program for one batch shape, and run batches of it on every device."""

import functools
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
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
_executables: OrderedDict[Any, tuple[Any, float]] = OrderedDict()


class Runner:
    """Runs any trials of `rows`, up to `batch_size` at a time, through one compiled program."""

    def __init__(self, program: Program, rows: Sequence[np.ndarray], batching: Batching) -> None:
        self._program, self._rows, self.batching = program, rows, batching
        self._devices = tuple(jax.devices())
        self.batch_size = batching.size * len(self._devices)
        self.group_size = batching.width * len(self._devices)  # trials that run side by side
        self._mesh = Mesh(np.array(self._devices), (_AXIS,))
        self._split = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        self._copied = NamedSharding(self._mesh, PartitionSpec())

    def __call__(self, trials: np.ndarray) -> list[np.ndarray]:
        """The flat outputs of these trials, in host memory."""
        return self._prepared(trials)()

    def in_batches(self, trials: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Each batch of these trials with its flat outputs, as it finishes."""
        starts = range(0, len(trials), self.batch_size)
        batches = [trials[at : at + self.batch_size] for at in starts]
        return self.each(batches) if len(batches) > 1 else ((one, self(one)) for one in batches)

    def each(self, batches: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """`in_batches` for given batches, which are drawn only as they are needed."""
        if self.batching.threads > 1 and threads.may_overlap(self._executable):
            return threads.as_finished(self._prepared, batches, self.batching.threads)
        return ((batch, self(batch)) for batch in batches)

    @property
    def compile_seconds(self) -> float:
        """How long the program took to compile, which it does now if it has not yet."""
        return self._compiled[1]

    def bytes(self) -> int | None:
        """The memory that a batch needs on each device; None if too much even to compile."""
        return memory.bytes_when_compiled(lambda: self._executable)

    def _prepared(self, trials: np.ndarray) -> Callable[[], list[np.ndarray]]:
        # Each device takes the same number of groups, at the front of its share.
        groups = -(-len(trials) // self.group_size)
        device, offset = np.divmod(np.arange(len(trials)), groups * self.batching.width)
        places = device * self.batching.size + offset
        # Repeating a real trial fills the batch with input that fn is known to accept.
        padded = np.full(self.batch_size, trials[-1])
        padded[places] = trials
        batch = [_place(array[padded], self._split) for array in self._rows]
        count = _place(np.array(groups, np.int32), self._copied)
        compute = functools.partial(self._executable, self._shared, batch, count)
        return lambda: [np.asarray(output)[places] for output in compute()]

    @functools.cached_property
    def _shared(self) -> list[jax.Array]:
        distinct = {id(array): array for array in self._program.shared}
        placed = {at: _place(unwrap_key(array), self._copied) for at, array in distinct.items()}
        return [placed[id(array)] for array in self._program.shared]

    @property
    def _executable(self) -> Any:
        return self._compiled[0]

    @functools.cached_property
    def _compiled(self) -> tuple[Any, float]:
        program = self._program
        key = (
            program.digest,
            digest_of("", closures.embedded(program.fingerprint.constants, program.shared)),
            tuple(program.fingerprint.objects),
            tuple((array.shape, array.dtype, array.weak_type) for array in self._shared),
            self.batching[:2],
            self._devices,
            is_x64(),
        )
        start = time.monotonic()
        compiled = _executables.pop(key, None) or (self._compile(), time.monotonic() - start)
        _executables[key] = compiled
        if len(_executables) > _MOST_EXECUTABLES:
            _executables.popitem(last=False)
        return compiled

    def _compile(self) -> Any:
        program, (size, width) = self._program, self.batching[:2]

        def run_batch(shared: list[Any], batch: list[Any], groups: jax.Array) -> list[Any]:
            run_trial = functools.partial(program.evaluate, shared)

            def run_group(group: list[Any]) -> list[Any]:
                # Without vmap a branch not taken costs nothing.
                if width == 1 or program.fingerprint.dtypes & _UNBATCHABLE_KEYS:
                    return jax.lax.map(run_trial, group)
                return jax.vmap(run_trial)(group)

            def fill(index: jax.Array, outputs: list[Any]) -> list[Any]:
                start = index * width
                found = run_group([jax.lax.dynamic_slice_in_dim(a, start, width) for a in batch])
                pairs = zip(outputs, found, strict=True)
                return [jax.lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in pairs]

            if width == size:
                return run_group(batch)
            blank = [jnp.zeros((size, *leaf.shape), leaf.dtype) for leaf in program.outputs]
            return jax.lax.fori_loop(np.int32(0), groups, fill, blank)

        run: Any = run_batch
        if len(self._devices) > 1:
            # Each device runs its own loops. Checking variance would reject ordinary ones,
            # whose counters start equal on all devices and then differ.
            specs = (self._copied.spec, self._split.spec, self._copied.spec)
            run = jax.shard_map(
                run_batch, mesh=self._mesh, in_specs=specs, out_specs=specs[1], check_vma=False
            )
        batch = [
            jax.ShapeDtypeStruct((self.batch_size, *leaf.shape), leaf.dtype, sharding=self._split)
            for leaf in program.inputs
        ]
        result = self._copied if jax.process_count() > 1 else self._split
        groups = jax.ShapeDtypeStruct((), np.int32, sharding=self._copied)
        return jax.jit(run, out_shardings=result).lower(self._shared, batch, groups).compile()


def _place(array: Any, sharding: Any) -> jax.Array:
    if sharding.is_fully_addressable:
        return jax.device_put(array, sharding)
    whole = to_host(array)
    return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])
