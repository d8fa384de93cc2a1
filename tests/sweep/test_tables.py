import jax
import numpy as np
import pandas as pd
import pytest

from ipbc_jax._result import Result, Runs
from ipbc_jax._status import Status
from ipbc_jax._sweep import grid, summarize, sweep, to_table
from tests.sweep.stand_ins import square_root


def result(values, codes):
    values, steps = np.array(values), np.arange(len(codes))
    return Result(np.stack([values, values], 1), values, Status(np.array(codes)), steps, 0 * values)


def test_grid_takes_rows_of_keys_and_vectors():
    keys = jax.random.split(jax.random.key(0), 2)
    trials = grid(key=keys, start=np.eye(3), a=[0.5])
    assert (trials["key"] == keys[np.repeat([0, 1], 3)]).all()
    np.testing.assert_array_equal(trials["start"], np.tile(np.eye(3), (2, 1)))
    assert trials["a"].tolist() == [0.5] * 6


@pytest.mark.parametrize(("axes", "message"), [({}, "at least one"), ({"a": 1}, "a has no lead")])
def test_grid_refuses(axes, message):
    with pytest.raises(ValueError, match=message):
        grid(**axes)


def test_a_sweep_becomes_a_data_frame():
    inputs = grid(value=[4.0, -1.5], key=jax.random.split(jax.random.key(0), 2))
    frame = pd.DataFrame(to_table(sweep(lambda t: square_root(t["value"]), inputs), inputs))
    assert " ".join(frame) == (
        "key[0] key[1] input.value x[0] x[1] value status converged num_steps residual"
    )
    assert frame["status"].tolist() == ["CONVERGED"] * 2 + ["MAX_STEPS"] * 2
    assert frame[frame["converged"]]["value"].tolist() == pytest.approx([2, 2])


def test_nested_and_wide_outputs():
    wide = np.arange(40.0).reshape(2, 20)
    frame = pd.DataFrame(to_table({"fit": result([1.0, 2.0], [0, 2]), "wide": wide}, [5, 6]))
    assert frame["input"].tolist() == [5, 6]
    assert frame["fit.converged"].tolist() == [True, False]
    np.testing.assert_array_equal(np.stack(frame["wide"]), wide)


def test_table_refuses_mismatches_and_clashes():
    with pytest.raises(ValueError, match="inputs has 1 trials but outputs has 2"):
        to_table([1, 2], [1])
    with pytest.raises(ValueError, match=r"named 'a\.b'"):
        to_table({"a.b": [1], "a": {"b": [2]}})


def test_failures_are_counted_and_never_averaged():
    summary = summarize(result([1.0, np.nan, 3.0, 1e9], [0, 4, 0, 2]))
    assert (summary.num_trials, summary.num_converged) == (4, 2)
    assert summary.counts == {"CONVERGED": 2, "NONFINITE_INPUT": 1, "MAX_STEPS": 1}
    assert list(summary.statistics) == ["value", "num_steps", "residual"]
    assert summary.statistics["value"] == pytest.approx(
        {"count": 2, "mean": 2, "std": 2**0.5, "min": 1, "median": 2, "max": 3}
    )


def test_each_solve_has_its_own_failures():
    solves = {"a": result([1.0, 2.0, 9.0], [0, 0, 2]), "b": result([9.0, 4.0, 6.0], [2, 0, 0])}
    summary = summarize({**solves, "gap": [9.0, 2.0, 9.0]})
    assert summary.num_converged == summary.counts["b.MAX_STEPS"] == 1
    means = [summary.statistics[name]["mean"] for name in ("a.value", "b.value", "gap")]
    assert means == [1.5, 5, 2]


def test_failed_starts_do_not_fail_a_trial():
    runs = Runs(np.ones((1, 2)), np.ones((1, 2)), Status(np.array([[0, 2]])), np.ones((1, 2)))
    assert summarize(result([1.0], [0])._replace(runs=runs)).counts == {"CONVERGED": 1}


def test_a_converged_flag_serves_as_a_status():
    outputs = {"value": [1.0, 9.0], "converged": [True, False]}
    assert summarize(outputs).counts == {"CONVERGED": 1, "NOT_CONVERGED": 1}
    assert summarize(outputs).statistics["value"]["mean"] == 1
    both = {**outputs, "status": Status(np.array([0, 2]))}
    assert summarize(both).counts == {"CONVERGED": 1, "MAX_STEPS": 1}
    assert list(to_table(both)) == ["converged", "status", "value"]


def test_all_failed_and_no_status():
    assert np.isnan(summarize(result([1.0], [2])).statistics["value"]["mean"])
    summary = summarize([1.0, 3.0])
    assert summary.statistics["output"]["mean"] == 2
    assert "no status" in str(summary)
