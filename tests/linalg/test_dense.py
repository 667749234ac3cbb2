"""The dense back end against NumPy, on both sides of each size at which it changes its way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp.linalg.cholesky import LAPACK_ORDER, LIBRARY_LAUNCHES, PANELS_ORDER, VECTOR_LANES
from jaxsqp.linalg.dense import Dense
from jaxsqp.linalg.matrices import Diagonals
from jaxsqp.xla.hints import scheduled


def check(n, m, lanes, shared=False, cpu=True, dtype=np.float64, decades=1):
    """W and J are given in wild units, and scaled back. The last lane's matrix is indefinite."""
    random, own = np.random.default_rng([n, m]), 1 if shared else lanes
    root, jacobian = random.normal(size=(own, n, n)), random.normal(size=(own, m, n))
    hessian = root @ root.mT / n + np.eye(n)
    wild_x, wild_c = (10 ** random.uniform(-decades, decades, size) for size in (n, m))
    u, r, ridge, top, bottom = (random.uniform(0.5, 2, (lanes, k)) for k in (n, m, m, n, m))
    primal = np.where(np.arange(lanes)[:, None] == max(lanes - 1, 1), -1e4, np.ones(n))

    def compute(hessian, jacobian, u, r, primal, ridge, top, bottom):
        one = jnp.ones(lanes, dtype)
        matrices = Dense.of(hessian, jacobian, lanes, cpu).scaled(u, r, one)
        room = matrices.assemble()
        factors, solution = matrices.factorise(room, Diagonals(primal, ridge, one), top, bottom)
        assert jax.tree.map(jnp.shape, room) == jax.tree.map(jnp.shape, factors)
        sizes = (
            matrices.map(jnp.abs).hessian_times(top),
            matrices.map(jnp.square).jacobian_times(top),
        )
        return factors.definite, jnp.concatenate(solution).T, jnp.concatenate(sizes).T

    given = hessian / wild_x / wild_x[:, None], jacobian / wild_x * wild_c[:, None]
    given += u * wild_x, r * wild_c, primal, ridge, top, bottom
    run = jax.jit(lambda *arrays: scheduled(lambda: compute(*arrays), lanes))
    with jax.enable_x64(dtype == np.float64):
        definite, found, sizes = jax.device_get(run(*(np.moveaxis(dtype(a), 0, -1) for a in given)))

    w, j = hessian * u[:, None] * u[..., None], jacobian * u[:, None] / r[..., None]
    matrix = np.block(
        [[w + primal[..., None] * np.eye(n), j.mT], [j, -ridge[..., None] * np.eye(m)]]
    )
    true = np.linalg.solve(matrix, np.hstack([top, bottom])[..., None])[..., 0]
    accuracy = 1e4 * np.finfo(dtype).eps
    np.testing.assert_array_equal(definite, primal[:, 0] > 0)
    np.testing.assert_allclose(found[definite], true[definite], atol=accuracy)
    products = np.concatenate([np.abs(w), j**2], axis=1) @ top[..., None]
    np.testing.assert_allclose(sizes, products[..., 0], rtol=accuracy)


@pytest.mark.parametrize(
    ("n", "m", "lanes"),
    [
        *[(n, 3, 1) for n in (1, 6, 7, LAPACK_ORDER - 1)],
        *[(n, m, VECTOR_LANES) for n, m in [(12, 0), (13, 1), (PANELS_ORDER, 2)]],
        (PANELS_ORDER + 1, 30, VECTOR_LANES),
        (LAPACK_ORDER, 40, VECTOR_LANES - 1),
    ],
)
def test_each_lane_has_its_own_matrices(n, m, lanes):
    check(n, m, lanes)


@pytest.mark.parametrize(("n", "m"), [(2, 70), (14, 20), (70, 60)])
def test_the_lanes_share_their_matrices(n, m):
    check(n, m, VECTOR_LANES, shared=True)


def test_shared_matrices_in_units_whose_products_overflow():
    check(12, 12, 3, shared=True, dtype=np.float32, decades=8)


@pytest.mark.parametrize("n", [LIBRARY_LAUNCHES - 1, LIBRARY_LAUNCHES])
def test_the_way_of_an_accelerator(n):
    check(n, 4, 3, cpu=False)


@pytest.mark.parametrize("shared", [True, False])
def test_only_a_matrix_that_reads_nothing_of_the_instance_is_stored_once(shared, x64):
    random, n, m, size = np.random.default_rng(0), 14, 11, VECTOR_LANES + 1
    rows, targets = random.normal(size=(size, m, n)), random.normal(size=(size, n))
    rows[:] = rows[0] if shared else rows

    def project(rows, target):
        fun, options = lambda x: jnp.sum((x - target) ** 2), jaxsqp.Options(linear_algebra="dense")
        return jaxsqp.minimize(fun, jnp.zeros(n), eq=lambda x: rows @ x, options=options).x

    given = rows[0] if shared else rows, targets
    lowered = jax.jit(jax.vmap(project, (None if shared else 0, 0))).lower(*given)
    assert (f"{m}x{n}x{size}xf64" in lowered.as_text()) != shared
    true = targets - (np.linalg.pinv(rows) @ rows @ targets[..., None])[..., 0]
    np.testing.assert_allclose(lowered.compile()(*given), true, atol=1e-7)
