"""The counter behind `make bench`, on programs whose counts are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from benchmarks.round_trips import round_trips
from ipbc_jax._jax import fast_paths


def count_down(n):
    return lax.while_loop(lambda i: i > 0, lambda i: i - 1, n)


def branch_on_each(values):
    return lax.map(lambda n: lax.cond(n > 2, count_down, jnp.negative, n), values)


def by_platform(n):
    return lax.platform_dependent(n, cpu=jnp.negative, default=count_down)


@pytest.mark.parametrize(
    ("program", "argument", "while_tests", "conds"),
    [
        pytest.param(jax.jit(count_down), 5, 6, 0, id="a test a pass and one to leave"),
        pytest.param(jax.vmap(count_down), [2, 7, 0], 8, 0, id="a batch waits for its slowest"),
        pytest.param(lambda n: lax.fori_loop(0, 9, jnp.add, n), 5, 0, 0, id="fixed length"),
        pytest.param(branch_on_each, [1, 3, 4], 4 + 5, 3, id="only the branch taken"),
        pytest.param(by_platform, 5, 6, 0, id="the branch for a GPU"),
        pytest.param(
            lambda n: n if fast_paths.is_cpu() else count_down(n), 5, 6, 0, id="the backend"
        ),
        pytest.param(lambda n: (count_down(n), n)[1], 5, 0, 0, id="dead code"),
    ],
)
def test_round_trips(program, argument, while_tests, conds):
    counts = round_trips(program, np.asarray(argument))
    assert (counts["while_tests"], counts["conds"]) == (while_tests, conds)
    assert counts["round_trips"] == while_tests + conds


def test_factorisations_in_turn_count_singly_and_a_batch_counts_once():
    def program(stack):
        in_turn = lax.map(jnp.linalg.cholesky, stack)
        return in_turn, jnp.linalg.eigh(stack), jnp.linalg.solve(stack[0], stack[1])

    counts = round_trips(program, np.stack([np.eye(3)] * 4))
    found = [counts[name] for name in ("cholesky", "eigh", "lu", "factorisations", "round_trips")]
    assert found == [4, 1, 1, 6, 0]


def test_a_loop_that_cannot_be_counted_is_not_taken_for_none():
    mesh, whole = Mesh(jax.devices()[:1], ["trials"]), PartitionSpec()
    with pytest.raises(NotImplementedError, match="shard_map"):
        round_trips(jax.shard_map(count_down, mesh=mesh, in_specs=whole, out_specs=whole), 5)
