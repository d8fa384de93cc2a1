import collections
import json
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ipbc_jax._jax.versions import enable_x64
from ipbc_jax._sweep import identity, load_checkpoint, storage, sweep
from tests.sweep.stand_ins import assert_trees_close, square_root, stored_inputs, stored_trial

INPUTS = np.arange(1.0, 8.0)
DATA = np.linspace(1.0, 2.0, 8)


def make_fn(data=DATA, shift=0.0, max_steps=30):
    return lambda a: square_root(a * jnp.asarray(data)[a.astype(int)] + shift, max_steps)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def assert_refused(directory, reason, fn=None, inputs=INPUTS):
    before = contents(directory)
    with pytest.raises(ValueError, match=f"{re.escape(str(directory))}.*{reason}"):
        sweep(fn or make_fn(), inputs, 3, directory)
    assert contents(directory) == before


@pytest.fixture
def saved(tmp_path):
    """A checkpoint that lacks trials 3 to 5, and the whole result."""
    directory = tmp_path / "runs" / "first"
    expected = sweep(make_fn(), INPUTS, 3, directory)
    (directory / "trials-00000003-00000005.npz").unlink()
    return directory, expected


@pytest.fixture
def upgraded(saved, monkeypatch):
    environment = {**identity._environment(), "jax": "later"}
    monkeypatch.setattr(identity, "_environment", lambda: environment)
    return saved


def test_a_rerun_computes_only_what_is_missing(saved, batches):
    directory, expected = saved
    (directory / f"trials-{'0' * 32}.tmp").write_bytes(b"half a file")
    ours = "trials-00000000-00000002"
    for stray in (".DS_Store", ".nfs0001", f"._{ours}.npz", f"{ours} (1).npz", "Icon\r"):
        (directory / stray).touch()
    for _ in range(2):
        assert_trees_close(sweep(make_fn(), INPUTS, 2, str(directory)), expected)
    assert batches == [[3, 4], [5]]
    assert not list(directory.glob("*.tmp"))


def test_loading_needs_no_function(saved):
    directory, expected = saved
    trials, outputs = load_checkpoint(directory)
    assert trials.tolist() == [0, 1, 2, 6]
    assert_trees_close(outputs, jax.tree.map(lambda leaf: leaf[trials], expected))


def test_unusual_outputs_survive(tmp_path):
    pair = collections.namedtuple("Pair", "small by_number")

    def fn(a):
        return pair(a.astype(jnp.bfloat16), {2: a > 2, 3: jax.lax.complex(a, a), 4: jnp.zeros(0)})

    expected = sweep(fn, INPUTS, checkpoint=tmp_path)._asdict()
    resumed = sweep(fn, INPUTS, checkpoint=tmp_path)._asdict()
    for outputs in (resumed, load_checkpoint(tmp_path)[1]):
        jax.tree.map(lambda a, b: np.testing.assert_equal(a, b, strict=True), outputs, expected)


