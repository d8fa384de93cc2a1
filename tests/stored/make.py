"""How the folders here were made: each by its commit, JAX 0.10.2 and scikit-learn 1.9.1.

They stand for what users have saved, so never make one again. A later release adds its own by
`python -m tests.stored.make FOLDER`, and likewise `sweeps` and `models`, all in float64.
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import ipbc_jax as ipbc
from ipbc_jax import estimators

METHODS = ("transform", "predict", "predict_proba", "decision_function")


def tables(seed):
    """X, and each estimator's y. The signal is strong, so any sound search finds the same."""
    rng = np.random.default_rng(seed)
    labels = np.arange(60) % 3
    X = rng.normal(size=(60, 8))
    X[:, :3] += np.array([[3, 0, 1], [0, 3, -2], [-2, -1, 3]])[labels]
    view = rng.normal(size=(60, 8))
    view[:, 4:7] += X[:, :3]
    names = np.array(["ash", "oak", "yew"])[labels]
    return {"X": X, "labels": names, "response": np.exp(X[:, 0] - X[:, 1]), "view": view}


def inputs(name, data):
    """The X and y of one stored estimator."""
    if name in ("lda", "cv"):
        return pd.DataFrame(data["X"], columns=list("abcdefgh")), data["labels"]
    return data["X"], {"pca": None, "sir": data["response"], "cca": data["view"]}[name]


def _ratio(x, args):
    return x["w"][0] + 2 * x["w"][1], 1 + x["w"] @ x["w"]


def results():
    problem = ipbc.problems.sum_of_ratios(_ratio, ipbc.sets.Box(0.0, 2.0))
    x0 = {"w": jnp.array([1.5, 0.1])}
    yield "plain", ipbc.sparse_eig(jnp.array([[2, 0, 1], [0, 2.5, 0], [1, 0, 2]]), k=2)
    yield "history", ipbc.solve(problem, x0, max_steps=2, history="iterates")
    yield "runs", ipbc.multistart(problem, x0, jax.random.key(0), n_starts=4)


def main(folder):
    train, test = tables(0), tables(1)
    expected = {f"train.{key}": value for key, value in train.items()}
    expected |= {f"test.{key}": value for key, value in test.items()}
    stored = {
        "lda": estimators.SparseLDA(3),
        "pca": estimators.SparsePCA(3, 2),
        "cca": estimators.SparseCCA(3),
        "sir": estimators.SparseSIR(3, n_slices=3),
        "cv": estimators.SparsityCV(estimators.SparseLDA(), [3, 8], cv=3),
    }
    for name, model in stored.items():
        model.fit(*inputs(name, train))
        X, y = inputs(name, test)
        expected[f"{name}.score"] = model.score(X, y)
        expected |= {f"{name}.{m}": getattr(model, m)(X) for m in METHODS if hasattr(model, m)}
    for name, result in results():
        stored[name] = result
        for path, leaf in jax.tree_util.tree_leaves_with_path(result):
            expected[name + jax.tree_util.keystr(path)] = leaf
    folder.mkdir()
    for name, thing in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
