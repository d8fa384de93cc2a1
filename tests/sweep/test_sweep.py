import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto  # noqa: F401  (it must meet the real IPython, not the stand-in)
from jax import lax

import ipbc_jax as ipbc
from ipbc_jax._jax import fast_paths, memory
from ipbc_jax._jax.versions import enable_x64
from ipbc_jax._sweep import sweep
from ipbc_jax._sweep.batch_size import for_an_accelerator
from tests.sweep.stand_ins import assert_trees_close, keys, simulate, simulated, square_root


@pytest.mark.parametrize(
    ("count", "batch_size"), [(1, None), (11, None), (11, 3), (11, 1), (3, 99)]
)
def test_matches_vmap(count, batch_size):
    outputs = sweep(simulate, keys(count), batch_size)
    assert_trees_close(outputs, simulated(count))
    assert isinstance(outputs["fit"].value, np.ndarray)


def test_follows_the_precision(dtype):
    result = sweep(square_root, np.array([4.0, 9.0, -1.5]))
    assert result.value.dtype == dtype
    assert result.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(result.value[:2], [2, 3], rtol=1e-6)


def test_raw_keys_lists_and_constant_outputs():
    def fn(trial):
        key, row, count = trial
        return jax.random.normal(key) * row, count, 3, jnp.ones(2)

    raw, rows = jax.random.split(jax.random.PRNGKey(0), 2), [[1.0, 2.0], [3.0, 4.0]]
    expected = jax.vmap(fn)((raw, np.array(rows), np.arange(2)))
    assert_trees_close(sweep(fn, (raw, rows, range(2))), expected)


def test_a_tuple_of_lists_is_several_arrays():
    assert sweep(lambda pair: pair[0] - pair[1], ([1, 2], [10, 20])).tolist() == [-9, -18]


def test_weakly_typed_inputs_stay_weak():
    assert sweep(lambda a: a * jnp.float32(2), jnp.full(3, 1.5)).dtype == np.float32


def test_no_trials_give_empty_arrays():
    assert sweep(square_root, []).x.shape == (0, 2)


def test_rbg_keys_do_not_depend_on_the_batch():
    rbg = jax.random.split(jax.random.key(0, impl="rbg"), 4)
    assert_trees_close(sweep(jax.random.normal, rbg, 4), sweep(jax.random.normal, rbg, 1))


def test_compiles_once_for_all_batches_and_calls(compiled):
    def fn(a):
        return jax.nn.relu(jnp.linalg.solve(jnp.eye(2), square_root(a).x)) * 1.25

    sweep(fn, np.arange(1.0, 8.0), 3)
    assert sweep(fn, np.full(7, 16.0), 3)[:, 0] == pytest.approx(5)
    assert len(compiled) == 1


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_closed_over_arrays_are_arguments(wrap, compiled):
    def closing_over(data, key):
        return wrap(lambda i: data[i] + 0 * jax.random.normal(key))

    for scale in (1.0, 2.0):
        fn = closing_over(scale * jnp.arange(1000.0), jax.random.key(int(scale)))
        assert sweep(fn, [1, 2]).tolist() == [scale, 2 * scale]
    assert len(compiled) == 1
    assert compiled[0].memory_analysis().argument_size_in_bytes >= 8000


def test_a_solve_that_closes_over_new_data_compiles_once(compiled):
    def closing_over(peaks):
        def ratios(x, shift):
            return 1.0, 1 + jnp.sum((x - peaks - shift) ** 2)

        box = ipbc.sets.Box(0.0, 9.0)
        return lambda a: ipbc.solve(ipbc.problems.sum_of_ratios(ratios, box, args=a), jnp.ones(2))

    shifts = np.array([0.0, 1.0])
    for peaks in (jnp.array([1.0, 2.0]), jnp.array([4.0, 3.0])):
        found = sweep(closing_over(peaks), shifts).x
        np.testing.assert_allclose(found, np.add.outer(shifts, peaks), atol=1e-3)
    assert len(compiled) == 1


def test_changed_closures_are_never_stale(dtype):
    data, scale = np.ones(3), 1.0

    def fn(a):
        return scale * jnp.sum(a * data)

    assert sweep(fn, [1.0]) == 3
    data[0] = 2
    assert sweep(fn, [1.0]) == 4
    scale = 1 + 2**-20
    assert sweep(fn, [1.0]) == 4 * scale


