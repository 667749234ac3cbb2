"""The paper's claims, on Maratos's example: f = K (xᵀx - 1) - x₀ on the unit circle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsqp
from jaxsqp import Options

pytestmark = pytest.mark.usefixtures("x64")

SHIFTED = [Options.preset("bonnans", history=True), Options(correction=False, history=True)]


@functools.partial(jax.jit, static_argnums=0)
def maratos(options, stiffness, angle):
    return jaxsqp.minimize(
        lambda x: stiffness * (x @ x - 1) - x[0],
        jnp.array([jnp.cos(angle), jnp.sin(angle)]),
        eq=lambda x: x @ x - 1,
        options=options,
    )


@pytest.mark.parametrize("options", SHIFTED, ids=["paper", "adaptive"])
@pytest.mark.parametrize("angle", [0.01, 0.1, 0.5])
def test_shifted_penalty_ends_in_full_superlinear_steps_whatever_k(options, angle):
    counts = []
    for stiffness in 2.0, 20.0, 200.0:
        solution = maratos(options, stiffness, angle)
        count = int(solution.iterations)
        errors = np.linalg.norm(solution.history.x[: count + 1] - np.array([1, 0]), axis=1)
        assert solution.success and errors[-1] < 1e-5
        np.testing.assert_array_equal(solution.history.step_length[count - 2 : count], 1)
        assert errors[-1] <= max(10 * errors[-2] ** 1.5, 1e-14)
        np.testing.assert_allclose(solution.multipliers.eq, 0.5 - stiffness, atol=1e-4)
        counts.append(count)
    assert max(counts) <= min(counts[0] + 1, 12)


def test_classical_penalty_takes_short_steps():
    classical = maratos(Options.preset("han", history=True), 200.0, 0.1)
    assert (classical.history.step_length[:10] < 1).all()
    assert classical.iterations > 3 * maratos(SHIFTED[0], 200.0, 0.1).iterations


@pytest.mark.parametrize("cure", ["mayne_polak", "watchdog"])
def test_rival_cures_restore_full_steps(cure):
    solution = maratos(Options.preset(cure, history=True), 200.0, 0.01)
    assert solution.success and solution.iterations <= 5
    np.testing.assert_array_equal(solution.history.step_length[: solution.iterations], 1)
