"""Each rule on random boxes, against the function's own values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

from ipbc_jax._certificates import linear_programme
from ipbc_jax._certificates.affine import Form
from ipbc_jax._certificates.enclosure import NoRuleError, enclosed

M = np.random.default_rng(0).normal(size=(3, 3))


@jax.custom_jvp
def misleading(x):
    return x**2


misleading.defjvp(lambda x, dx: (misleading(*x), 0 * dx[0]))

SMOOTH = {
    "linear": lambda x: (M @ x - x @ M + 3, -x / 7, jnp.cumsum(x).mean(), x[::-1] * M),
    "products": lambda x: (x * x, x[0] * x[1], x @ M @ x, jnp.outer(x, x) @ x, jnp.prod(x)),
    "batched product": lambda x: jnp.einsum("bij,jb->ib", x[:, None, None] * M[None], x * M),
    "quotients": lambda x: (x / x[::-1], 1 / x, (M @ x) / (1 + x @ x), x**-2),
    "whole powers": lambda x: (x**0, x**2, x**3, x**4, jnp.square(x + x[0])),
    "powers": lambda x: (x ** np.array([0.3, 1.5, -0.7]), x ** np.array([2.0, 3.0, 1.0])),
    "variable powers": lambda x: (x ** x[::-1], 2.0**x),
    "roots": lambda x: (jnp.sqrt(x), lax.rsqrt(x), jnp.linalg.norm(x)),
    "exponentials": lambda x: (jnp.exp(x), jnp.expm1(x), jnp.exp2(x)),
    "logarithms": lambda x: (jnp.log(x), jnp.log1p(x), jnp.log2(x @ x)),
    "rates": lambda x: (jnp.log1p(x / x[0] ** 2), jnp.log(2 - 3 * (x[1] / x[2]) / 5)),
    "sigmoids": lambda x: (jnp.tanh(x), jax.nn.sigmoid(x), lax.erf(x), jnp.arctan(x)),
    "waves": lambda x: (jnp.sin(x), jnp.cos(x)),
    "maxima": lambda x: (jnp.abs(x), jnp.maximum(x, x[0] * x[1]), jnp.min(x * M, axis=1)),
    "ramps": lambda x: (jax.nn.relu(x), jnp.clip(x, -0.5, x[0]), lax.clamp(-1.0, x, 0.5)),
    "soft maxima": lambda x: (jax.nn.softplus(x[0]), jax.nn.logsumexp(x)),
    "moves": lambda x: (
        jnp.diag(jnp.outer(x, M[0]).T),
        jnp.pad(jnp.tile(x, 2), 1)[np.array([7, 2, 2])],
        x.at[1].set(x[0]).at[np.array([0, 0])].add(x[1:]),
        jnp.stack(jnp.split(x, 3)),
        lax.dynamic_update_slice(x, lax.dynamic_slice(x, (2,), (1,)), (0,)),
        jnp.where(M > 0, x, 0.0),
        jnp.take(x, np.array([0, 5]), mode="fill", fill_value=-1.0) @ M[0, :2],
    ),
    "wrong derivatives": lambda x: (misleading(x), lax.stop_gradient(x) * x),
}
STEPPED = {
    "comparisons": lambda x: [1.0 * f(x, x[0] / 2) for f in (lax.lt, lax.le, lax.gt, lax.ge)],
    "equality": lambda x: (jnp.sum(x != 0), 1.0 * (x == 0), jnp.sign(x) * x),
    "logic": lambda x: jnp.where(~(x > 0) | ((x[0] < 1) & (x[1] > -1)), x**2, 5 - x),
    "branches": lambda x: lax.cond(x[0] > x[1], lambda: x**2, lambda: 3 - x),
    "rounding": lambda x: (jnp.floor(x), jnp.ceil(x), jnp.round(x)),
    "sorts": lambda x: (jnp.sort(x), lax.top_k(x, 2)[0], lax.cummax(x), jnp.sort(jnp.sqrt(x))),
    "tests for NaN": lambda x: (jnp.where(jnp.sqrt(x) < 9, 0.0, 1.0), jnp.nan_to_num(jnp.log(x))),
}


def random_boxes(rng, count):
    """Wide and narrow, on both sides of zero, some with an end at zero and some a point."""
    middles = rng.normal(size=(count, 3)) * 10 ** rng.uniform(-2, 1.5, (count, 1))
    middles[::8] = rng.uniform(0.4, 2, middles[::8].shape)
    widths = 10 ** rng.uniform(-9, 1, (count, 1)) * rng.uniform(size=(count, 3))
    widths *= rng.uniform(size=widths.shape) > 0.1
    lower = np.where(rng.uniform(size=widths.shape) < 0.1, 0.0, middles - widths)
    return lower, lower + 2 * widths


def enclose_and_sample(function, lower, upper, u):
    def flat(x):
        return jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(function(x))])

    def one(lower, upper):
        points = jnp.clip((lower + upper) / 2 + u * (upper - lower) / 2, lower, upper)
        box = Form.of_box(lower, upper)
        radius = jnp.diagonal(box.slopes)
        steps = jnp.where(radius > 0, (points - box.centre) / radius, 0.0)
        return enclosed(flat, box), steps, jax.vmap(flat)(points)

    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return jax.device_get(jax.jit(jax.vmap(one))(lower, upper))


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH | STEPPED)
def test_a_rule_encloses_every_value(name):
    rng = np.random.default_rng(1)
    lower, upper = random_boxes(rng, 600)
    u = np.r_[rng.uniform(-1, 1, (40, 3)), rng.integers(-1, 2, (40, 3))]
    form, steps, values = enclose_and_sample((SMOOTH | STEPPED)[name], lower, upper, u)
    errors = form.errors.sum(axis=1)[:, None]
    with np.errstate(invalid="ignore"):
        misses = np.abs(values - form.centre[:, None] - steps @ form.slopes)
    terms = (np.abs(form.centre) + np.abs(form.slopes).sum(axis=1))[:, None]  # this sum rounds too
    is_outside = (values < form.lower[:, None]) | (values > form.upper[:, None])
    for box, _, output in np.argwhere(is_outside | (misses > errors + 4e-16 * terms)):
        pytest.fail(f"output {output} escapes from {lower[box]} to {upper[box]}")
    assert not np.isnan([form.lower, form.upper]).any()

    # Enclosures must also be of use: on narrow boxes their error is of second order.
    widths = np.max(upper - lower, axis=1)
    is_narrow = (widths < 1e-6) & np.all((lower > 0.3) & (upper < 3), axis=1)
    sizes = np.nan_to_num(1 + np.abs(values[is_narrow]).max(axis=1), nan=np.inf)
    assert is_narrow.sum() >= 3
    assert np.all(np.nan_to_num(errors[is_narrow, 0] / sizes) < (1e-9 if name in SMOOTH else 1e-5))


@pytest.mark.slow
def test_enclosures_hold_near_overflow_and_underflow():
    def ones(x):
        large = jnp.exp(x.sum())
        return jnp.stack([large / (1 + large), jnp.exp(-x.sum()) * large])

    rng = np.random.default_rng(3)
    upper = np.r_[rng.uniform(350, 358, 300), rng.uniform(705, 709.7, 300)][:, None] * [0.5, 0.5]
    lower = upper - 10 ** rng.uniform(-4, 3, (600, 1))
    form, _, _ = enclose_and_sample(ones, np.maximum(lower, 20), upper, np.zeros((1, 2)))
    assert np.all((form.lower <= 1) & (form.upper >= 1))


def test_the_shares_of_a_huge_width_add_up_to_one():
    slopes = np.array([[4e307, 1.5e308]] * 2)
    form = Form(np.zeros(2), slopes, 0 * slopes, np.full(2, -np.inf), np.full(2, np.inf))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        np.testing.assert_allclose(jax.jit(lambda x: x.shares)(form), 0.5)


def test_log1p_has_room_for_its_own_error():
    x = np.linspace(-0.42, -0.39, 500)[:, None]
    form, _, _ = enclose_and_sample(jnp.log1p, x, x, np.zeros((1, 1)))
    assert np.all((form.lower <= np.log1p(x)) & (np.log1p(x) <= form.upper))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jax.scipy.special.gammaln(x), "lgamma"),
        (lambda x: x.at[0].apply(jnp.cos), "scatter"),
        (lambda x: x[jnp.argmax(x)], "argmax"),
        (lambda x: x.astype(jnp.float32), "convert_element_type"),
        (lambda x: lax.fori_loop(0, 2, lambda _, v: v * v, x), "scan"),
        (lambda x: jnp.abs(x * 1j), "convert_element_type"),
    ],
)
def test_an_operation_with_no_rule_is_named_if_it_is_used(function, name):
    box = Form.of_box(jnp.ones(3), 2 * jnp.ones(3))
    with jax.numpy_dtype_promotion("standard"):
        with pytest.raises(NoRuleError, match=name):
            enclosed(function, box)
        assert np.all(enclosed(lambda x: (function(x), x)[1], box).upper == 2)


@pytest.mark.parametrize("pieces", [1, 3])
def test_the_multipliers_give_the_linear_programmes_value(pieces):
    rng = np.random.default_rng(2)
    a, b = rng.integers(-3, 4, (100, 7, 5)) * 1.0, rng.integers(-4, 5, (100, 7)) * 1.0
    units = 10 ** np.c_[np.zeros((100, pieces)), rng.uniform(-6, 6, (100, 7 - pieces))]
    solve = jax.jit(jax.vmap(lambda a, b: linear_programme.solved(a, b, pieces)[0]))
    with jax.numpy_dtype_promotion("standard"):
        multipliers, infeasible = np.asarray(solve(a * units[..., None], b * units)) * units, 0
    for rows, constants, y in zip(a, b, multipliers, strict=True):
        limits = np.c_[-rows, np.arange(7) < pieces], constants
        found = optimize.linprog(-np.eye(6)[5], *limits, bounds=[(-1, 1)] * 5 + [(None, None)])
        bound = y @ constants + np.abs(y @ rows).sum()
        assert y.min() >= 0
        assert np.isclose(y[:pieces].sum(), 1)
        assert np.isclose(bound, -found.fun) if found.success else bound < -1e3
        infeasible += not found.success
    assert 5 < infeasible < 60
