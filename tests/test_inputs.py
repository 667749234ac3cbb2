"""What `minimize` accepts, and what it says of the rest."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Multipliers, Options, Sparsity


def square(x, *args):
    return jnp.sum(x**2)


def test_pytrees_keep_their_shapes():
    x0 = {"matrix": np.zeros((2, 2), int), "list": [1, 2], "number": 5}
    solution = jaxsqp.minimize(
        lambda x, target, power, name: jnp.sum((x[name] - target) ** power) + x["list"] @ x["list"],
        x0,
        (np.arange(4.0).reshape(2, 2), 2, "matrix"),
        eq=lambda x, *_: {"sum": x["list"].sum() - 2, "tie": (x["number"] - x["list"][:1],)},
        bounds=({"matrix": 0.5, "list": [None, 1.5], "number": None}, 2.5),
    )
    expected = {
        "matrix": np.array([[0.5, 1], [2, 2.5]]),
        "list": np.array([0.5, 1.5]),
        "number": 0.5,
    }
    assert solution.success and solution.x["number"].dtype == jnp.float32
    chex.assert_trees_all_close(solution.x, expected, atol=1e-4)
    eq, ineq, lower, upper = solution.multipliers
    chex.assert_trees_all_close(eq, {"sum": -1.0, "tie": (np.zeros(1),)}, atol=1e-3)
    np.testing.assert_allclose(lower["list"], [0, 2], atol=1e-3)
    np.testing.assert_allclose(upper["matrix"], [[0, 0], [0, 1]], atol=1e-3)
    assert ineq is None


def test_dtype_of_x0_is_the_solves(x64):
    solution = jaxsqp.minimize(lambda x: square(x - np.float64([1, 2])), jnp.zeros(2, jnp.float32))
    assert solution.success and solution.x.dtype == solution.fun.dtype == jnp.float32


BAD = [
    ({"fun": lambda x: x}, "fun must return a scalar"),
    ({"fun": lambda x: (x[0], x[1])}, "fun must return a scalar"),
    ({"fun": lambda x: None}, "fun returned None"),
    ({"x0": jnp.ones(2, jnp.complex64)}, "x0 is complex"),
    ({"x0": jnp.ones(0)}, "x0 is empty"),
    ({"x0": {}}, "x0 is empty"),
    ({"x0": "one"}, "x0 must be a pytree"),
    ({"x0": jnp.ones(2, jnp.float16)}, "too coarse"),
    ({"args": jnp.ones(2)}, "args must be a tuple"),
    ({"eq": [square]}, "eq must be one function"),
    ({"ineq": lambda x: x <= 1}, "ineq returned bool"),
    ({"bounds": [(0, 1)] * 3}, "bounds must be a pair"),
    ({"bounds": (np.zeros(3), None)}, "lower side of bounds"),
    ({"multipliers": jnp.ones(2)}, "multipliers must be a Multipliers"),
    ({"eq": square, "multipliers": Multipliers(eq=jnp.ones(2))}, "multipliers.eq must have"),
    ({"options": {"max_iter": 3}}, "options must be"),
]


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_argument_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsqp.minimize(**{"fun": square, "x0": jnp.ones(2)} | change)


@pytest.mark.parametrize(
    "setting",
    [
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"tol": 0},
        {"feasibility_tol": float("nan")},
        {"norm": "l3"},
        {"correction": "yes"},
        {"sparsity": [1]},
        {"hessian": "bfgs", "linear_algebra": "banded"},
    ],
)
def test_nonsense_option_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Options(**setting)


def test_bad_preset_and_pattern_are_named():
    with pytest.raises(ValueError, match="Choose from bonnans"):
        Options.preset("newton")
    with pytest.raises(ValueError, match=r"Sparsity\.hessian"):
        Sparsity(jacobian=([], []), hessian=([0], [0, 1]))
