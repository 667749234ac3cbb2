"""What a problem does not use is not in its program."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import pytest

import jaxsqp
from jaxsqp.jaxprs.queries import equations
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.runtime.solve import Solver

ROWS = {
    "none": {},
    "linear": {"eq": lambda x: jnp.sum(x) - 1},
    "curved": {"eq": lambda x: x @ x - 1},
    "signed": {"ineq": lambda x: x @ x - 1},
}


@functools.cache
def program(rows, power=4, **options):
    """The functions of the package that put an operation in it, and the leaves of its state."""
    jax.clear_caches()  # or an operation may name the caller that first traced it
    options = jaxsqp.Options(**options)
    begun = jaxsqp.init(lambda x: jnp.sum(x**power), jnp.ones(3), **ROWS[rows], options=options)
    solver, mapped = Solver(begun._problem), jax.tree.map(lambda _: False, begun._inputs)
    traced = jax.make_jaxpr(lambda given: solver(Batch(given, mapped, 1, Target(cpu=False))))
    sources = (e.source_info.traceback for e in equations(traced(begun._inputs)))
    frames = (frame for source in sources if source for frame in source.frames)
    names = {f"{f.file_name.rpartition('/')[2]}:{f.function_name}" for f in frames}
    return names, len(jax.tree.leaves(dataclasses.replace(begun, _inputs=None)))


@pytest.mark.parametrize(
    ("name", "without", "has_state"),
    [
        ("search.py:_correct", {"rows": "linear"}, True),
        ("search.py:_correct", {"rows": "curved", "correction": False}, False),
        ("watchdog.py:watch", {"rows": "curved", "watchdog": False}, True),
        ("watchdog.py:watch", {"rows": "linear", "power": 2}, True),
        ("restoration.py:next_phase", {"rows": "none"}, True),
    ],
)
def test_a_safeguard_that_cannot_act_is_left_out(name, without, has_state):
    (usual, leaves), (names, fewer) = program("curved"), program(**without)
    assert name in usual
    assert name not in names
    assert (fewer < leaves) == has_state


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("bfgs.py:with_secant", {"hessian": "bfgs"}),
        ("penalty.py:_paper_rules", {"rules": "paper"}),
        ("proximal.py:advance", {"norm": "l2"}),
        ("monitor.py:log", {"history": True}),
    ],
)
def test_an_option_that_is_off_leaves_no_operation(name, asked):
    assert name in program("curved", **asked)[0]
    assert name not in program("curved")[0]


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize("options", [{}, {"rules": "paper", "norm": "l2", "hessian": "bfgs"}])
def test_float32_stays_float32_whatever_is_left_out(rows, options, x64):
    x0, options = jnp.ones(3, jnp.float32), jaxsqp.Options(**options)
    begun = jaxsqp.init(lambda x: jnp.sum(x**4), x0, **ROWS[rows], options=options)
    solver, mapped = Solver(begun._problem), jax.tree.map(lambda _: False, begun._inputs)
    found = jax.eval_shape(
        lambda given: solver(Batch(given, mapped, 1, Target(cpu=False))), begun._inputs
    )
    assert found.point.x.dtype == jnp.float32
