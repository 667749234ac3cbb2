"""The iteration table, the history, the progress bar, errors on failure, and `init` and `step`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Options, Status


def root(value, entry=jaxsqp.minimize, **options):
    return entry(
        lambda x, _: -x, 1.0, (value,), eq=lambda x, a: x**2 - a, options=Options(**options)
    )


def test_table_and_history_show_newtons_iterates(capsys):
    solution = jax.jit(lambda value: root(value, verbose=True, history=True, max_iter=2))(2.0)
    jax.effects_barrier()
    assert solution.status == Status.MAX_ITERATIONS and solution.iterations == 2
    np.testing.assert_allclose(solution.history.x, [1, 3 / 2, 17 / 12], rtol=1e-4)
    np.testing.assert_allclose(solution.history.violation, [1, 1 / 4, 1 / 144], rtol=1e-2)
    np.testing.assert_allclose(solution.x, 17 / 12, rtol=1e-4)
    header, *lines = capsys.readouterr().out.splitlines()
    assert "objective" in header and lines[-1].endswith("MAX_ITERATIONS")
    np.testing.assert_allclose([float(line.split()[1]) for line in lines], -solution.history.x)


def test_progress_and_history_of_a_batch(capsys):
    values = jnp.linspace(1, 50, 300)
    solutions = jax.vmap(lambda value: root(value, progress=True, history=True, max_iter=20))(
        values
    )
    jax.effects_barrier()
    assert capsys.readouterr().err.endswith("300/300\n")
    last = solutions.history.x[np.arange(300), solutions.iterations]
    np.testing.assert_allclose(last, np.sqrt(values), rtol=1e-4)


def test_throw_raises_only_on_failure():
    assert root(4.0, throw=True).success
    with pytest.raises(jaxsqp.SolveError, match="INFEASIBLE"):
        root(-1.0, throw=True)
    batch = jax.jit(jax.vmap(lambda value: root(value, throw=True).x))
    np.testing.assert_allclose(batch(jnp.array([4.0, 9.0])), [2, 3], rtol=1e-4)
    with pytest.raises(Exception, match="1 of 2 solves failed"):
        batch(jnp.array([4.0, -1.0])).block_until_ready()


def test_own_loop_gives_the_solution_and_its_derivative():
    def solve(value):
        state = root(value, jaxsqp.init)
        return jax.lax.fori_loop(0, 12, lambda _, state: jaxsqp.step(state), state).solution.x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(solve))(4.0), [2, 0.25], rtol=1e-4)
