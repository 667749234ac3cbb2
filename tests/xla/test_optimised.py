"""The central paths as users compile them. The other tests turn XLA's optimiser off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import compiler
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp.runtime.chunk import LANES

RADIUS = 2.0


@pytest.fixture(autouse=True)
def optimiser(monkeypatch):
    """Turn it on, and check in what XLA is given that it was on for every program."""
    given, original = [], compiler.get_compile_options

    def recorded(*args, **keywords):
        given.append(original(*args, **keywords))
        return given[-1]

    monkeypatch.setattr(compiler, "get_compile_options", recorded)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    assert given
    for options in given:
        assert options.executable_build_options.debug_options.xla_backend_optimization_level > 0
        assert "xla_backend_optimization_level" not in dict(options.env_option_overrides)


def nearest(target):
    """In the part of a ball that is not negative. One more variable is a copy of the first."""
    return jaxsqp.minimize(
        lambda x: jnp.sum((x[:-1] - target) ** 2),
        jnp.ones(target.size + 1, target.dtype),
        eq=lambda x: x[-1] - x[0],
        ineq=lambda x: x[:-1] @ x[:-1] - RADIUS**2,
        bounds=(0, None),
    )


def projected(targets):
    clipped = np.maximum(targets, 0)
    lengths = np.linalg.norm(clipped, axis=-1, keepdims=True)
    x = clipped * RADIUS / np.maximum(lengths, RADIUS)
    return np.concatenate([x, x[..., :1]], axis=-1)


def test_a_dense_batch_in_chunks_in_float32():
    targets = np.float32(np.random.default_rng(0).normal(1, 1, (2 * max(LANES) + 5, 4)))
    found = jax.device_get(jax.jit(jax.vmap(nearest))(targets))
    assert found.success.all() and found.linear_algebra == "dense" and found.x.dtype == np.float32
    assert_allclose(found.x, projected(targets), atol=2e-3)


def test_a_sparse_batch_in_float64(x64):
    def on_circles(target):  # each column is a point of its own
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - target) ** 2),
            jnp.ones_like(target),
            eq=lambda x: jnp.sum(x**2, axis=0) - 1,
        )

    targets = np.random.default_rng(0).uniform(0.5, 3, (4, 2, 400))
    found = jax.device_get(jax.jit(jax.vmap(on_circles))(targets))
    assert found.success.all() and found.linear_algebra != "dense"
    assert_allclose(found.x, targets / np.linalg.norm(targets, axis=1, keepdims=True), atol=1e-7)


def test_a_single_solve_and_its_gradient_in_float64(x64):
    def copy(target):
        found = nearest(target)
        return found.x[-1], found

    target = np.array([3.0, 4.0, -1.0])
    slope, found = jax.device_get(jax.jit(jax.grad(copy, has_aux=True))(target))
    assert found.success
    assert_allclose(found.x, projected(target), atol=1e-7)
    assert_allclose(slope, RADIUS * np.array([4**2, -3 * 4, 0]) / 5**3, atol=1e-7)
