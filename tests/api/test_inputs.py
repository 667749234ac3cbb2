"""What `minimize` accepts, and what it says of the rest."""

import functools

import chex
import jax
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
    ({"bounds": [(0, 1)] * 3}, "bounds must be a pair.* list of length 3"),
    ({"bounds": (np.zeros(3), None)}, r"lower side of bounds.*\(2,\)\. Received.*\(3,\)"),
    ({"bounds": (0, {"w": [1, 2, 3]})}, r"upper side.* dict.*{'w': \*}.*\[\(3,\)\]"),
    ({"eq": square, "eq_penalty": jnp.ones(4)}, r"eq_penalty.*\(\)\. Received.*\(4,\)"),
    ({"ineq": lambda x: x, "ineq_penalty": [1, -2]}, "ineq_penalty.* not -2"),
    ({"multipliers": jnp.ones(2)}, "multipliers must be a Multipliers"),
    ({"eq": square, "multipliers": Multipliers(eq=jnp.ones(2))}, "multipliers.eq must have"),
    ({"options": {"max_iter": 3}}, "options must be"),
]


@pytest.mark.parametrize(("change", "message"), BAD)
def test_bad_argument_is_named(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxsqp.minimize(**{"fun": square, "x0": jnp.ones(2)} | change)


def traced(entry=jaxsqp.minimize, x0=(1.0, 2.0), **problem):
    return jax.eval_shape(lambda: entry(lambda x: x[0] ** 2, x0, **problem)).multipliers


@pytest.mark.parametrize("entry", [jaxsqp.minimize, jaxsqp.least_squares])
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"ineq": lambda x: None, "ineq_penalty": 1.0}, "^ineq returned None, .*`return`"),
        ({"eq": lambda x: {"a": x[0], "b": (x[1], None)}}, "^eq returned None among"),
        ({"eq": lambda x: x[0], "ineq_penalty": 5}, "^ineq_penalty .* no ineq was given"),
        ({"eq": lambda x: (), "eq_penalty": 5}, "^eq_penalty .* eq returned no rows"),
    ],
)
def test_a_likely_mistake_gets_one_warning_at_the_users_line(entry, mistake, message):
    with pytest.warns(UserWarning, match=message) as caught:
        traced(entry, **mistake)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_mistake_is_seen_through_an_adapter():
    with pytest.warns(UserWarning, match="eq returned None") as caught:
        jaxsqp.keep_feasible(eq=lambda w: None).init(jnp.ones(2))
    assert caught[0].filename == __file__


def test_rows_that_are_empty_on_purpose_get_no_warning():
    assert traced(eq=lambda x: (), ineq=lambda x: jnp.zeros(0), ineq_penalty=np.ones(0)).eq == ()
    assert traced(x0=(1.0, None), eq=lambda x: jax.tree.map(jnp.sin, x)).eq[1] is None


@pytest.fixture
def begin(monkeypatch):
    """An eager `init` that compiles no solver."""
    monkeypatch.setattr("jaxsqp.api.stepping._start", lambda *_: None)
    return functools.partial(jaxsqp.init, x0=jnp.ones(2))


def test_a_changing_closed_over_float_gets_one_warning(begin):
    def sweep(weights):
        for weight in weights:
            begin(square, ineq=lambda x, weight=weight: jnp.exp(x) - weight)

    sweep([1.0, 2.0, 3.0, 1.0, 2.0])
    with pytest.warns(UserWarning, match="close over.* in args") as caught:
        sweep([4.0, 5.0, 6.0, 4.0])
    assert [warning.filename for warning in caught] == [__file__]


def test_data_and_different_problems_are_no_changing_constants(begin, recwarn):
    for i in range(2, 8):
        begin(lambda x, a: square(x - a), args=(float(i),))
        begin(functools.partial(lambda a, x: square(x - a), jnp.asarray(float(i))))
        begin(functools.partial(lambda power, x: jnp.sum(x**power), i))
        begin(lambda x: square(x) / len(x), x0=jnp.ones(i))
        begin(eval(f"lambda x: x @ x + {i}.5"))
        traced(eq=functools.partial(lambda a, x: x[0] - a, float(i)))
    assert not recwarn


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


@pytest.mark.parametrize(
    "solver", [jaxsqp.minimize, jaxsqp.least_squares, jaxsqp.init, jaxsqp.control.solve]
)
def test_a_setting_given_as_a_keyword_is_shown_its_place(solver):
    with pytest.raises(TypeError, match=r"Write options=jaxsqp.Options\(max_iter=10\)"):
        solver(square, jnp.ones(2), max_iter=10)
