"""These tests share shapes, and so compiled programs, across their modules."""

import jax
import pytest


@pytest.fixture(scope="package", autouse=True)
def _release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def quick_compiler():
    """For tests that compile many shapes and run each on tiny data."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX compiles."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