def flip_a_value(content):
    at = content.index(np.float64(np.sqrt(DATA[1])).tobytes()[2:])
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("damage", [lambda c: c[: len(c) // 2], lambda c: b"", flip_a_value])
def test_a_damaged_file_is_recomputed_with_a_warning(saved, damage, batches):
    directory, expected = saved
    file = directory / "trials-00000000-00000002.npz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(UserWarning, match="left out"):
        assert load_checkpoint(directory)[0].tolist() == [6]
    with pytest.warns(UserWarning, match=f"recomputed.*{file.name}"):
        assert_trees_close(sweep(make_fn(), INPUTS, 2, directory), expected)
    assert batches == [[0, 1], [2, 3], [4, 5]]
    assert len(load_checkpoint(directory)[0]) == 7


@pytest.mark.parametrize(
    ("reason", "change"),
    [
        ("other inputs", {"inputs": INPUTS[::-1]}),
        ("other inputs", {"inputs": INPUTS[:6]}),
        ("other data", {"fn": make_fn(data=DATA + 1e-10 * (np.arange(8) == 5))}),
        ("constants differ", {"fn": make_fn(shift=1e-300)}),
        ("constants differ", {"fn": make_fn(max_steps=31)}),
        ("outputs differ", {"fn": jnp.sqrt}),
    ],
)
def test_another_sweep_is_refused(saved, reason, change):
    assert_refused(saved[0], reason, **change)


def test_data_that_another_machine_rounded_resume(dtype, tmp_path, batches):
    """Summing the rows in another order stands for another instruction set."""
    rng = np.random.default_rng(0)

    def using(X):
        C, spread = jnp.corrcoef(X, rowvar=False), float(jnp.std(X))
        return lambda a: spread * jnp.sum(jnp.abs(C) * a)

    for size in (4, 12, 60, 300):
        X, directory = rng.normal(size=(200, size)).astype(dtype), tmp_path / str(size)
        expected = sweep(using(X), INPUTS, 4, directory)
        (directory / "trials-00000004-00000006.npz").unlink()
        batches.clear()
        resumed = sweep(using(rng.permutation(X)), INPUTS, 4, directory)
        assert batches == [[0, 1, 2, 3], [4, 5, 6]]
        np.testing.assert_allclose(resumed, expected, rtol=1e-5)
        np.testing.assert_array_equal(load_checkpoint(directory)[1], resumed)


@pytest.mark.parametrize(
    ("table", "factor"),
    [
        (np.logspace(-12, 0, 100), 1.1),
        (np.ones(100_000), 1.001),
        (np.arange(100) + 10**8, 1 + 1e-8),
    ],
    ids=["a small entry", "a large array", "integers"],
)
def test_an_edit_that_no_recomputed_trial_reads_is_refused(table, factor, tmp_path):
    edited, inputs = table.copy(), np.arange(100)
    edited[11] = np.ceil(table[11] * factor) if table.dtype == int else table[11] * factor
    with enable_x64(False):
        sweep(lambda i: jnp.asarray(table)[i], inputs, checkpoint=tmp_path)
        assert_refused(tmp_path, "other data", lambda i: jnp.asarray(edited)[i], inputs)


@pytest.mark.parametrize(
    ("dtype", "first", "before", "after"),
    [
        (np.float32, 1e9, 1.0, 100.0),
        (np.float32, 1.0, 1e-6, 2e-6),
        (np.float32, 1.0, np.nan, 1.0),
        (np.float64, 1.0, np.nan, 1.0),
        (np.float16, 1.0, 1.0, 1.5),
    ],
    ids=["beside amounts", "a weak gain", "a filled gap", "a filled gap in float64", "float16"],
)
def test_an_edit_that_its_neighbours_hide_is_refused(dtype, first, before, after, tmp_path):
    def reading(entry):
        table = np.random.default_rng(0).uniform(size=(1000, 16)).astype(dtype)
        table[:, 0] *= first
        table[11, 3] = entry
        return lambda i: jnp.asarray(table)[i, 3]

    sweep(reading(before), np.arange(100), checkpoint=tmp_path)
    assert_refused(tmp_path, "other data", reading(after), np.arange(100))


def test_rounding_of_a_few_entries_resumes(dtype, tmp_path):
    """Two instruction sets agree on most values of `exp`."""
    table = np.exp(np.random.default_rng(0).normal(size=2000)).astype(dtype)
    rounded = np.where(np.arange(2000) % 300 == 0, np.nextafter(table, 0 * table), table)
    for data in (table, rounded):
        sweep(lambda i, data=data: jnp.asarray(data)[i], np.arange(100), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("before", "after"), [(1e6, 1e6 + 2), (1e6 + 0.5, 1e6 + 1.5), (0.999999, 0.999998)]
)
def test_a_written_number_is_never_taken_for_a_rounded_one(before, after, tmp_path):
    with enable_x64(False):
        sweep(lambda a: a > before, INPUTS, checkpoint=tmp_path)
        assert_refused(tmp_path, "constants differ", lambda a: a > after)


@pytest.mark.parametrize(("before", "after"), [(1e6, 1e6 + 1), (0.999999, 0.999998)])
def test_an_edit_to_a_table_of_round_numbers_is_refused(before, after, tmp_path):
    def reading(entry):
        table = np.full(100, before, np.float32)
        table[11] = entry
        return lambda i: jnp.asarray(table)[i] - before

    sweep(reading(before), np.arange(100), checkpoint=tmp_path)
    assert_refused(tmp_path, "other data", reading(after), np.arange(100))


def test_a_tilde_is_the_home_directory(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~" / "old").mkdir(parents=True)
    for name, parent in (("new", "home"), ("old", "~")):
        sweep(jnp.negative, INPUTS, checkpoint=f"~/{name}")
        assert list((tmp_path / parent / name).glob("*.npz"))
        assert len(load_checkpoint(f"~/{name}")[0]) == len(INPUTS)


def test_rounding_that_changes_the_results_is_refused(tmp_path):
    def above(levels):
        return lambda a: (a > levels).sum()

    sweep(above(INPUTS), INPUTS, 3, tmp_path)
    assert_refused(tmp_path, "recomputing", above(np.nextafter(INPUTS, 0)))


def test_another_precision_is_refused(saved):
    with enable_x64(False):
        assert_refused(saved[0], "another precision")


def test_foreign_files_are_refused(saved):
    notes = saved[0] / "notes.txt"
    notes.write_text("mine")
    assert_refused(saved[0], "notes.txt")
    with pytest.raises(ValueError, match="is a file"):
        sweep(make_fn(), INPUTS, checkpoint=notes)


def test_a_newer_format_is_refused(saved):
    header = json.dumps({"version": storage.FORMAT_VERSION + 1}).encode()
    np.savez(saved[0] / "trials-00000003-00000005.npz", header=np.array(header))
    assert_refused(saved[0], "format version 2")
    with pytest.raises(ValueError, match="format version 2"):
        load_checkpoint(saved[0])


def test_loading_refuses_empty_and_mixed_directories(saved, tmp_path):
    other = tmp_path / "other"
    other.mkdir()
    with pytest.raises(ValueError, match="no finished trials"):
        load_checkpoint(other)
    sweep(make_fn(shift=1.0), INPUTS, 3, other)
    shutil.copy(other / "trials-00000003-00000005.npz", saved[0])
    with pytest.raises(ValueError, match="different sweeps"):
        load_checkpoint(saved[0])


def test_a_callback_is_checked_by_recomputing(tmp_path):
    def adding(offset):
        return lambda a: jax.pure_callback(lambda v: v + offset, a, a, vmap_method="expand_dims")

    for _ in range(2):
        np.testing.assert_array_equal(sweep(adding(1), INPUTS, 3, tmp_path), INPUTS + 1)
    assert_refused(tmp_path, "recomputing", adding(2))


@pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="an option of newer JAX")
def test_an_operation_kept_as_an_object_is_read(tmp_path, batches):
    def times(factor):
        return jax.checkpoint(lambda a: factor * a)

    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    try:
        for _ in range(2):
            np.testing.assert_array_equal(sweep(times(2), INPUTS, 7, tmp_path), 2 * INPUTS)
        assert len(batches) == 1
        assert_refused(tmp_path, "operations or constants differ", times(3))
    finally:
        jax.config.update("jax_remat3", before)


def test_a_batching_rule_is_checked_by_recomputing(tmp_path):
    def times(factor):
        function = jax.custom_batching.custom_vmap(lambda a: a)
        function.def_vmap(lambda size, batched, a: (factor * a, True))
        return function

    for _ in range(2):
        np.testing.assert_array_equal(sweep(times(2), INPUTS, 8, tmp_path), 2 * INPUTS)
    with pytest.raises(ValueError, match="recomputing"):
        sweep(times(3), INPUTS, 8, tmp_path)


def test_after_an_upgrade_the_same_program_is_trusted(upgraded, batches):
    sweep(make_fn(), INPUTS, 3, upgraded[0])
    assert batches == [[3, 4, 5]]


def test_after_an_upgrade_a_program_that_agrees_resumes(upgraded, batches):
    directory, expected = upgraded
    fn = make_fn(data=np.nextafter(DATA, 3), max_steps=31)
    assert_trees_close(sweep(fn, INPUTS, 3, directory), expected)
    assert batches == [[0, 1, 2], [6], [3, 4, 5]]
    assert_trees_close(load_checkpoint(directory)[1], expected)
    assert_refused(directory, "another computation", make_fn(max_steps=32))


def test_after_an_upgrade_a_program_that_disagrees_is_refused(upgraded):
    assert_refused(upgraded[0], r"gave another output\.x", make_fn(shift=1e-3))


@pytest.mark.parametrize(
    ("x_factor", "value_factor", "blamed"),
    [(1 + 5e-5, 1, None), (-1, 1, None), (1.001, 1, "x"), (1, 1 + 5e-5, "value")],
)
def test_after_an_upgrade_a_solver_may_end_elsewhere_on_its_optimum(
    upgraded, x_factor, value_factor, blamed
):
    def fn(a):
        result = make_fn()(a)
        return result._replace(x=result.x * x_factor, value=result.value * value_factor)

    directory, expected = upgraded
    if blamed:
        assert_refused(directory, rf"gave another output\.{blamed}", fn)
    else:
        resumed = sweep(fn, INPUTS, 3, directory)
        np.testing.assert_array_equal(resumed.x[:3], expected.x[:3])
        np.testing.assert_allclose(resumed.x[3:6], x_factor * expected.x[3:6], rtol=1e-12)


def test_after_an_upgrade_data_that_only_missing_trials_read_are_checked(upgraded):
    assert_refused(upgraded[0], "other data", make_fn(data=DATA + (np.arange(8) == 5)))


def test_the_first_format_opens_and_resumes(tmp_path, batches):
    """Never rewrite this checkpoint: it stands for those that users hold."""
    directory = shutil.copytree(Path(__file__).parent / "checkpoint_v1", tmp_path / "copy")
    expected = jax.jit(jax.vmap(stored_trial))(stored_inputs())
    trials, outputs = load_checkpoint(directory)
    assert trials.tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(outputs["fit"].value, [2, 3, 4, 5], rtol=1e-14)
    assert_trees_close(outputs, jax.tree.map(lambda leaf: leaf[:4], expected))
    assert_trees_close(sweep(stored_trial, stored_inputs(), checkpoint=directory), expected)
    assert batches[-1] == [4, 5]
    assert len(load_checkpoint(directory)[0]) == 6
