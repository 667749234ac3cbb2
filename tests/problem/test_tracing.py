"""What is traced, compiled and lowered, and how often."""

import subprocess
import sys

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.runtime import batch
from jaxsqp.runtime.solve import Solver


def project(target, x0=(1.0, 1.0)):
    return jaxsqp.minimize(
        lambda x, target: jnp.sum((x - target) ** 2),
        jnp.array(x0),
        (target,),
        eq=lambda x, _: jnp.sum(x**2) - 1,
        bounds=(-2, 2),
    )


def on_circle(targets):
    return targets / np.linalg.norm(targets, axis=-1, keepdims=True)


def test_new_values_do_not_trace_again():
    traced_once = jax.jit(chex.assert_max_traces(lambda *inputs: project(*inputs), n=1))
    for target in np.float32([[3, 4], [-1, 2]]):
        np.testing.assert_allclose(traced_once(target, target / 2).x, on_circle(target), atol=1e-4)


def test_calls_outside_jit_do_not_compile_again_and_are_never_stale(caplog):
    centre = jnp.array([1.0, 2.0])

    def fun(x, weight):
        return weight * jnp.sum((x - centre) ** 2) + jnp.sum(jax.nn.softplus(x - 50))

    jaxsqp.minimize(fun, jnp.zeros(2), (1.0,))
    centre = jnp.array([3.0, 4.0])
    with jax.log_compiles():
        solution = jaxsqp.minimize(fun, centre - 1, (2.0,))
    assert not any("_minimize" in record.message for record in caplog.records)
    np.testing.assert_allclose(solution.x, [3, 4], atol=1e-4)


@pytest.mark.parametrize("gradient", [False, True])
def test_a_batch_lowers_for_cuda_with_no_callback_and_no_chunks(gradient):
    def total(targets):
        return jax.vmap(project)(targets).x.sum()

    traced = jax.jit(jax.grad(total) if gradient else total).trace(jnp.ones((1000, 2)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "tensor<2x2x1000xf32>" in text
    for unwanted in "callback", "custom_call", "xla_cpu", "x128x":
        assert unwanted not in text


def test_products_ask_for_full_precision():
    traced = jax.jit(lambda a: jaxsqp.minimize(lambda x: x @ a @ x, jnp.ones(30)).x).trace(
        jnp.eye(30)
    )
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_the_accelerators_layout_gives_the_same_answers(monkeypatch):
    monkeypatch.setattr(batch, "CPUS", ())
    targets = np.random.default_rng(0).normal(size=(301, 2)).astype(np.float32)
    np.testing.assert_allclose(jax.vmap(project)(targets).x, on_circle(targets), atol=1e-3)


def test_a_batch_is_traced_once_for_its_platform_and_only_when_lowered(monkeypatch):
    seen, call = [], Solver.__call__
    monkeypatch.setattr(Solver, "__call__", lambda s, b: seen.append(b[2:]) or call(s, b))
    traced = jax.jit(jax.vmap(jax.vmap(project))).trace(jnp.ones((3, 77, 2)))
    assert not seen
    traced.lower()
    assert seen == [(231, batch.Target(cpu=True))]


def test_export_for_two_platforms_after_the_precision_has_changed_back():
    with jax.enable_x64():
        traced = jax.jit(jax.vmap(project)).trace(np.array([[3.0, 4], [0, 2]]))
    assert "f64" in traced.lower().as_text()
    exported = jax.export.export(jax.jit(lambda t: project(t).x), platforms=("cpu", "cuda"))
    point = np.float32([3, 4])
    np.testing.assert_allclose(exported(point).call(point), [0.6, 0.8], atol=1e-4)


def test_a_function_may_call_back_and_jit_may_be_disabled():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x, ordered=True)
        return (x - 3) ** 2

    jax.jit(lambda x0: (jaxsqp.minimize(fun, x0), None)[1])(0.0)
    jax.effects_barrier()
    np.testing.assert_allclose([seen[0], seen[-1]], [0, 3], atol=1e-4)
    jax.jit(jax.grad(lambda a: jaxsqp.minimize(lambda x: fun(x - a), 0.0).x)).lower(0.0)
    with jax.disable_jit():
        solution = jaxsqp.minimize(jnp.square, 0.0, options=jaxsqp.Options(max_iter=0))
    assert solution.success


def test_nested_vmap_with_shared_and_mapped_inputs():
    targets, starts = np.float32([[3, 4], [1, 0], [0, -2]]), np.float32([[1, 1], [-1, 0.5]])
    grid = jax.vmap(jax.vmap(project, (0, None)), (None, 0))(targets, starts)
    np.testing.assert_allclose(grid.x, [on_circle(targets)] * 2, atol=1e-4)
    assert jax.vmap(project)(np.zeros((0, 2), np.float32)).x.shape == (0, 2)


def test_jaxs_strict_modes():
    def slope(target):
        return jax.vmap(jax.grad(lambda target: project(target).x[0]))(target)

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.checking_leaks(),
        jax.debug_nans(),
    ):
        found = slope(jnp.array([[3.0, 4.0]] * 2))
    np.testing.assert_allclose(found, [[0.128, -0.096]] * 2, atol=1e-4)


def test_import_changes_no_configuration():
    program = (
        "import jax; before = dict(jax.config.values); import jaxsqp;"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
