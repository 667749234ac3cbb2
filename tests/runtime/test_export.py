"""`jax.export` with symbolic sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxsqp


def exported(function, shape, **options):
    spec = jax.ShapeDtypeStruct(export.symbolic_shape(shape), np.float32)
    return export.export(jax.jit(function), **options)(spec)


def test_nested_batches_and_data_of_any_size_with_a_gradient():
    def root_of_mean(data):
        return jaxsqp.minimize(lambda x: -x, 1.0, ineq=lambda x: jnp.mean(x**2 - data)).x

    both = exported(jax.vmap(jax.vmap(jax.value_and_grad(root_of_mean))), "a, b, n")
    data = np.random.default_rng(0).uniform(1, 9, (3, 50, 4)).astype(np.float32)
    (roots, slopes), expected = both.call(data), np.sqrt(data.mean(-1))
    np.testing.assert_allclose(roots, expected, rtol=1e-3)
    np.testing.assert_allclose(slopes, np.stack([1 / (8 * expected)] * 4, -1), rtol=1e-3)


def test_a_symbolic_number_of_rows_is_refused():
    with pytest.raises(ValueError, match="fixed number of rows or residuals"):
        exported(lambda a: jaxsqp.minimize(jnp.square, 1.0, ineq=lambda x: a - x).x, "m")
    with pytest.raises(ValueError, match="fixed number of rows or residuals"):
        exported(lambda a: jaxsqp.least_squares(lambda x: a - x, 1.0).x, "m")


def test_a_symbolic_number_of_variables_is_refused():
    with pytest.raises(ValueError, match="fixed number of variables"):
        exported(lambda x0: jaxsqp.minimize(lambda x: x @ x, x0).x, "n")
