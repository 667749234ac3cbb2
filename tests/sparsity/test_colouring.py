"""Compressed derivatives, against dense autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsqp.sparsity.colouring import Colouring
from jaxsqp.sparsity.detection import hessian_pattern, jacobian_pattern
from jaxsqp.sparsity.pattern import Pattern


def arrow(x):
    """A band, a dense column and a dense row."""
    return jnp.append(jnp.sin(x[:-2]) * x[1:-1] * x[-1], x @ x)


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, weight: (3 * x**2 * weight,))


def compress(fn, size):
    x = jax.ShapeDtypeStruct((size,), np.float32)
    patterns = jacobian_pattern(fn, x), hessian_pattern(lambda x: fn(x).sum(), x)
    return *patterns, Colouring.of_jacobian(patterns[0]), Colouring.of_hessian(patterns[1])


def read(colouring, matrix):
    """The entries, from products with the dense matrix."""
    return colouring.entries(lambda v: matrix @ v, lambda w: matrix.T @ w, matrix.dtype)


def scattered(pattern, values):
    dense = np.zeros(pattern.shape, values.dtype)
    dense[pattern.rows, pattern.columns] = values
    return dense


@pytest.mark.parametrize(
    "fn",
    [arrow, lambda x: cube(x[1:] - x[:-1]), lambda x: 2 * x, lambda x: x[:0], jnp.cumprod],
    ids=["arrow", "custom vjp", "linear", "empty", "dense"],
)
def test_values_match_dense_autodiff(fn):
    jacobian_entries, hessian_entries, jacobian, hessian = compress(fn, 14)
    lanes = np.random.default_rng(0).uniform(0.5, 1.5, (14, 2)).astype(np.float32)

    def both_ways(x):
        def total(x):
            return fn(x).sum()

        dense = jax.jacobian(fn)(x), jax.hessian(total)(x)
        return read(jacobian, dense[0]), read(hessian, dense[1]), *dense

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        results = [np.asarray(r)[..., 1] for r in jax.jit(jax.vmap(both_ways, -1, -1))(lanes)]
    np.testing.assert_allclose(scattered(jacobian_entries, results[0]), results[2], 1e-4, 1e-5)
    np.testing.assert_allclose(scattered(hessian_entries, results[1]), results[3], 1e-4, 1e-5)


@pytest.mark.parametrize("size", [100, 10_000])
def test_passes_do_not_grow_with_size(size):
    *_, jacobian, hessian = compress(arrow, size)
    assert jacobian.passes == 2 + 1 + 1  # the band, the column and the row
    assert hessian.passes == 3 + 1


@pytest.mark.parametrize("seed", range(3))
def test_any_pattern_gives_back_its_matrix(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(40, 40)) * (random.random((40, 40)) < 0.04)
    matrix[random.integers(40, size=2)] = random.normal(size=(2, 40))
    matrix = (matrix + matrix.T).astype(np.float32)
    pattern = Pattern.from_entries(*np.nonzero(matrix), matrix.shape)

    for colouring in (
        Colouring.of_jacobian(pattern),
        Colouring.of_jacobian(pattern, only_reverse=True),
        Colouring.of_hessian(pattern),
    ):
        np.testing.assert_allclose(scattered(pattern, read(colouring, matrix)), matrix, 1e-5)
