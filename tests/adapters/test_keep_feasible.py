"""The optax transformation, against projections that are known in closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp import Status
from jaxsqp.adapters.optax import rounded_move

# Three separate sets, so that each part has its own formula: a sphere, a ball and a box.
PROJECTION = jaxsqp.keep_feasible(
    eq=lambda p: p["sphere"] @ p["sphere"] - 1,
    ineq=lambda p: {"ball": jnp.sum(p["ball"] ** 2) - 4},
    bounds=({"sphere": None, "ball": None, "box": 0}, {"sphere": None, "ball": None, "box": 1}),
)
update = jax.jit(PROJECTION.update)


def point(sphere, ball, box):
    parts = {"sphere": jnp.array(sphere), "ball": jnp.array(ball), "box": [*jnp.array(box)]}
    return jax.tree.map(jnp.float32, parts)


def projected(p):
    return {
        "sphere": p["sphere"] / jnp.linalg.norm(p["sphere"]),
        "ball": p["ball"] * jnp.minimum(1, 2 / jnp.linalg.norm(p["ball"])),
        "box": [jnp.clip(entry, 0, 1) for entry in p["box"]],
    }


@pytest.fixture
def params():
    return point([1, 0, 0], [[0.5, 0], [0, 0.5]], [0.5, 0.5])


@pytest.fixture
def push():
    return point([1, 2, -1], [[3, 1], [-1, 0]], [2, -0.25])


def test_the_parameters_land_on_the_nearest_feasible_point(params, push):
    first = PROJECTION.init(params)
    updates, state = update(push, first, params)
    expected = projected(optax.apply_updates(params, push))
    chex.assert_trees_all_close(optax.apply_updates(params, updates), expected, atol=1e-3)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, push)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    assert first.status == state.status == Status.SUCCESS and state.failures == 0
    assert_allclose(state.multipliers.eq, (3 - 1) / 2, rtol=1e-3)  # x (1 + 2λ) = (2, 2, -1)


def test_a_small_feasible_update_is_left_alone(params):
    small = point([0, 0, 0], [[1e-5, 0], [0, 0]], [0, -1e-5])
    updates, _ = update(small, PROJECTION.init(params), params)
    chex.assert_trees_all_close(updates, small, atol=1e-7)


def test_an_infeasible_start_is_repaired(params, push):
    updates, _ = update(params, PROJECTION.init(push), push)
    expected = projected(optax.apply_updates(params, push))
    chex.assert_trees_all_close(optax.apply_updates(push, updates), expected, atol=1e-3)


def test_a_warm_start_saves_iterations(params, push):
    updates, state = update(push, PROJECTION.init(params), params)
    params, rest = optax.apply_updates(params, updates), jax.tree.map(jnp.subtract, push, updates)
    _, cold = update(rest, PROJECTION.init(params), params)
    _, warm = update(rest, state, params)
    assert warm.iterations <= 1 < cold.iterations


def test_a_warm_start_does_not_hold_on_to_the_wrong_side(params, push):
    updates, state = update(push, PROJECTION.init(params), params)
    params = optax.apply_updates(params, updates)
    back = jax.tree.map(lambda leaf: -1.5 * leaf, params)
    updates, _ = update(back, state, params)
    expected = projected(optax.apply_updates(params, back))
    chex.assert_trees_all_close(optax.apply_updates(params, updates), expected, atol=1e-3)


def test_a_failed_projection_moves_nothing_and_says_so(params, push):
    _, good = update(push, PROJECTION.init(params), params)
    updates, bad = update(jax.tree.map(lambda leaf: leaf * np.nan, push), good, params)
    chex.assert_trees_all_equal(updates, jax.tree.map(jnp.zeros_like, params))
    chex.assert_trees_all_equal(bad.multipliers, good.multipliers)
    assert (bad.status, bad.failures) == (Status.NOT_FINITE, 1)
    _, later = update(push, bad, params)
    assert (later.status, later.failures) == (Status.SUCCESS, 1)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_rounding_breaks_no_bound_that_held_and_misses_only_narrow_boxes(dtype):
    random, decades = np.random.default_rng(0), 4 if dtype == "float16" else 30
    numbers = random.choice([-1, 1], (3, 500)) * 10 ** random.uniform(-decades, decades, (3, 500))
    (lower, upper), old = np.sort(numbers[:2], axis=0), jnp.asarray(numbers[2], dtype)
    x = jnp.float32(np.where(random.random(500) < 0.5, lower, upper))

    @jax.jit
    def apply(x):  # `old` is a constant here, which XLA would like to cancel
        box = (lower, None), (upper, None)
        move, _ = rounded_move((old, jnp.zeros(1)), (x, jnp.zeros(1)), box)
        return optax.apply_updates(old, move[:-1].astype(dtype))

    before, after = (np.asarray(a).astype(float) for a in (old, apply(x)))
    ulps = 4 * float(jnp.finfo(dtype).eps) * np.abs(numbers).max(axis=0)
    wide = upper - lower > ulps
    assert np.all((after >= lower)[wide | (before >= lower)])
    assert np.all((after <= upper)[wide | (before <= upper)])
    assert np.all(np.abs(after - x) <= ulps)


def test_tiny_bounds_and_a_narrow_box_under_vmap_with_derivatives():
    lower, push = np.array([1e-9, -np.inf, 3e-9, 0]), jnp.float32([-5, 5, -5, 1])
    uppers = np.float32([[np.inf, -1e-12, 4e-9, 9], [np.inf, -1e-20, 4, 9]])

    def advance(push, params, upper):
        guard = jaxsqp.keep_feasible(bounds=(lower, upper))
        updates, state = guard.update(push, guard.init(params), params)
        moved = optax.apply_updates(params, updates)
        return moved, (moved, state)

    def inside(params):
        return (lower <= np.float64(params)) & (np.float64(params) <= uppers)

    advance = jax.jit(jax.vmap(jax.jacfwd(advance, has_aux=True), (None, 0, 0)))
    slopes, (params, state) = advance(push, jnp.float32([[0.7, -3, 1, 1], [2, -0.1, 1, 2]]), uppers)
    assert inside(params).tolist() == [[1, 1, 0, 1], [1, 1, 1, 1]]
    assert np.all(params[:, 2] > 0) and np.abs(params[:, :3]).max() < 3e-7
    assert state.status.tolist() == [Status.PRECISION_LIMIT, Status.SUCCESS]
    assert_allclose(slopes[1], np.diag([0, 0, 0, 1]), atol=1e-5)
    _, (params, state) = advance(push, params, uppers)
    assert inside(params).all() and not state.status.any()


def test_update_needs_the_parameters(params, push):
    with pytest.raises(ValueError, match="needs the current parameters"):
        PROJECTION.update(push, PROJECTION.init(params))


def test_a_chain_in_a_scan_finds_an_eigenvector():
    matrix = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 5]])
    on_sphere = jaxsqp.keep_feasible(eq=lambda w: w @ w - 1)
    assert isinstance(on_sphere, optax.GradientTransformation)
    optimizer = optax.chain(optax.sgd(0.05, momentum=0.5), on_sphere)

    def train(carry, _):
        w, state = carry
        updates, state = optimizer.update(2 * matrix @ w, state, w)
        w = optax.apply_updates(w, updates)
        return (w, state), w

    w = jnp.array([1.0, 0, 0])
    (w, state), path = jax.lax.scan(train, (w, optimizer.init(w)), length=200)
    assert state[-1].failures == 0
    assert_allclose(np.linalg.norm(path, axis=1), 1, atol=1e-5)
    assert_allclose(np.abs(w), np.abs(np.linalg.eigh(matrix).eigenvectors[:, 0]), atol=1e-3)


def test_optaxs_utilities_find_the_parts_shaped_like_the_parameters():
    optimiser = jaxsqp.keep_feasible(eq=lambda p: {"sum": p["w"].sum()}, bounds=(0, 1))
    state = optimiser.init({"w": jnp.ones(2)})
    mapped = optax.tree_utils.tree_map_params(optimiser, lambda a: a + 1, state)
    assert mapped.multipliers.eq["sum"] == 0 and mapped.multipliers.lower["w"].tolist() == [1, 1]
    assert optimiser.update({}, optimiser.init({}), {})[0] == {}
