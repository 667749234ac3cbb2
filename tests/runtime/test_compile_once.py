"""A solve, its batch and its gradient can be kept: in JAX's persistent cache, or exported."""

import os
import subprocess
import sys

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.api import minimize as entry
from jaxsqp.runtime import batch

TARGETS = np.float32([[3, 4], [-5, 12]])


def project(target):
    fun = lambda x: jnp.sum((x - target) ** 2)
    return jaxsqp.minimize(fun, jnp.ones(2), eq=lambda x: x @ x - 1).x


def everything(targets):
    first = lambda target: project(target)[0]
    return *jax.value_and_grad(first)(targets[0]), jax.vmap(project)(targets)


def check(value, slope, batch):
    np.testing.assert_allclose([value, *slope], [0.6, 0.128, -0.096], atol=1e-4)
    np.testing.assert_allclose(batch, TARGETS / np.array([[5], [13]]), atol=1e-4)


def test_an_export_survives_serialisation():
    stored = jax.export.export(jax.jit(everything))(TARGETS).serialize()
    check(*jax.export.deserialize(stored).call(TARGETS))


def test_a_second_process_compiles_nothing(tmp_path):
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "JAX_LOG_COMPILES": "1",
    }
    command, environment = [sys.executable, __file__], os.environ | settings
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    )
    hit = "cache hit for 'jit_everything'"
    assert hit not in first and hit in second


@pytest.mark.parametrize("cpus", [("cpu",), ()])
def test_only_a_cpu_goes_without_optimisation(monkeypatch, cpus):
    monkeypatch.setattr(batch, "CPUS", cpus)
    for name in "_optimised", "_unoptimised":
        monkeypatch.setattr(entry, name, lambda *_, name=name: name)
    assert jaxsqp.minimize(jnp.square, 1.0) == ("_unoptimised" if cpus else "_optimised")


def test_the_target_is_the_device_in_use_and_not_the_default_backend(monkeypatch):
    cpu = jax.devices("cpu")[0]
    loose, committed = jnp.ones(2), jax.device_put(jnp.ones(2), cpu)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not entry.target_of([loose, 1.0]).cpu and entry.target_of([loose, committed]).cpu
    for device in cpu, "cpu":
        with jax.default_device(device):
            assert entry.target_of([loose]).cpu


if __name__ == "__main__":
    check(*jax.jit(everything)(TARGETS))
