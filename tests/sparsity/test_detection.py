"""Detected patterns and linear rows, against dense autodiff and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from jaxsqp.notices import warn_once
from jaxsqp.sparsity.detection import hessian_pattern, jacobian_pattern, linear_rows
from jaxsqp.sparsity.pattern import TooDense

SIZE = 24
SHUFFLE = np.random.default_rng(0).permutation(SIZE)
BAND = (np.eye(SIZE) + 2 * np.eye(SIZE, k=2)).astype(np.float32)


def vector(size, dtype=np.float32):
    return jax.ShapeDtypeStruct((size,), dtype)


def mask(pattern):
    dense = np.zeros(pattern.shape, bool)
    dense[pattern.rows, pattern.columns] = True
    return dense


def observed(fn, points):
    """Where the Jacobian of `fn`, and the Hessian of any entry, is nonzero at some point."""
    both = jax.vmap(lambda x: (jax.jacrev(fn)(x), jax.hessian(fn)(x)))
    jacobians, hessians = map(np.asarray, quickly_compiled(both, points))
    return (jacobians != 0).any(0), (hessians != 0).any((0, 1))


def quickly_compiled(fn, *args):
    return jax.jit(fn).lower(*args).compile({"xla_backend_optimization_level": 0})(*args)


def detected(fn, size=SIZE):
    hessian = hessian_pattern(lambda x, w: jnp.sum(w * fn(x)), vector(size), vector(1))
    return mask(jacobian_pattern(fn, vector(size))), mask(hessian)


def points(count=16, size=SIZE):
    return np.random.default_rng(1).uniform(-1, 1, (count, size)).astype(np.float32)


@jax.custom_jvp
def rounded_straight_through(x):
    return jnp.round(x)


rounded_straight_through.defjvp(lambda x, dx: (jnp.round(x[0]), dx[0]))


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, weight: (jnp.cos(x) * weight,))


def fill_by_counter(x):
    def write(i, out):
        return out.at[i].set(x[i] * x[i + 1])

    return lax.fori_loop(0, SIZE - 1, write, jnp.zeros(SIZE - 1))


def delayed(x, reverse=False):
    return lax.scan(lambda last, now: (now, last * now), x[3], x, reverse=reverse)[1]


def blocks(solve):
    def one(block):
        return solve(block[:4].reshape(2, 2) + 4 * jnp.eye(2), block[4:])

    return lambda x: jax.vmap(one)(x.reshape(-1, 6)).ravel()


EXACT = {
    "slices": lambda x: x[2::3] * x[:-2:3] + x[::-3],
    "joins": lambda x: jnp.concatenate([jnp.stack(jnp.split(x, 2), 1).ravel(), jnp.tile(x[:2], 2)]),
    "pad": lambda x: lax.pad(x[:6] ** 2, x[9], [(-1, 2, 1)]),
    "transpose": lambda x: (x.reshape(2, 3, 4).transpose(2, 0, 1) ** 2).sum(1).ravel(),
    "roll": lambda x: jnp.roll(x, 5) / (2 + x),
    "gather": lambda x: x[SHUFFLE] * x[(jnp.arange(SIZE) * 5 - 7) // 3 % SIZE],
    "gather windows": lambda x: x.reshape(4, 6)[np.array([3, 0]), 1:4].ravel() ** 2,
    "gather outside": lambda x: x.at[np.array([1, 99])].get(mode="fill", fill_value=0) ** 2,
    "gather clipped": lambda x: x.at[np.array([1, 99])].get(mode="clip") ** 2,
    "gather batched": lambda x: jax.vmap(jnp.take)(x.reshape(4, 6), np.array([5, 0, 2, 2])),
    "scatter": lambda x: x.at[np.array([4, 1, 99])].set(x[10:13] ** 2),
    "scatter add": lambda x: jax.ops.segment_sum(x, SHUFFLE // 3, 8) ** 2,
    "scatter mask": lambda x: x**2 * jnp.ones(SIZE).at[::2].set(0),
    "dynamic slice": lambda x: lax.dynamic_slice(x, [jnp.int32(22)], [4]) ** 2,
    "dynamic update": lambda x: lax.dynamic_update_slice(x, x[:3] ** 2, [jnp.int32(7)]),
    "constant matrix": lambda x: (BAND @ x) ** 2,
    "matrix product": lambda x: (x[:12].reshape(2, 2, 3) @ x[12:].reshape(2, 3, 2)).ravel(),
    "diagonal matrix": lambda x: jnp.diag(x) @ x[::-1],
    "cumsum": lambda x: lax.cumsum(x.reshape(4, 6), 1, reverse=True).ravel(),
    "convolution": lambda x: jnp.convolve(x, np.float32([1, 0, 2]), "same") ** 2,
    "kinks": lambda x: jnp.maximum(x[1:], x[:-1]) + jnp.abs(x[1:]),
    "where": lambda x: jnp.where(x.sum() > 0, x**2, x[::-1]),
    "stop gradient": lambda x: x * lax.stop_gradient(x @ x),
    "calls": lambda x: jax.jit(jax.checkpoint(lambda y: y[1:] * y[:-1]))(x),
    "custom vjp": sine,
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, lambda y: y[::-1], x),
    "known cond": lambda x: lax.switch(jnp.int32(1), [jnp.sin, lambda y: y[::-1]], x),
    "long scan": delayed,
    "short scan": lambda x: delayed(x[:5]),
    "reverse scan": lambda x: delayed(x, reverse=True),
    "running sum": lambda x: lax.scan(lambda total, y: (total + y**2, total), 0.0, x)[1],
    "fori loop": fill_by_counter,
    "nested scans": lambda x: lax.map(lambda y: delayed(x)[:2] * y, x[:18]).ravel(),
}
BLOCKS = {
    "solve": blocks(jnp.linalg.solve),
    "cholesky": blocks(lambda a, b: jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(a), True), b)),
    "sort": blocks(lambda a, b: jnp.sort(a.ravel())[:2] * b),
    "scatter multiply": blocks(lambda a, b: b.at[1].mul(a[0, 0])),
}


@pytest.mark.parametrize("name", EXACT)
def test_patterns_are_exact(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = detected(EXACT[name])
    for pattern, truth in zip(found, observed(EXACT[name], points()), strict=True):
        np.testing.assert_array_equal(pattern, truth)


@pytest.mark.parametrize("name", BLOCKS)
def test_batched_dense_operations_stay_within_each_block(name):
    limits = [np.kron(np.eye(4), np.ones((rows, 6))) for rows in (2, 6)]
    truths = observed(BLOCKS[name], points(4))
    for pattern, truth, limit in zip(detected(BLOCKS[name]), truths, limits, strict=True):
        assert (truth <= pattern).all() and (pattern <= limit).all()


def random_program(seed):
    random = np.random.default_rng(seed)

    def index():
        return random.integers(8, size=8)

    operations = [
        lambda a, b, _: a + b,
        lambda a, b, _: a * b,
        lambda a, b, _: a / (2 + b**2),
        lambda a, b, _: jnp.sin(a),
        lambda a, b, i: a[i] - b,
        lambda a, b, i: a * (i > 3),
        lambda a, b, i: jnp.where(i > 3, a, b),
        lambda a, b, i: jnp.where(a > 0, b, a[i]),
        lambda a, b, i: a.at[i[:3]].add(b[:3]),
        lambda a, b, i: a.at[i[0]].set(b[i[1:3]].prod()),
        lambda a, b, i: a.at[jnp.argmax(b)].set(b[0]),
        lambda a, b, i: jnp.take_along_axis(a.reshape(4, 2), (b.reshape(4, 2) > 0) * 1, 1).ravel(),
        lambda a, b, _: (a.reshape(2, 2, 2) @ b.reshape(2, 2, 2)).ravel(),
        lambda a, b, _: lax.cond(a[0] > 0, lambda: jnp.roll(a, 1), lambda: b),
        lambda a, b, _: lax.scan(lambda last, now: (now, last * now), b[0], a)[1],
        lambda a, b, i: lax.fori_loop(0, 17, lambda k, c: c.at[k % 3].add(b[k % 2] * c[7]), a),
    ]
    steps = [
        (operations[random.integers(len(operations))], random.integers(k + 1), index())
        for k in range(4)
    ]

    def program(x):
        values = [x]
        for operation, other, indices in steps:
            values.append(operation(values[-1], values[other][::-1], indices))
        return values[-1]

    return program


@pytest.mark.parametrize("seed", range(20))
def test_random_programs_stay_within_what_is_detected(seed):
    fn, at = random_program(seed), points(8, 8)
    at[0] = 0  # where most derivatives vanish by accident
    both = jax.vmap(lambda x: (fn(x), jax.jacfwd(fn)(x), jax.jacfwd(jax.jacfwd(fn))(x)))
    values, jacobians, hessians = map(np.asarray, quickly_compiled(both, at))
    jacobian, hessian = detected(fn, 8)
    assert not jacobians[:, ~jacobian].any() and not hessians[:, :, ~hessian].any()
    linear = linear_rows(fn, vector(8))
    predicted = values[0] + at @ jacobians[0].T
    np.testing.assert_allclose(values[:, linear], predicted[:, linear], atol=1e-4)


def test_unknown_values_are_never_taken_for_zero():
    def fn(x, data):
        return jnp.stack([data["weights"][0] * x[0], x.reshape(2, 2)[1, data["index"][0]]])

    data = {"weights": vector(1), "index": vector(1, np.int32)}
    found = mask(jacobian_pattern(fn, vector(4), data))
    assert found[0].tolist() == [1, 0, 0, 0] and found[1].tolist() == [0, 0, 1, 1]


def test_closed_over_tracers_are_unknown():
    def analyse(weights):
        assert mask(jacobian_pattern(lambda x: weights @ x, vector(3))).all()
        assert linear_rows(lambda x: weights @ x, vector(3)).all()

    jax.eval_shape(analyse, np.zeros((2, 3), np.float32))


def test_while_covers_any_number_of_steps():
    def fn(x):
        def shift(y):
            return y.at[1:3].set(y[:2])

        return lax.while_loop(lambda y: y[3] < y[2], shift, x)

    expected = np.tril(np.ones((4, 4), bool))
    expected[3, :3] = False
    np.testing.assert_array_equal(detected(fn, 4)[0], expected)
    assert not linear_rows(fn, vector(4))[1:3].any()


def test_while_with_a_known_counter_is_followed_exactly():
    def fn(x):
        def write(s):
            return (s[0] + 1, s[1].at[s[0]].set(x[s[0]] ** 2))

        return lax.while_loop(lambda s: s[0] < 3, write, (0, jnp.zeros(4)))[1]

    for pattern in detected(fn, 4):
        np.testing.assert_array_equal(pattern, np.diag([1, 1, 1, 0]))


def test_a_custom_rule_may_pass_through_a_jump():
    np.testing.assert_array_equal(detected(rounded_straight_through)[0], np.eye(SIZE))


@pytest.mark.parametrize(
    "fn", [lambda x: jax.pure_callback(np.sin, vector(4), x), lambda x: jnp.fft.fft(x).real]
)
def test_unknown_operations_count_as_dense(fn):
    assert all(pattern.all() for pattern in detected(fn, 4))
    assert not linear_rows(fn, vector(4)).any()


def test_a_familiar_name_with_unfamiliar_parameters_counts_as_dense():
    changed = Primitive("slice")
    changed.def_abstract_eval(lambda x, novelty: x)
    warn_once.cache_clear()
    with pytest.warns(UserWarning, match=r"sparsity of `slice`.*TypeError") as caught:
        assert all(pattern.all() for pattern in detected(lambda x: changed.bind(x, novelty=1), 4))
    assert len(caught) == 1


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="needs mutable arrays")
def test_mutable_arrays_count_as_dense():
    def fn(x):
        store = jax.new_ref(jnp.zeros(4))
        store[...] = x**2
        return store[...]

    assert all(pattern.all() for pattern in detected(fn, 4))


def test_linear_rows():
    def fn(x, p):
        linear = [p[0] * x[0] - x[1] / p[1], jnp.sin(p[0]), x.mean(), 0 * x[0] ** 2, x[1] ** 1]
        linear += [jnp.where(p[0] > 0, x[0], x[1]), jnp.linalg.solve(jnp.diag(p), x)[0]]
        linear += [lax.fori_loop(0, 100, lambda _, y: p[0] * y + x[1], x[0])]
        curved = [x[0] * x[1], 1 / x[0], jnp.abs(x[0]), x.max(), jnp.where(x[0] > 0, x[1], 0)]
        curved += [x[0] + jnp.floor(x[1]), jnp.where(x[0] > 0, 1.0, 2.0), jax.nn.relu(x[0])]
        curved += [p[jnp.argmax(x)], lax.fori_loop(0, 100, lambda _, y: y * x[1], 1.0)]
        return jnp.stack(linear + curved)

    assert linear_rows(fn, vector(2), vector(2)).tolist() == [True] * 8 + [False] * 10


def test_no_rows():
    assert linear_rows(lambda x: x[:0], vector(3)).shape == (0,)
    assert jacobian_pattern(lambda x: x[:0], vector(3)).shape == (0, 3)
    assert hessian_pattern(jnp.sum, vector(3)).rows.size == 0


def test_a_long_scan_with_a_clock_and_a_budget():
    steps = 10_000

    def fn(x):
        def step(state, _):
            i, time, spent = state
            return (i + 1, time + x[-1], spent + x[i] ** 2), x[i] * time

        (_, _, spent), rows = lax.scan(step, (0, x[-1], 0.0), length=steps)
        return jnp.append(rows, spent)

    pattern = jacobian_pattern(fn, vector(steps + 1))
    np.testing.assert_array_equal(pattern.row_lengths(), [2] * steps + [steps])


def test_dense_results_are_refused_but_dense_detours_are_not():
    x = vector(50_000)
    with pytest.raises(TooDense):
        hessian_pattern(lambda x: x.sum() ** 2, x)
    with pytest.raises(TooDense):
        jacobian_pattern(lambda x: x - x.mean(), x)
    assert jacobian_pattern(lambda x: jnp.var(x)[None], x).rows.size == x.size
    assert hessian_pattern(lambda x: x @ x + 0 * (x * x.sum()).sum(), x).rows.size == x.size
