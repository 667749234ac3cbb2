"""Problems as engineers bring them: from a poor guess, in SI units, or with logarithms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxsqp
from bench.constants import changed, solve_with
from jaxsqp import Status


def test_a_final_time_that_collapses_is_no_proof_of_infeasibility(x64):
    """A boat of unit speed and turning radius heads east, and must reach a point behind it."""
    n = 24

    @jax.jit
    def quickest(goal, constants):
        def gaps(z):
            (x, y, heading), step = z["states"].T, z["time"] / n
            middle = heading[:-1] + step * z["turn"] / 2
            rates = jnp.stack([jnp.cos(middle), jnp.sin(middle), z["turn"]], axis=1)
            ends = z["states"][0], x[-1] - goal[0], y[-1] - goal[1]
            return jnp.diff(z["states"], axis=0) - step * rates, ends

        guess = {"states": np.zeros((n + 1, 3)), "turn": np.zeros(n), "time": 1.0}
        bounds = {"states": None, "turn": -1, "time": 0.1}, {"states": None, "turn": 1, "time": 50}
        return solve_with(
            constants, jaxsqp.init(lambda z: z["time"], guess, eq=gaps, bounds=bounds)
        )

    def dubins(x, y):
        """The length of a left turn and then a straight line."""
        line = np.sqrt(x**2 + (y - 1) ** 2 - 1)
        return line + (np.arctan2(y - 1, x) + np.arctan2(1, line)) % (2 * np.pi)

    goals = np.array([[-2.0, 3.0], [-0.5, 5.0], [-3.0, 4.0], [-1.5, 3.5]])
    found = [quickest(goal, changed("nothing")) for goal in goals]
    assert all(solution.success for solution in found)
    # A turn to the right, or two turns, are local minima too, and rounding chooses among them.
    excess = np.array([solution.fun for solution in found]) / dubins(*goals.T) - 1
    assert all(solution.residuals.violation < 1e-8 for solution in found)
    assert excess.min() > -5e-3 and np.sum(excess < 5e-3) >= 2
    assert any(
        quickest(goal, changed("most_restarts")).status == Status.INFEASIBLE for goal in goals
    )


def test_of_several_minima_of_the_violation_the_least_is_returned(x64):
    bumps = lambda x: (x**2 - 1) ** 2 + 0.2 * x + 0.5
    least = scipy.optimize.minimize_scalar(bumps, bounds=(-2, 0), method="bounded")
    solution = jaxsqp.minimize(lambda x: 0 * x, 0.9, eq=bumps)
    assert solution.status == Status.INFEASIBLE
    np.testing.assert_allclose(solution.x, least.x, atol=1e-3)


def test_a_fit_of_rates_and_amplitudes_stays_out_of_the_far_valley(x64):
    t, random = np.linspace(0, 2e-3, 30), np.random.default_rng(0)
    curve = lambda p, m: p[0] * m.exp(-t / p[1]) + p[2] * m.exp(-t / p[3])
    truths = np.array([4.0, 9e-4, -2.5, 2e-4]) * np.exp(0.1 * random.normal(size=(16, 4)))
    data, start = np.array([curve(p, np) for p in truths]), np.array([3.0, 1.3e-3, -1.5, 3e-4])
    fit = lambda y: jaxsqp.minimize(lambda p: jnp.sum((curve(p, jnp) - y) ** 2), start)
    found = jax.vmap(fit)(data)
    assert found.success.all()
    np.testing.assert_allclose(found.x, truths, rtol=1e-5)


def test_parameters_of_any_size_leave_a_bound_of_zero(x64):
    """The resistance of a thermistor in series with a lead, in ohms."""
    kelvin, true = np.linspace(250, 400, 20), np.array([2e-9, 8e3, 0.4])
    resistance = lambda p: p[0] * jnp.exp(p[1] / kelvin) + p[2]
    starts = np.array([[0, 7e3, 0], [1e-7, 7e3, 0], [1e-12, 9e3, 1], [0, 8.5e3, 1e-6]])
    errors = lambda p: resistance(p) / resistance(true) - 1
    found = jax.vmap(lambda p: jaxsqp.least_squares(errors, p, bounds=(0, None)))(starts)
    assert found.success.all()
    np.testing.assert_allclose(found.x / true, 1, rtol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-3), (np.float64, 1e-6)])
def test_entropies_with_tiny_entries_have_a_gradient(dtype, tolerance, x64):
    """The Fermi-Dirac occupations are a sigmoid, which nears both bounds."""
    energies, heats = np.array([-1.0, -0.3, 0.02, 0.6], dtype), np.array([1, 0.1, 0.02], dtype)

    def total(energies, heat):
        entropy = lambda p: jax.scipy.special.xlogy(p, p) + (1 - p) * jnp.log(1 - p)
        free = lambda p: jnp.sum(energies * p + heat * entropy(p))
        found = jaxsqp.minimize(free, jnp.full(4, 0.5, dtype), bounds=(0, 1))
        return found.x.sum(), found

    slopes, found = jax.jit(jax.vmap(jax.grad(total, has_aux=True), (None, 0)))(energies, heats)
    p = scipy.special.expit(-np.float64(energies) / heats[:, None])
    assert found.success.all() and found.iterations.max() < 40
    np.testing.assert_allclose(found.x, p, atol=tolerance)
    np.testing.assert_allclose(slopes * heats[:, None], -p * (1 - p), atol=10 * tolerance)


def test_rows_may_force_a_logarithm_to_zero(x64):
    """The distribution of most entropy with a given mean, which never takes two of its values."""
    values = np.arange(5.0)
    found = jaxsqp.minimize(
        lambda p: jnp.sum(jax.scipy.special.xlogy(p, p)),
        np.full(5, 0.2),
        eq=lambda p: (p.sum() - 1, values @ p - 1, p[3] + 3 * p[4]),
        bounds=(0, None),
    )
    assert found.success
    np.testing.assert_allclose(found.x, [1 / 3, 1 / 3, 1 / 3, 0, 0], atol=1e-6)


def test_degenerate_assignments_in_float32():
    costs = np.random.default_rng(1).uniform(size=(32, 5, 5)).astype(np.float32)

    def assign(cost):
        sums = lambda p: (p.sum(0) - 1, p.sum(1) - 1)
        return jaxsqp.minimize(lambda p: jnp.sum(cost * p), 0 * cost, eq=sums, bounds=(0, None))

    found = jax.vmap(assign)(costs)
    assert found.success.all()
    plans = [np.eye(5)[scipy.optimize.linear_sum_assignment(cost)[1]] for cost in costs]
    np.testing.assert_allclose(found.x, plans, atol=1e-3)


def test_heavy_soft_rows_whose_forces_nearly_cancel_are_solved_in_float32():
    """Their multipliers dwarf the curvature, so an inexact step may not descend."""
    random, shape = np.random.default_rng(3), (4096, 4)
    answers, rows = random.normal(size=(shape[0], 7)), random.normal(size=(*shape, 7))
    weights = 10 ** random.uniform(0, 3, shape)
    slopes = -np.exp(answers) - answers - np.einsum("bi,bij->bj", weights, rows)
    sides = np.einsum("bij,bj->bi", rows, answers) - 15  # so that each row stays violated

    def solve(slope, rows, sides, weights):
        return jaxsqp.minimize(
            lambda x: jnp.sum(jnp.exp(x) + x**2 / 2) + slope @ x,
            jnp.zeros_like(slope),
            eq=lambda x: rows @ x - sides,
            eq_penalty=weights,
        )

    with jax.enable_x64(False):
        found = jax.vmap(solve)(*(part.astype("f") for part in (slopes, rows, sides, weights)))
    assert np.all(found.success)
    np.testing.assert_allclose(found.x, answers, atol=5e-3)
