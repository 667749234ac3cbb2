"""Collectives in a user's function. `test_sharding.py` solves with them on several devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsqp
from jaxsqp.api.posing import pose
from jaxsqp.problem.tracing.collectives import named_axes
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.sensitivity.in_data import differentiable

DATA = np.float32([1, 4])


def mean(a):
    return lax.pmean(a, "i")


def misfit(x, a):
    return (x - mean(a)) ** 2


by_jvp, by_vjp, square = jax.custom_jvp(misfit), jax.custom_vjp(misfit), jax.custom_vjp(jnp.square)
by_jvp.defjvp(lambda p, t: (by_jvp(*p), 2 * (p[0] - mean(p[1])) * (t[0] - mean(t[1]))))
by_vjp.defvjp(
    lambda *p: (by_vjp(*p), p[0] - mean(p[1])), lambda r, g: (2 * g * r, mean(-2 * g * r))
)
square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))


def closing(x, a):
    function = jax.custom_jvp(lambda x: misfit(x, a))
    function.defjvp(lambda x, dx: (function(*x), 2 * (x[0] - mean(a)) * dx[0]))
    return function(x)


def looping(x, a):
    halve = lambda state: (state[0] + 1, state[1] - mean(a) / 2)
    return lax.while_loop(lambda state: state[0] < 2, halve, (0, x))[1] ** 2


#: Each is `misfit`.
PLACES = {
    "jit": jax.jit(misfit),
    "checkpoint": jax.checkpoint(misfit),
    "scan": lambda x, a: lax.scan(lambda c, s: (c - mean(s), ()), x, a * DATA / 5)[0] ** 2,
    "cond": lambda x, a: lax.cond(x < 9, misfit, jnp.multiply, x, a),
    "while": looping,
    "before a rule": lambda x, a: square(x - mean(a)),
    "custom_jvp": by_jvp,
    "custom_vjp": by_vjp,
    "closure in a rule": closing,
    "ppermute": lambda x, a: (x - (a + lax.ppermute(a, "i", [(0, 1), (1, 0)])) / 2) ** 2,
}


@pytest.mark.parametrize("place", PLACES)
def test_the_solver_gets_a_collective_of_the_data_as_data(place):
    def slope(a):
        functions = Functions(PLACES[place], None, None)
        problem, inputs = pose(functions, 1.0, (a,), None, (None, None), None, jaxsqp.Options())
        calculus, x = problem.calculus.wrapped(differentiable), inputs.x
        assert not any(named_axes(program.jaxpr) for program in calculus.programs)
        return calculus.lagrangian_gradient(inputs.data.parameters, x, x[:0])[0]

    slopes, pull_back = jax.vjp(jax.jit(jax.vmap(slope, axis_name="i")), DATA)
    np.testing.assert_allclose(slopes, [-3, -3], rtol=1e-6)
    np.testing.assert_allclose(pull_back(np.float32([1, 0]))[0], [-1, -1], rtol=1e-6)


def test_a_named_vmap_with_collectives_in_every_function():
    def solved(a):
        solution = jaxsqp.minimize(
            lambda x: ((x[0] - mean(a)) ** 2 - x[1], lax.psum(jnp.linalg.inv(jnp.diag(x)), "i")),
            jnp.ones(3),
            eq=lambda x: x[2] - 1 - lax.axis_index("i"),
            ineq=lambda x: x[1] - lax.all_gather(a, "i").prod(),
            has_aux=True,
        )
        return jnp.append(solution.x, solution.aux[0, 0])

    mapped = jax.vmap(solved, axis_name="i")
    found, changes = jax.jit(lambda a: jax.jvp(mapped, (a,), (np.float32([1, 0]),)))(DATA)
    np.testing.assert_allclose(found, [[2.5, 4, 1, 0.8], [2.5, 4, 2, 0.8]], atol=1e-3)
    np.testing.assert_allclose(changes, [[0.5, 4, 0, -0.16]] * 2, atol=1e-3)


@pytest.mark.parametrize(
    "functions",
    [
        {"fun": lambda x: mean(x**2)},
        {"fun": square, "ineq": jax.jit(lambda x: 1 - lax.psum(x, "i"))},
        {"fun": jnp.square, "eq": lambda x: lax.ppermute(x, "i", [(0, 1), (1, 0)])},
    ],
)
@pytest.mark.parametrize("entry", [jaxsqp.minimize, jaxsqp.init])
def test_a_collective_of_x_is_refused(entry, functions):
    with pytest.raises(ValueError, match=r"axis 'i' to a value that depends on x.*one problem"):
        jax.eval_shape(jax.vmap(lambda x0: entry(x0=x0, **functions).x, axis_name="i"), DATA)