def test_constants_of_a_jitted_loop_body_are_never_stale():
    for data in (np.ones(3), np.zeros(3)):
        step = jax.jit(lambda _, a, data=data: jnp.sum(a * data))
        assert sweep(lambda a, step=step: lax.fori_loop(0, 1, step, a), [1.0]) == data.sum()


def test_callbacks_are_never_stale():
    for offset in (1.0, 2.0):

        def fn(a, offset=offset):
            return jax.pure_callback(lambda v: v + offset, a, a, vmap_method="expand_dims")

        assert sweep(fn, [1.0]) == 1 + offset


def test_tiny_trials_run_in_bounded_batches_and_large_ones_alone(batches):
    sweep(square_root, np.ones(1000))
    assert list(map(len, batches)) == [250] * 4
    batches.clear()
    sweep(jax.jit(lambda a: jnp.sum(a * jnp.arange(1e6))), np.ones(3))
    assert batches == [[0], [1], [2]]


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [2**24, 2**27])
def test_an_accelerator_batch_follows_the_compiled_memory(capacity, monkeypatch, batches):
    def trial(a):  # one array of 2**17 bytes is stored, and forty that fuse are not
        terms = [jnp.sin(a * jnp.arange(2.0**14) + shift) for shift in range(40)]
        return jax.lax.fori_loop(0, a.astype(int), lambda _, x: x * x, sum(terms))[1]

    monkeypatch.setattr(fast_paths, "is_cpu", lambda: False)
    monkeypatch.setattr(memory, "capacity", lambda: capacity)
    found = sweep(trial, np.zeros(1000))
    np.testing.assert_allclose(found, np.sin(np.arange(40)).sum())
    assert capacity / 10 < len(batches[0]) * 2**17 <= capacity / 2


def test_a_batch_too_large_to_compile_is_cut_down():
    def compile_program():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    def needed(batching):
        return memory.bytes_when_compiled(compile_program) if batching.size > 100 else batching.size

    assert for_an_accelerator(4096, 1000, needed, 4096).size == 64


def test_ignores_the_callers_mesh():
    with jax.set_mesh(jax.make_mesh((1,), ("rows",))):
        assert sweep(lambda a: 2 * a, [1, 2]).tolist() == [2, 4]


@pytest.mark.parametrize("place", ["log", "terminal", "notebook"])
@pytest.mark.parametrize("progress", [None, True, False])
def test_progress_bar(place, progress, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: place == "terminal")
    shell = SimpleNamespace(kernel=object()) if place == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    sweep(jnp.negative, [1, 2, 3], 2, progress=progress)
    shown = capsys.readouterr().err
    assert "3/3" in shown if (place != "log" if progress is None else progress) else not shown


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.jit(lambda a: sweep(jnp.sin, a))(np.ones(2)),
        lambda: jax.jit(lambda: sweep(jnp.sin, np.ones(2)))(),
        lambda: jax.grad(lambda b: sweep(lambda a: a * b, np.ones(2)).sum())(1.0),
    ],
)
def test_transformations_point_to_vmap(call):
    with pytest.raises(TypeError, match=r"Use jax\.vmap"):
        call()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fn": 3}, TypeError, "fn must be a function"),
        ({"inputs": {}}, ValueError, "holds no arrays"),
        ({"inputs": {"a": [1], "b": 2}}, ValueError, r"inputs\['b'\] has no leading axis"),
        ({"inputs": {"a": [1], "b": [1, 2]}}, ValueError, r"inputs\['b'\] has 2 rows"),
        ({"inputs": [[1], [1, 2]]}, ValueError, "rectangular"),
        ({"inputs": np.array(["a"])}, TypeError, "must hold numbers"),
        ({"inputs": np.ma.masked_equal([1, 2], 1)}, ValueError, "masked"),
        ({"inputs": [2**40]}, ValueError, "too large for int32"),
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"batch_size": 1.5}, TypeError, "batch_size must be an integer"),
        ({"checkpoint": True}, TypeError, "checkpoint must be the path"),
        ({"progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_bad_input(arguments, error, message):
    with enable_x64(False), pytest.raises(error, match=message):
        sweep(**{"fn": jnp.sin, "inputs": [1.0], **arguments})
