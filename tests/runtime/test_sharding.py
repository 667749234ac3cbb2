"""Batches over several devices and processes, each started afresh so that JAX can be set up."""

import socket
import subprocess
import sys

import jax.numpy as jnp
import pytest

import jaxsqp

PRELUDE = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxsqp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
jax.config.update("jax_disable_most_optimizations", True)

def root(scale, value):
    return jaxsqp.minimize(lambda x: -x, 1.0, ineq=lambda x: x**2 - scale * value).x

def check_total_and_gradient(values):
    spread = jaxsqp.sharded_vmap(root, (None, 0))
    found = jax.jit(jax.value_and_grad(lambda scale: spread(scale, values).sum()))(1.0)
    total = np.sqrt(values).sum()
    np.testing.assert_allclose([np.asarray(a) for a in found], [total, total / 2], rtol=1e-4)
"""
DEVICES = """
jax.config.update("jax_num_cpu_devices", 2)
check_total_and_gradient(np.linspace(1, 9, 301, dtype=np.float32))
values = np.linspace(1, 9, 300, dtype=np.float32)
mesh, batched = Mesh(np.array(jax.devices()), ("i",)), jax.vmap(lambda value: root(1.0, value))
sharded = jax.device_put(values, NamedSharding(mesh, P("i")))
np.testing.assert_allclose(jax.jit(batched)(sharded), np.sqrt(values), rtol=1e-4)
"""
MESHES = """
jax.config.update("jax_num_cpu_devices", 2)
values, batched = np.float32([1, 4, 9, 16]), jax.vmap(root, (None, 0))
automatic = Mesh(np.array(jax.devices()), ("i",))
explicit = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Explicit,))
split = jax.device_put(values, NamedSharding(explicit, P("i")))

def with_gradient(function, **shardings):
    return jax.jit(jax.value_and_grad(lambda *a: function(*a).sum()), **shardings)

def check(results):
    np.testing.assert_allclose([np.asarray(a) for a in results], [10, 5], rtol=1e-4)

check(with_gradient(batched, in_shardings=(None, NamedSharding(automatic, P("i"))))(1.0, values))
check(with_gradient(batched)(1.0, split))
mapped = jax.shard_map(batched, mesh=automatic, in_specs=(P(), P("i")), out_specs=P("i"))
check(with_gradient(mapped)(1.0, values))
with jax.set_mesh(explicit):
    with_gradient(batched).lower(1.0, split)
    roots = jaxsqp.sharded_vmap(root, (None, 0))(1.0, values[:3])
np.testing.assert_allclose(roots, [1, 2, 3], rtol=1e-4)
spread = jax.jit(batched, in_shardings=(None, NamedSharding(automatic, P("i"))))
any_size = jax.ShapeDtypeStruct(jax.export.symbolic_shape("2 * b"), np.float32)
assert "manual_computation" not in jax.export.export(spread)(1.0, any_size).mlir_module()
"""
COLLECTIVES = """
import warnings, pytest
from jax import lax
warnings.simplefilter("error", UserWarning)
jax.config.update("jax_num_cpu_devices", 2)
mesh = Mesh(np.array(jax.devices()), ("i",))
data = np.random.default_rng(0).uniform(-4, 4, (2, 300)).astype(np.float32)

def spread(function, out=P("i"), **options):
    each = jax.vmap(jax.vmap(function)) if out else lambda a: jax.vmap(function)(a[0])
    return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("i"), out_specs=out, **options))

def swapped(a):
    other = lambda: lax.ppermute(a, "i", [(0, 1), (1, 0)])
    return jaxsqp.minimize(lambda x: jnp.cosh(x - other()), 0.0).x

def shared(a, start=0.0):
    return jaxsqp.minimize(lambda x: lax.psum(jnp.cosh(x - a), "i"), start).x

np.testing.assert_allclose(spread(swapped)(data), data[::-1], atol=1e-2)
np.testing.assert_allclose(spread(shared, P())(data), data.mean(0), atol=1e-2)

untyped = spread(shared, check_vma=False), jax.pmap(jax.vmap(shared), "i")
for tied in spread(lambda a: shared(a, a)), *untyped:
    with pytest.raises(ValueError, match="depends on x"):
        jax.eval_shape(tied, data)

def by_hand(a):
    total = jax.custom_vjp(lambda x: lax.psum(jnp.cosh(x - a), "i"))
    total.defvjp(lambda x: (total(x), x), lambda x, g: (g * lax.psum(jnp.sinh(x - a), "i"),))
    return jaxsqp.minimize(total, 0.0).x

with pytest.warns(UserWarning, match="right only if every device has the same x"):
    jax.eval_shape(spread(by_hand, check_vma=False), data)
"""
PROCESS = """
jax.config.update("jax_cpu_collectives_implementation", "gloo")
address = sys.argv[1]
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
assert jax.device_count() == 2 * jax.local_device_count()
check_total_and_gradient(np.linspace(1, 9, 7, dtype=np.float32))
"""


def test_two_devices():
    subprocess.run([sys.executable, "-c", PRELUDE + DEVICES], check=True, timeout=400)


def test_a_batch_on_each_kind_of_mesh():
    subprocess.run([sys.executable, "-c", PRELUDE + MESHES], check=True, timeout=400)


def test_collectives_in_batches_that_go_through_the_queue():
    subprocess.run([sys.executable, "-c", PRELUDE + COLLECTIVES], check=True, timeout=400)


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", PRELUDE + PROCESS, address]
    processes = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_bad_axes_are_named():
    with pytest.raises(ValueError, match="in_axes must be 0 or None"):
        jaxsqp.sharded_vmap(jnp.sin, 1)(jnp.ones((2, 2)))
    with pytest.raises(ValueError, match="one first axis"):
        jaxsqp.sharded_vmap(jnp.add)(jnp.ones(2), jnp.ones(3))
