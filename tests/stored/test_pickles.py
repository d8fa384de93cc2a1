"""What a released version pickled loads, and works as it did."""

import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import InconsistentVersionWarning

import ipbc_jax as ipbc
from tests.stored.make import METHODS, inputs


@pytest.fixture(params=["0cb4ccc", "90c5bc7"])
def folder(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def answers(folder):
    with np.load(folder / "expected.npz") as stored:
        return dict(stored)


def load(folder, name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((folder / f"{name}.pickle").read_bytes())


def table(answers, part):
    return {key.removeprefix(part): value for key, value in answers.items() if part in key}


@pytest.mark.parametrize(
    ("name", "status"), [("plain", "CONVERGED"), ("history", "MAX_STEPS"), ("runs", "CONVERGED")]
)
def test_a_result(folder, answers, name, status):
    result = load(folder, name)
    assert isinstance(result, ipbc.Result)
    assert (result.status.name, bool(result.converged)) == (status, status == "CONVERGED")
    leaves = jax.tree.leaves_with_path(jax.jit(lambda r: r)(result))
    found = {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    np.testing.assert_equal(
        jax.device_get(found), {name + k: v for k, v in table(answers, name).items()}
    )


@pytest.mark.parametrize("name", ["lda", "pca", "cca", "sir", "cv"])
def test_an_estimator_answers_as_before_and_fits_again(folder, answers, name):
    model, (X, y) = load(folder, name), inputs(name, table(answers, "test."))
    np.testing.assert_allclose(model.score(X, y), answers[f"{name}.score"], rtol=1e-12)
    for method in (method for method in METHODS if hasattr(model, method)):
        found, expected = getattr(model, method)(X), answers[f"{name}.{method}"]
        same = np.testing.assert_equal if method == "predict" else np.testing.assert_allclose
        same(found, expected)
    assert type(model).__name__ in repr(clone(model))
    again = model.fit(*inputs(name, table(answers, "train.")))
    np.testing.assert_allclose(again.transform(X), answers[f"{name}.transform"], atol=1e-6)
