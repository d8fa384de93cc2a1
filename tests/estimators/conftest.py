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


@pytest.fixture(scope="session")
def _compiled():
    """One listener for the session, since older releases of JAX cannot remove one."""
    seen = []

    def listen(event, duration, **_):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return seen


@pytest.fixture
def compilations(_compiled):
    """A list that grows by one whenever JAX compiles."""
    _compiled.clear()
    return _compiled
