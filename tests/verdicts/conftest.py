import numpy as np
import pytest

from ipbc_jax._jax.versions import enable_x64


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)],
    ids=["float32", "float64"],
)
def dtype(request):
    """A verdict is hardest to get right in float32, so that is what the quick tests run."""
    with enable_x64(request.param is np.float64):
        yield request.param
