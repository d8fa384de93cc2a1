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

FOLDER = Path(__file__).parent / "0cb4ccc"
EXPECTED = dict(np.load(FOLDER / "expected.npz"))


def load(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)
        return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def table(part):
    return {key.removeprefix(part): value for key, value in EXPECTED.items() if part in key}


@pytest.mark.parametrize(
    ("name", "status"), [("plain", "CONVERGED"), ("history", "MAX_STEPS"), ("runs", "CONVERGED")]
)
def test_a_result(name, status):
    result = load(name)
    assert isinstance(result, ipbc.Result)
    assert (result.status.name, bool(result.converged)) == (status, status == "CONVERGED")
    leaves = jax.tree.leaves_with_path(jax.jit(lambda r: r)(result))
    found = {name + jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    np.testing.assert_equal(jax.device_get(found), {name + k: v for k, v in table(name).items()})


@pytest.mark.parametrize("name", ["lda", "pca", "cca", "sir", "cv"])
def test_an_estimator_answers_as_before_and_fits_again(name):
    model, (X, y) = load(name), inputs(name, table("test."))
    np.testing.assert_allclose(model.score(X, y), EXPECTED[f"{name}.score"], rtol=1e-12)
    for method in (method for method in METHODS if hasattr(model, method)):
        found, expected = getattr(model, method)(X), EXPECTED[f"{name}.{method}"]
        same = np.testing.assert_equal if method == "predict" else np.testing.assert_allclose
        same(found, expected)
    assert type(model).__name__ in repr(clone(model))
    again = model.fit(*inputs(name, table("train.")))
    np.testing.assert_allclose(again.transform(X), EXPECTED[f"{name}.transform"], atol=1e-6)
