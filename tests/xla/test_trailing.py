"""The vmap that keeps its axis last gives what JAX's own gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp.xla.trailing import vmap_last


def stages(z, a):
    def rates(s):
        return jnp.hstack([s[2:4], jnp.sin(s[0]) * s[3] * a[0], s[1] ** 2 + jnp.sum(s[1:3])])

    return jnp.sum(jax.vmap(rates)(z.reshape(3, 4)) ** 3) + z[2:7] @ z[4:9] + jnp.sum(z[::2] ** 3)


def two_axes(z, a):
    m = z.reshape(3, 4)
    return jnp.sum(m[1:] ** 3) + jnp.sum(m[:, :2] ** 2) * a[1] + m[1, 2] * jnp.sum(m[:0])


FUNCTIONS = {
    "overlapping pieces": jax.grad(stages),
    "pieces along two axes": jax.grad(two_axes),
    "pads that are no pieces": lambda z, a: (
        jnp.pad(z, 1, constant_values=2.0),
        jax.lax.pad(z, 0.0, [(-1, 2, 0)]),
        jnp.pad(z, 1, constant_values=a[0]),
    ),
    "shapes": lambda z, a: (
        z.reshape(2, 3, 2).transpose(1, 0, 2) * a[None, None],
        jnp.stack([z[:2], a]),
        a,
    ),
    "indices": lambda z, a: jnp.zeros(3).at[np.arange(12) % 3].add(z[::-1])[jnp.argmax(a)],
    "fixed indices": lambda z, a: (
        (z.reshape(4, 3)[np.array([3, 0, 3])] * a[0]).at[np.array([1, 1])].add(z[:3])
    ),
    "a branch": lambda z, a: jax.lax.cond(z[0] > a[0], jnp.cumsum, lambda z: jnp.maximum(z, 0), z),
    "a rule": lambda z, a: jax.nn.softplus(z) * a[0],
    "a loop": lambda z, a: jax.lax.scan(lambda c, v: (c * v + a[0], c), 1.0, z),
}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_agrees_with_vmap(name, shared):
    random, function = np.random.default_rng(0), FUNCTIONS[name]
    z, a = random.normal(size=(12, 5)), random.normal(size=2 if shared else (2, 5))
    found = jax.jit(lambda *arrays: vmap_last(function, arrays, [True, not shared]))(z, a)
    expected = jax.jit(jax.vmap(function, (-1, None if shared else -1), -1))(z, a)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, strict=True)
