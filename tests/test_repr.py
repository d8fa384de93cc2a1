"""Results, statuses, problems and sets print in a few lines, traced or not."""

import collections
import dataclasses

import jax
import numpy as np
import pytest

import ipbc_jax as ipbc
from ipbc_jax import problems, sets
from tests.solve.families import hump


def result(x, codes, value=2.5):
    shape = np.shape(codes)
    return ipbc.Result(
        x, np.full(shape, value), ipbc.Status(np.asarray(codes)), np.full(shape, 7), np.zeros(shape)
    )


def test_a_result():
    assert repr(result(np.array([0.5, 0.25]), 0)) == (
        "Result(value=2.5, status=CONVERGED, num_steps=7, x=[0.5, 0.25], residual=0)"
    )
    assert "x=float64[1000] with 1 non-zero at [7], values 1," in repr(result(np.eye(1000)[7], 2))


def test_a_batch_counts_its_statuses():
    batch = result({"w": np.full((500, 9), 2j)}, [0] * 497 + [2, 2, 13], np.nan)
    assert repr(batch.status) == "Status(497 CONVERGED, 2 MAX_STEPS, 1 INFEASIBLE)"
    assert "status=497 CONVERGED, 2 MAX_STEPS, 1 INFEASIBLE" in repr(batch)
    assert "value=float64[500] with 500 NaN" in repr(batch)
    assert "{'w': complex128[500,9] with magnitudes 2}" in repr(batch)


def test_sets_and_problems_read_as_they_were_stated():
    assert (
        repr(sets.Sparse(3, sets.Simplex(), 0.1))
        == "Sparse(k=3, within=Simplex(total=1), min_magnitude=0.1)"
    )
    assert repr(problems.sum_of_ratios(hump, sets.Box(0, [1, 2]), minimize=True)) == (
        "Problem(ratios=hump, constraint=Box(lower=0, upper=[1, 2]), minimize=True)"
    )
    assert repr(problems.max_min_of_ratios(hump, None)).startswith("Problem(worst_of=hump")
    assert "channels=complex128[2,8]" in repr(problems.sum_rate(np.ones((2, 8)), 3.0))


LARGE = np.ones((200, 200))
Data = collections.namedtuple("Data", "a b")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Record:
    a: jax.Array


@pytest.mark.parametrize(
    "build",
    [
        lambda M: sets.Polyhedron(lower=M, upper=2 * M),
        lambda M: problems.sum_of_ratios(hump, None, [M] * 30, subject_to=ipbc.Constraint(hump, M)),
        lambda M: problems.sum_of_ratios(hump, None, (Data(M, M), Record(M))),
        lambda M: problems.energy_efficiency(M, 1.0, budget=2.0),
        lambda M: problems.surface_sum_rate(M, M, M, 1.0),
        lambda M: ipbc.Problem([ipbc.Block(hump, sets.Ball(), M)] * 40),
        lambda M: result(M, [0] * 200)._replace(
            runs=ipbc.Runs(M, M, ipbc.Status(M.astype(int)), M)
        ),
    ],
)
def test_nothing_is_dumped_even_under_jit(build):
    texts = [repr(build(LARGE))]
    jax.eval_shape(lambda M: texts.append(repr(build(M))), LARGE)
    texts.append(repr(jax.tree.map(lambda _: None, build(LARGE))))
    assert all(len(text) < 700 and text.count("\n") < 9 for text in texts)
    assert "Tracer" not in texts[1]
    assert "array(" not in texts[0]
    assert texts[0].count("(") == texts[0].count(")")
