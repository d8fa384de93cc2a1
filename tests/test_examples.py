import re

import jax
import numpy as np
import pytest

from examples import demo, train_layer


@pytest.mark.slow
def test_the_demo_names_its_features(capsys):
    demo.choose_measurements()
    demo.simulate(trials=2, features=100, samples=200, k=10)
    text = capsys.readouterr().out
    assert len(re.findall(r"[+-]0\.\d+  (mean|worst|.* error)", text)) == 5
    printed, default = map(float, re.findall(r"ratio (\S+) in", text))
    assert default >= printed > 0


@pytest.mark.slow
def test_training_through_the_layer_learns_the_gains():
    with jax.numpy_dtype_promotion("standard"):  # optax.adam mixes integers and floats
        log_gains, losses = train_layer.train()
    assert losses[-1] < losses[0] / 20
    np.testing.assert_allclose(log_gains - log_gains.mean(), train_layer.TRUE_LOG_GAINS, atol=0.05)
