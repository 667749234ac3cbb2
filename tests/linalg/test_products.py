"""Sparse products against dense ones."""

import jax
import numpy as np
import pytest

from jaxsqp.linalg.sparse import Product
from jaxsqp.linalg.sparse.products import MOST_RECTANGLES

LENGTHS = {
    "no rows": [],
    "no entries": [0, 0, 0],
    "even": [3] * 50,
    "short and uneven": [0, 1, 4, 2, 0, 3] * 9,
    "mostly empty": [0] * 3000 + [5],
    "one long row": [2] * 300 + [100_000] + [0] * 300,
    "every length": 3000 // np.arange(1, 4000),
}


@pytest.mark.parametrize(("dtype", "lanes"), [("float32", 1), ("float64", 3)])
@pytest.mark.parametrize("name", LENGTHS)
def test_a_product_and_its_transpose(name, dtype, lanes):
    random, lengths = np.random.default_rng(0), np.array(LENGTHS[name], int)
    rows = random.permutation(np.arange(len(lengths)).repeat(lengths))
    columns, entries = random.integers(0, 700, len(rows)), random.normal(size=(len(rows), lanes))
    for to, of, shape in (rows, columns, (len(lengths), 700)), (columns, rows, (700, len(lengths))):
        vector, expected = random.normal(size=(shape[1], lanes)), np.zeros((shape[0], lanes))
        np.add.at(expected, to, entries * vector[of])
        product = Product.of(to, of, shape)
        with jax.enable_x64(dtype == "float64"):
            result = jax.jit(product)(entries.astype(dtype), vector.astype(dtype))
        tolerance = 1000 * np.finfo(dtype).eps * abs(expected).max(initial=1)
        np.testing.assert_allclose(result, expected, atol=tolerance)
        assert result.dtype == dtype and len(product.rectangles) <= MOST_RECTANGLES
        assert product.present.size <= 3 * (len(rows) + shape[0])


def test_a_symmetric_matrix_from_one_triangle_that_all_lanes_share():
    product = Product.of([0, 1, 0, 2], [0, 0, 1, 2], (3, 3), sources=[0, 1, 1, 2])
    result = jax.jit(product)(np.array([[2.0], [3], [5]]), np.eye(3))
    np.testing.assert_array_equal(result, [[2, 3, 0], [3, 0, 0], [0, 0, 5]])


def test_padding_does_not_spread_an_infinity():
    product = Product.of([0, 0, 1], [0, 1, 1], (3, 2))
    result = jax.jit(product)(np.ones((3, 1)), np.array([[np.inf], [1]]))
    np.testing.assert_array_equal(result[:, 0], [np.inf, 1, 0])
