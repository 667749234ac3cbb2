"""A GPU multiplies float32 matrices in TF32, unless each product asks for more."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp

SHIFT = 3 * np.eye(2, dtype=np.float32)


def precisions(function, *inputs):
    text = jax.jit(function).trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    return {max(re.findall(r"\bHIGH(?:EST)?\b", line), default="DEFAULT") for line in products}


def factorised(x, a):
    matrix, linalg = a * x.reshape(2, 2) + SHIFT, jnp.linalg
    parts = linalg.qr(matrix)[1], linalg.cholesky(matrix), linalg.eigh(matrix)[1]
    return sum(map(jnp.sum, parts)) + jnp.convolve(x, x).sum()


@pytest.mark.parametrize(("algebra", "order"), [("dense", 2), ("sparse", 1)])
def test_rules_that_are_applied_later_multiply_at_full_precision(algebra, order):
    def total(a):
        solution = jaxsqp.minimize(
            lambda x: (factorised(x, a), jnp.linalg.svd(a * x.reshape(2, 2), False)[0].sum()),
            jnp.ones(4),
            eq=lambda x: jnp.linalg.solve(SHIFT + a, x[:2]),
            has_aux=True,
            options=jaxsqp.Options(linear_algebra=algebra),
        )
        return solution.x.sum() + solution.aux

    derivative = jax.grad(total) if order == 1 else jax.jacfwd(jax.grad(total))
    assert precisions(derivative, 1.0) == {"HIGHEST"}


def test_steps_too_and_a_precision_that_was_asked_for_is_kept():
    def fun(x):
        return factorised(x, 1.0) + jnp.dot(x, jnp.sin(x), precision=lax.Precision.HIGH)

    found = precisions(lambda x0: jaxsqp.step(jaxsqp.init(fun, x0)).x, jnp.ones(4))
    assert found == {"HIGH", "HIGHEST"}
