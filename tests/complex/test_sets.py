"""Projections and proximal maps of complex points, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.test_util import check_grads

from ipbc_jax import penalties, sets
from tests.complex.draws import in_precision, normal

Z, CENTER, RADII = normal(0, 5, 3), normal(1, 5, 3), np.array([0.1, 9.0, 1.0, 0.0, 0.5])
LARGEST = np.abs(Z) >= np.sort(np.abs(Z), axis=None)[-4]


def shrunk(z, radius, **axis):
    return z * np.minimum(1, radius / np.linalg.norm(z, keepdims=True, **axis))


NEAREST = {
    "sphere": (sets.Sphere(2.0), 2 * Z / np.linalg.norm(Z)),
    "ball": (sets.Ball(0.5, CENTER), CENTER + shrunk(Z - CENTER, 0.5)),
    "real center": (sets.Ball(0.5, 1.0), 1 + shrunk(Z - 1, 0.5)),
    "rows": (sets.Ball(RADII, axis=1), shrunk(Z, RADII[:, None], axis=1)),
    "columns": (sets.Ball(2.0, CENTER, axis=0), CENTER + shrunk(Z - CENTER, 2.0, axis=0)),
    "sparse": (sets.Sparse(4), Z * LARGEST),
    "sparse sphere": (sets.SparseSphere(4), Z * LARGEST / np.linalg.norm(Z[LARGEST])),
    "stiefel": (sets.Stiefel(), scipy.linalg.polar(Z)[0]),
    "phases": (sets.UnitModulus(), np.exp(1j * np.angle(Z))),
    "own": (sets.Projection(lambda z, _: (z + z.conj()) / 2), Z.real),
}


@pytest.mark.parametrize("name", NEAREST)
def test_projections(name, dtype):
    constraint, expected = NEAREST[name]
    found = jax.jit(constraint.project)(in_precision(dtype, Z))
    assert found.dtype == in_precision(dtype, Z).dtype
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)


@pytest.mark.parametrize("name", ["ball", "rows", "sparse sphere", "stiefel", "phases"])
def test_derivatives(name):
    with jax.numpy_dtype_promotion("standard"):
        check_grads(jax.jit(NEAREST[name][0].project), (jnp.asarray(Z),), 1, eps=1e-6)


def test_a_real_ball_for_each_slice():
    x = normal(2, 2, 3, 4).real
    np.testing.assert_allclose(sets.Ball(1.0, axis=-2).project(x), shrunk(x, 1.0, axis=1))


@pytest.mark.parametrize("axis", [(1, 2), [-1, 0], (1,), (0, 1, 2)], ids=str)
@pytest.mark.parametrize("part", [np.real, np.asarray], ids=["real", "complex"])
def test_a_ball_over_several_axes(axis, part, dtype):
    x, center = part(normal(2, 2, 3, 4)), part(normal(3, 3, 4))
    norms = np.sqrt(np.sum(np.abs(x - center) ** 2, tuple(axis), keepdims=True))
    radii = norms * np.resize([0.5, 2.0], norms.shape)
    ball = sets.Ball(radii.squeeze(tuple(axis)), center, axis)
    given = in_precision(dtype, x) if np.iscomplexobj(x) else x.astype(dtype)
    found = jax.jit(sets.Ball.project)(ball, given)
    assert found.dtype == given.dtype
    expected = center + (x - center) * np.minimum(1, radii / norms)
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)


def test_a_ball_over_several_axes_has_one_constraint_for_each_matrix():
    x = normal(2, 2, 3, 4).real
    found = sets.Ball(2.0, axis=(1, 2))._constraints(x).values
    np.testing.assert_allclose(found, np.sum(x**2, (1, 2)) / 4)


def test_real_leaves_stay_real_and_compete_with_complex_ones():
    found = sets.Sparse(2).project({"a": np.array([-4.5, 4.0]), "z": np.array([3 + 4j, 3 + 0j])})
    assert found["a"].dtype == float
    assert jax.tree.map(lambda leaf: leaf.tolist(), found) == {"a": [-4.5, 0], "z": [3 + 4j, 0]}


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_phases_at_any_scale(scale):
    np.testing.assert_allclose(sets.UnitModulus().project(scale * Z), NEAREST["phases"][1])


def test_penalties_act_on_magnitudes():
    size = np.abs(Z)
    assert np.isclose(penalties.L1(2.0).value(Z), 2 * size.sum())
    assert penalties.L0(1.0).value(Z * LARGEST) == 4
    np.testing.assert_allclose(penalties.L1(0.7).prox(Z, 1.0), Z * np.maximum(1 - 0.7 / size, 0))
    np.testing.assert_allclose(penalties.L0(0.5).prox(Z, 1.0), Z * (size >= 1))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: sets.Box(0, 1).project(Z), TypeError, "x is complex"),
        (lambda: sets.Simplex().project(Z), TypeError, "x is complex"),
        (lambda: penalties.L1(1.0).prox(Z, 1.0, sets.Box(0, 1)), TypeError, "Box is a set of real"),
        (lambda: sets.Ball(1.0, 1j).project([1.0]), TypeError, "center is complex where x is real"),
        (lambda: sets.Ball(axis=2).project(Z), ValueError, "axis=2 is out of range"),
        (lambda: sets.Ball(RADII, axis=0).project(Z), ValueError, "one for each ball"),
        (lambda: sets.Ball(axis=(0, 2)).project(Z), ValueError, "out of range for x of shape"),
        (lambda: sets.Ball(axis=(1, 1)), ValueError, "repeats an axis"),
        (lambda: sets.Ball(axis=(1, -1)).project(Z), ValueError, "repeats an axis of x"),
        (lambda: sets.Ball(axis=()), ValueError, "axis is empty"),
        (lambda: sets.Ball(axis=(0, 1.0)), TypeError, "axis must be an integer"),
        (lambda: sets.Ball(axis=1.5), TypeError, "axis must be an integer"),
        (lambda: penalties.L0(1.0).prox(Z, 1.0, sets.Ball(axis=1)), TypeError, "no axis"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_ball_pickled_before_it_had_an_axis():
    ball = sets.Ball(2.0)
    del vars(ball)["axis"]
    loaded = pickle.loads(pickle.dumps(ball))
    np.testing.assert_allclose(jax.jit(sets.Ball.project)(loaded, [0.0, 5.0]), [0, 2])
