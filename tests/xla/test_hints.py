"""XLA aborts on a kernel that it cannot compile, so all that may enter one is tried here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp.notices import warn_once
from jaxsqp.xla.hints import apart, fused, kernel, stored
from jaxsqp.xla.lanes import total

MATRIX = np.linspace(0.1, 0.9, 12, dtype=np.float32).reshape(3, 4)
UNARY = """negative abs sign floor ceil square sqrt exp expm1 log log1p sin cos tan tanh arcsin
    arccos arctan sinh cosh copy flip"""


def everything_safe(a):
    index = jnp.arange(3)[::-1]
    parts = [getattr(jnp, name)(a) for name in UNARY.split()]
    parts += [
        lax.rsqrt(a),
        lax.logistic(a),
        jnp.arctan2(a, 1 - a),
        a**a,
        jax.jvp(jnp.tanh, (a,), (a,))[1],
        a**3,
        lax.clamp(0.2, a, 0.5),
    ]
    parts += [jnp.where((a < 0.5) & ~(a == 0.3) | jnp.isfinite(a), a, 0), jax.nn.relu(a - 0.5)]
    parts += [a.sum(0), a.max(1), a.min(), a.prod(0), (a > 0.5).all(0), (a > 0.5).any(1), total(a)]
    parts += [
        jnp.cumsum(a, 1),
        a @ a[0],
        a[0] @ a[1],
        a[index],
        a.T,
        jnp.pad(a, 1),
        *jnp.split(a, 3),
    ]
    parts += [lax.dynamic_update_slice(a, lax.dynamic_slice(a, index[:2], (1, 2)), index[1:])]
    parts += [lax.scan(lambda carry, row: (carry * row, carry), a[0], a)[1]]
    parts += [lax.cond(a[0, 0] > 0.2, jnp.sin, jnp.cos, a), jnp.stack(jnp.unstack(a))]
    return jnp.concatenate([jnp.ravel(part).astype(a.dtype) for part in parts])


FUNCTIONS = {
    "every safe operation": (everything_safe, True),
    "a product of matrices": (lambda a: a @ a.T, False),
    "a scatter": (lambda a: a.at[jnp.array([0, 0])].add(1), False),
    "LAPACK": (lambda a: jnp.linalg.cholesky(jnp.diag(a[0])), False),
    "a sort": (jnp.sort, False),
    "a long sum": (lambda a: jnp.tile(a, (400, 1)).sum(0), False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_safe_programs_become_kernels_and_nothing_changes(name):
    function, safe = FUNCTIONS[name]

    def loop(a):
        return lax.fori_loop(0, 2, lambda k, sum: sum + function(a / (1 + k)), 0 * function(a))

    hinted = jax.jit(lambda a: fused(lambda: loop(a)))
    assert ("xla_cpu_small_call" in hinted.lower(MATRIX).as_text()) == safe
    np.testing.assert_allclose(hinted(MATRIX), jax.jit(loop)(MATRIX), rtol=1e-5)


HINTS = {
    "kernel": kernel(jnp.sin),
    "fused": lambda a: fused(lambda: jnp.sin(a)),
    "apart": lambda a: apart(jnp.sin(a)),
    "stored": lambda a: stored(jnp.sin(a)),
}


@pytest.mark.parametrize("name", HINTS)
def test_an_untried_jax_gets_no_undocumented_attribute(name, monkeypatch):
    def is_tagged():
        text = jax.jit(lambda a: HINTS[name](a)).lower(MATRIX).as_text()
        return any(word in text for word in ("frontend_attributes", "inlineable", "xla_cpu"))

    assert is_tagged()
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    warn_once.cache_clear()
    with pytest.warns(UserWarning, match="several times slower") as caught:
        assert not is_tagged()
        assert fused(lambda: 1) == fused(lambda: 1) == 1
    assert len(caught) == 1
    np.testing.assert_allclose(HINTS[name](MATRIX), np.sin(MATRIX), rtol=1e-6)
