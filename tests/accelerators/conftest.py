from unittest import mock

import jax
import pytest

from benchmarks.round_trips import tracing_for_gpu


@pytest.fixture(scope="module")
def gpu_route():
    """The package takes the route that it takes when the default device is a GPU."""
    with tracing_for_gpu():
        yield


@pytest.fixture(scope="module")
def tpu_route():
    """Likewise for a TPU."""
    jax.clear_caches()  # a cached trace remembers which backend it was told of
    with mock.patch("jax.default_backend", return_value="tpu"):
        yield
    jax.clear_caches()
