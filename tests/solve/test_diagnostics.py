import importlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import ipbc_jax as ipbc
from ipbc_jax import plots
from ipbc_jax.diagnostics import check_constants, linear_rate

KEY = jax.random.PRNGKey(0)


def peak(c):
    block = ipbc.Block(lambda x, c: (x, c + x**2), ipbc.sets.Box(0.25, 5), c, alpha=2.0, beta=2.0)
    return ipbc.Problem(block)


@pytest.fixture(scope="module")
def batch():
    def run(c):
        return ipbc.solve(peak(c), 3.0, ipbc.IPBC(nu_bar=0.0), max_steps=900, history="iterates")

    return jax.vmap(run)(jnp.array([1.0, 2.0]))


def first(batch):
    return jax.tree.map(lambda leaf: leaf[0], batch)


def test_linear_rate_is_the_contraction_at_the_solution(batch):
    c = np.array([1.0, 2.0])
    y, curvature = c**0.25 / (2 * c), 1 / (2 * c**1.5)
    tau = 1 + 2 * y + y**2
    np.testing.assert_allclose(linear_rate(batch), 1 - curvature / (2 * tau), rtol=2e-3)


def test_linear_rate_skips_rejected_steps_and_needs_three(batch):
    def rate(lengths):
        history = ipbc.History(None, jnp.array(lengths), None)
        return linear_rate(batch._replace(history=history))

    np.testing.assert_allclose(rate([0, 1, 0, 0.25, 0.125, 0, np.nan]), 0.5)
    assert np.isnan(rate([0, 1, 0.5, np.nan]))
    with pytest.raises(ValueError, match="history=True"):
        linear_rate(batch._replace(history=None))


def test_the_papers_alpha_for_ep_holds_only_for_gamma_one(dtype):
    def ratios(x, gamma):
        return gamma * (x + 1), x**2 + 2 * x + 5

    def check(gamma):
        block = ipbc.Block(ratios, ipbc.sets.Box(0, 10), gamma, alpha=0.25, beta=2.0)
        return check_constants(ipbc.Problem(ipbc.Stack(block, ())), np.ones(2, dtype), KEY)

    assert check(1.0).holds
    found = check(10.0)
    assert not found.holds
    np.testing.assert_allclose(found.alpha, np.full(2, 10**0.5 / 4), rtol=0.15)
    np.testing.assert_allclose(found.beta, [2, 2], rtol=1e-3)


def test_signs_nonsmooth_points_and_missing_constants_fail_the_check():
    box = ipbc.sets.Box(-1, 1)
    blocks = {
        "signs": ipbc.Block(lambda x, _: (x, x), box, alpha=1.0, beta=1.0),
        "kink": ipbc.Block(lambda x, _: (1.0, 1 + jnp.abs(x)), box, alpha=0.0, beta=10.0),
    }
    found = check_constants(ipbc.Problem(blocks), {"signs": 0.5, "kink": 0.5}, KEY)
    assert found.alpha["signs"] == found.beta["signs"] == np.inf
    assert found.beta["kink"] > 100
    assert not found.holds
    assert not check_constants(ipbc.Problem(ipbc.Block(lambda x, _: (1.0, 1.0))), 1.0, KEY).holds


def test_plots_show_the_history_without_padding(batch):
    run = first(batch)
    ax = plots.convergence({"one": run, "both": batch}, "value", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), run.history.value[: run.num_steps + 1])
    assert [text.get_text() for text in ax.get_legend().texts] == ["one", "both"]
    assert ax.lines[0].get_color() != ax.lines[1].get_color() == ax.lines[2].get_color()
    ax = plots.convergence(batch, "distance", solution=1.0, ax=Figure().subplots())
    distances = np.abs(batch.history.x[1, : batch.num_steps[1] + 1] - 1)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), distances)
    assert ax.get_yscale() == "log"


def test_plots_name_what_is_missing(batch):
    with pytest.raises(ValueError, match="history=True"):
        plots.convergence(batch._replace(history=None))
    with pytest.raises(ValueError, match="quantity must be"):
        plots.convergence(batch, "speed")
    with pytest.raises(ValueError, match="solution must have"):
        plots.convergence(batch, "distance", solution=np.ones(3))


def test_plots_name_their_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "ipbc_jax.plots")
    with pytest.raises(ImportError, match="`plot` extra"):
        importlib.import_module("ipbc_jax.plots")


@pytest.mark.slow
def test_the_package_does_not_import_matplotlib():
    code = "import sys, ipbc_jax; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
