import numpy as np
import pytest

from ipbc_jax._jax.versions import enable_x64


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=[pytest.mark.slow, pytest.mark.exhaustive])],
    ids=["float32", "float64"],
)
def dtype(request):
    """A verdict is hardest to get right in float32, so only `make test-all` adds float64."""
    with enable_x64(request.param is np.float64):
        yield request.param
