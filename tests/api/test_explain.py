"""Planted faults, each of which must be named."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp

USUAL = {"floor": -1.0, "root": 1.0, "weight": 1.0, "kink": 0.0, "cap": 9.0}


def solve(fault, **options):
    def fun(x):
        drift = fault["weight"] * x["b"] ** 2 - x["b"]
        return jnp.sum((x["a"] - 2) ** 2) + drift + fault["kink"] * jnp.abs(x["a"][0, 1] - 0.3)

    def ineq(x):
        flat = x["a"].ravel()
        root = jnp.sqrt(fault["root"] + jnp.where(fault["root"] == 0, 0, 1e-9) * flat[0] ** 2)
        floor = jnp.where(np.arange(6) == 4, fault["floor"], -5) - flat
        return {"tilt": flat - np.array([3, 3, 3, 3, 1, 3]), "floor": floor, "root": root - 9}

    start = {"a": jnp.zeros((2, 3)), "b": 1.0}
    upper = {"a": jnp.full((2, 3), 9.0).at[1, 1].set(fault["cap"]), "b": None}
    return jaxsqp.minimize(
        fun, start, ineq=ineq, bounds=(None, upper), options=jaxsqp.Options(**options)
    )


compiled = jax.jit(solve)


@pytest.mark.parametrize(
    ("fault", "findings"),
    [
        ({}, ["SUCCESS", "Active: ineq['tilt'][4] at the price 2."]),
        ({"cap": 0.5}, ["Active: the upper bound of x['a'][1, 1] at the price 3."]),
        ({"floor": 1.5}, ["Violated: ineq[", "In conflict: ineq['floor'][4], ineq['tilt'][4]."]),
        (
            {"floor": 0.8, "cap": 0.5},
            ["In conflict: ineq['floor'][4], the upper bound of x['a'][1, 1]."],
        ),
        ({"weight": 0.0}, ["UNBOUNDED", "Running away: x['b'] is"]),
        ({"kink": 9.0}, ["Not stationary: x['a'][0, 1] has the slope"]),
        ({"root": -1.0}, ["The value of ineq['root'] is not finite."]),
        ({"root": 0.0}, ["The derivative of ineq['root'] is not finite."]),
        ({"weight": np.nan}, ["The value of the objective is not finite."]),
    ],
)
def test_a_fault_is_named(fault, findings):
    text = jaxsqp.explain(compiled(USUAL | fault))
    assert all(finding in text for finding in findings), text


def test_a_batch_is_counted_and_its_first_failure_explained():
    each = [compiled(USUAL | {"floor": floor}) for floor in (0.0, 1.5, 0.5)]
    text = jaxsqp.explain(jax.tree.map(lambda *leaves: np.stack(leaves), *each))
    assert text.startswith("3 solves: 2 SUCCESS, 1 INFEASIBLE.\nThe first failure, at [1]: INFEAS")
    np.testing.assert_allclose(each[0].constraints.ineq["tilt"], [-1, -1, -1, -1, 0, -1], atol=1e-4)


def test_a_long_leaf_does_not_hide_the_others():
    rows = lambda x: {"chain": x[1:] - x[:-1] - 1, "goal": 40 - x[-1]}
    solution = jaxsqp.minimize(lambda x: x @ x, jnp.zeros(30), eq=lambda x: x[0], ineq=rows)
    conflict = jaxsqp.explain(solution).splitlines()[2]
    assert conflict.startswith("  In conflict: eq, ineq['chain'][0], ineq['chain'][1]")
    assert conflict.endswith("ineq['goal'], and 21 more.")


def test_the_error_of_throw_has_the_same_names():
    def contradiction(gap):
        rows = lambda x: {"high": x - 1, "low": 1 + gap - x}
        return jaxsqp.minimize(lambda x: x**2, 0.0, ineq=rows, options=jaxsqp.Options(throw=True)).x

    names = r"In conflict: ineq\['high'\], ineq\['low'\]"
    with pytest.raises(jaxsqp.SolveError, match=names):
        contradiction(1.0)
    with pytest.raises(Exception, match=f"(?s)1 of 2 solves failed.*{names}"):
        jax.block_until_ready(jax.jit(jax.vmap(contradiction))(jnp.array([-1.0, 1.0])))
