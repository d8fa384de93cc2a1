"""Every solver's float32 program lowers for a GPU and a TPU, and holds no hazard for either."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import ipbc_jax as ipbc
from ipbc_jax._jax.versions import enable_x64
from tests.accelerators import cases
from tests.accelerators.hazards import hazards
from tests.lowering import assert_lowers_for_accelerators
from tests.solve import families


@pytest.mark.slow
@pytest.mark.usefixtures("gpu_route")
@pytest.mark.parametrize("name", cases.CASES)
def test_lowers_with_no_rounded_product_and_no_unordered_sum(name):
    with enable_x64(False):
        function, args = cases.CASES[name]()

        @jax.jit  # traced once for both checks
        def program(*args):
            return jax.tree.leaves(function(*args))

        assert not hazards(program, *args)
        leaves, structure = jax.tree.flatten(args)
        assert_lowers_for_accelerators(lambda *xs: program(*structure.unflatten(xs)), *leaves)


def test_the_cases_use_every_public_problem_set_penalty_and_operator():
    source = inspect.getsource(cases) + inspect.getsource(families)
    modules = ipbc.problems, ipbc.sets, ipbc.penalties, ipbc.couplings, ipbc.operators
    public = {name for module in modules for name in module.__all__}
    assert public - set(re.findall(r"(\w+)\(", source)) == {"Set", "Penalty", "disagreement"}


def _product_in_a_loop(x, _):
    return lax.fori_loop(0, 2, lambda _, y: y @ y, x)


def _product_on_a_cpu(x, _):
    return lax.platform_dependent(x, cpu=lambda x: x @ x, default=lambda x: x)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (_product_in_a_loop, ["rounded product"]),
        (lambda x, _: jnp.dot(x, x, precision="highest"), []),
        (_product_on_a_cpu, []),
        (lambda x, i: x.at[i].add(x), ["unordered sum"]),
        (jax.grad(lambda x, i: x[i].sum()), ["unordered sum"]),
        (lambda x, i: x.at[i].add(x, unique_indices=True), []),
        (jax.vmap(lambda row, i: row.at[i].add(1)), []),
        (lambda _, i: i.at[i].add(1), []),
    ],
)
def test_the_reader_finds_each_hazard_and_nothing_else(function, expected):
    found = hazards(function, np.eye(3, dtype=np.float32), np.arange(3))
    assert [hazard.partition(" at ")[0] for hazard in found] == expected
