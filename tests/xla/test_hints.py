"""XLA aborts on a kernel that it cannot compile, so all that may enter one is tried here."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsqp.jaxprs.queries import equations
from jaxsqp.notices import warn_once
from jaxsqp.xla.hints import scheduled
from jaxsqp.xla.lanes import total
from jaxsqp.xla.packing import pack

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
    "every safe operation": (everything_safe, None),
    "a product of matrices": (lambda a: a @ a.T, "dot_general"),
    "a scatter": (lambda a: a.at[jnp.array([0, 0])].add(1), "scatter-add"),
    "LAPACK": (lambda a: jnp.linalg.cholesky(jnp.diag(a[0])), "cholesky"),
    "a sort": (jnp.sort, "sort"),
    "a long sum across the lanes": (lambda a: jnp.tile(a, (1, 400)).sum(1), "reduce_sum"),
    "long reductions in each lane": (
        lambda a: (
            (b := jnp.tile(a, (400, 1))).sum(0) + b.max(0) + (b / 3).min(0) + (b > 0.8).any(0)
        ),
        None,
    ),
    "an update in place": (lambda a: lax.dynamic_update_slice(a, 2 * a[:1], (1, 0)), None),
    "an input that XLA finds unused": (lambda a: jnp.where(jnp.ones(4) > 0, 1.0, a) + 1, None),
    "nothing": (lambda a: jnp.sin(a[:0]).sum(0) + a[:0].sum(), None),
}


def hinted(function):
    return lambda *arrays: scheduled(lambda: function(*arrays), lanes=4)


def outside_kernels(program):
    """The names of the primitives that no call holds."""
    for equation in program.eqns:
        yield equation.primitive.name
        for name in "body_jaxpr", "branches":
            for inner in jax.tree.leaves(equation.params.get(name)):
                yield from outside_kernels(inner)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_safe_operations_enter_kernels_and_nothing_changes(name):
    function, unsafe = FUNCTIONS[name]

    def loop(a):
        add = lambda state: (state[0] + 1, state[1] + function(a / (1 + state[0])))
        return lax.while_loop(lambda state: state[0] < 2, add, (0, 0 * function(a)))[1]

    outside = set(outside_kernels(jax.make_jaxpr(hinted(loop))(MATRIX)))
    assert unsafe in outside if unsafe else "while" not in outside
    np.testing.assert_allclose(jax.jit(hinted(loop))(MATRIX), jax.jit(loop)(MATRIX), rtol=1e-4)


def count(name, program):
    return sum(equation.primitive.name == name for equation in equations(program))


def test_work_leaves_a_loop_but_not_a_branch_and_is_done_once():
    def loop(a):
        def step(b):
            return (
                jnp.sin(a) * b + jnp.sin(a) + lax.cond(b[0, 0] > 1, lambda: jnp.exp(a), lambda: b)
            )

        return lax.while_loop(lambda b: b[0, 0] < 1.2, step, a)

    program = jax.make_jaxpr(hinted(loop))(MATRIX)
    (inner,) = (e for e in equations(program) if e.primitive.name == "while")
    (branch,) = (e for e in equations(program) if e.primitive.name == "cond")
    assert count("sin", program) == 1 and count("sin", inner.params["body_jaxpr"]) == 0
    assert count("exp", program) == count("exp", branch.params["branches"]) == 1
    np.testing.assert_allclose(jax.jit(hinted(loop))(MATRIX), loop(MATRIX), rtol=1e-5)


def test_effects_keep_their_number_and_order():
    seen = []

    def noisy(a):
        note = functools.partial(jax.debug.callback, lambda v: seen.append(float(v)), ordered=True)
        note(jnp.tile(a, (400, 1)).max(0)[0])
        note(a[0, 0])
        note(a[0, 0])
        return a

    jax.jit(hinted(noisy))(MATRIX)
    jax.effects_barrier()
    assert seen == [MATRIX[-1, 0], MATRIX[0, 0], MATRIX[0, 0]]


def test_a_pytree_of_lanes_is_unpacked_as_it_was():
    lanes = {"a": MATRIX, "b": np.arange(4, dtype="int32"), "c": MATRIX > 0.5, "d": MATRIX[None]}
    packed = pack(jax.device_put(lanes))
    assert packed.rows.shape == (7, 4)
    jax.tree.map(
        functools.partial(np.testing.assert_array_equal, strict=True), packed.unpack(), lanes
    )


def test_an_untried_jax_gets_no_undocumented_attribute(monkeypatch):
    def is_tagged():
        text = jax.jit(hinted(jnp.sin)).lower(MATRIX).as_text()
        return any(word in text for word in ("frontend_attributes", "inlineable", "xla_cpu"))

    assert is_tagged()
    monkeypatch.setattr(jax, "__version_info__", (99, 0, 0))
    warn_once.cache_clear()
    with pytest.warns(UserWarning, match="several times slower") as caught:
        assert not is_tagged()
        np.testing.assert_allclose(hinted(jnp.sin)(MATRIX), np.sin(MATRIX), rtol=1e-6)
    assert len(caught) == 1
