"""A problem pickled before it could have constraints."""

import pickle

import jax

from tests.solve.families import humps


def test_it_loads_as_one_with_none():
    problem, earlier = humps(4.0), humps(4.0)
    del vars(earlier)["subject_to"]
    loaded = pickle.loads(pickle.dumps(earlier))
    assert jax.tree.structure(loaded) == jax.tree.structure(problem)
    assert loaded.objective(2.0) == 0.25
