import gc

import jax
import jax.experimental
import pytest

# The tests spend their time compiling tiny problems. `xla/test_optimised.py` and one notebook run
# with JAX's defaults.
jax.config.update("jax_disable_most_optimizations", True)

# Each compiled solver keeps some 100,000 objects alive, which Python would scan again and again.
gc.set_threshold(100_000, 50, 1000)

if not hasattr(jax, "enable_x64"):  # it moved in JAX 0.8
    jax.enable_x64 = jax.experimental.enable_x64


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def pytest_unconfigure():
    gc.freeze()  # or freeing the solvers delays the exit by half a minute
