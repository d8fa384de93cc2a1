import pytest

from benchmarks.round_trips import tracing_for_gpu


@pytest.fixture(scope="module")
def gpu_route():
    """The package takes the route that it takes when the default device is a GPU."""
    with tracing_for_gpu():
        yield
