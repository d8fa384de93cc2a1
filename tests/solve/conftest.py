import jax
import pytest

# These run long enough to need XLA's optimiser, and so test what users run.
_OPTIMIZED = ("test_reference_data", "test_new_user")


@pytest.fixture(scope="module", autouse=True)
def _compile_quickly(request):
    """Most of these tests compile for seconds and run for microseconds."""
    before = jax.config.read("jax_disable_most_optimizations")
    quick = not request.module.__name__.endswith(_OPTIMIZED)
    jax.config.update("jax_disable_most_optimizations", quick)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
