"""Degenerate, badly scaled and hopeless problems, each with an answer in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qcqp import (
    around_kkt_point,
    ball,
    distance_to,
    in_units,
    qcqp,
    row,
    solve,
    solve_batch,
    stack,
)

import jaxsqp
from jaxsqp import Status

TARGET = distance_to([3.0, 4.0, 0.0])
PLANE = row(a=1.0, b=-4.0)
AXES = [row(a=unit, b=-1.0) for unit in np.eye(3)]

SOLVABLE = {
    "repeated rows": (qcqp(TARGET, [PLANE, PLANE]), [2, 3, -1]),
    "more equalities than variables": (qcqp(TARGET, [*AXES, ball(3**0.5)], x0=5.0), [1, 1, 1]),
    "more curved equalities than variables": (
        qcqp(
            row(a=[1.0, 1.0, 0]),
            [
                ball(3.0),
                ball(3.0, (0, 4, 0)),
                ball(5.0, (5, 2, 5)),
                row([2.0, 0, 0], [0, 0, 1], -3),
            ],
            x0=[0.0, 0.0, 9.0],
        ),
        [1, 2, 2],
    ),
    "more active rows than variables": (
        qcqp(row(a=-1.0), ineq=[*AXES, ball(3**0.5)], upper=1.0),
        [1, 1, 1],
    ),
    "zero Jacobian at the start": (qcqp(TARGET, [ball(1.0)]), [0.6, 0.8, 0]),
    "linear objective": (qcqp(row(a=[3.0, 4.0, 0.0]), ineq=[ball(5.0)]), [-3, -4, 0]),
    "start at the maximum": (qcqp(TARGET, [ball(1.0)], x0=[-0.6, -0.8, 0]), [0.6, 0.8, 0]),
    "start at a saddle": (
        qcqp(row([2.0, -2.0, 2.0]), lower=[-1, 0, -1], upper=[1, 2, 1]),
        [0, 2, 0],
    ),
    "start outside the bounds": (qcqp(TARGET, lower=1.0, upper=2.0, x0=[-9, 9, 0]), [2, 2, 1]),
    "fixed variable": (qcqp(TARGET, [PLANE], lower=[-9, 5, -9], upper=[9, 5, 9]), [1, 5, -2]),
    "start all but at zero": (
        qcqp(row(a=[0, 0, 1.0]), ineq=[ball(1, (0, 0, 5))], x0=1e-9),
        [0, 0, 4],
    ),
}
HOPELESS = {
    "apart": (qcqp(TARGET, ineq=[ball(1.0), ball(1.0, (5, 0, 0))], x0=1.0), Status.INFEASIBLE),
    "contradictory": (qcqp(TARGET, [PLANE, row(a=1.0, b=-5.0)]), Status.INFEASIBLE),
    "outside the bounds": (qcqp(TARGET, [PLANE], upper=1.0), Status.INFEASIBLE),
    "no real root": (qcqp(TARGET, [row(2.0, b=1.0)], x0=1.0), Status.INFEASIBLE),
    "down a plane": (qcqp(row(a=[1.0, 0, 0]), [PLANE]), Status.UNBOUNDED),
    "concave": (qcqp(row(-1.0), lower=0.0, x0=1.0), Status.UNBOUNDED),
    "down a parabola": (
        qcqp(row(a=[-1.0, 0, 0]), [row([2.0, 0, 0], [0, -1, 0])]),
        Status.UNBOUNDED,
    ),
    "no multiplier": (
        qcqp(row([0, 2.0, 2.0], [1.0, 0, 0]), [row([2.0, 0, 0])], x0=1.0),
        Status.NO_MULTIPLIERS,
    ),
    "NaN data": (qcqp(row(2.0, np.nan)), Status.NOT_FINITE),
    "NaN start": (qcqp(TARGET, x0=np.nan), Status.NOT_FINITE),
    "crossed bounds": (qcqp(TARGET, lower=1.0, upper=[2, 0, 2]), Status.INVALID_BOUNDS),
}


@pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_problem_is_solved(name, double):
    problem, expected = SOLVABLE[name]
    with jax.enable_x64(double):
        solution = solve(problem)
        assert solution.success
    assert solution.x.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(solution.x, expected, atol=1e-6 if double else 1e-3)


@pytest.mark.parametrize("name", HOPELESS)
def test_hopeless_problem_is_diagnosed_quickly(name, x64):
    problem, status = HOPELESS[name]
    solution = solve(problem)
    assert Status(int(solution.status)) == status and not solution.success
    assert solution.iterations <= (100 if name == "no real root" else 60)  # from four starts
    assert status.advice in str(solution)


@pytest.mark.parametrize("steepness", [10.0, 1000.0])
def test_a_ridge_that_symmetry_would_follow_is_left(steepness, x64):
    ridge = row([-steepness, 1.0, 1.0], [0.0, -0.5, 0.25])
    solution = solve(qcqp(ridge, lower=-1.0, upper=1.0))
    assert solution.success and solution.iterations <= 50
    np.testing.assert_allclose(np.abs(solution.x), [1, 0.5, 0.25], atol=1e-6)


def test_infeasible_problem_returns_the_least_violation(x64):
    solution = solve(HOPELESS["outside the bounds"][0])
    np.testing.assert_allclose([*solution.x, solution.residuals.violation], 1)
    np.testing.assert_allclose(solve(HOPELESS["no real root"][0]).x, 0, atol=1e-3)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["objective", "eq", "ineq", "variables"])
def test_units_change_neither_answer_nor_verdict(what, factor, x64):
    change = {what: np.array([factor, 1, 1]) if what == "variables" else factor}
    for name, (problem, expected) in SOLVABLE.items():
        solution = solve(in_units(problem, **change))
        assert solution.success, name
        x = solution.x * change.get("variables", 1)
        np.testing.assert_allclose(x, expected, atol=1e-5, err_msg=name)
    for name in "apart", "contradictory", "down a plane":
        problem, status = HOPELESS[name]
        assert solve(in_units(problem, **change)).status == status, name


def test_multipliers_are_in_the_users_units(x64):
    problem = qcqp(TARGET, [ball(1.0)], lower=[-9, -9, 0.6], x0=1.0)
    solution = solve(in_units(problem, objective=1e-6, eq=1e3))
    # At x = (0.48, 0.64, 0.6), x - target + λ x = 0 gives λ = 5.25.
    np.testing.assert_allclose(solution.multipliers.eq[0], 5.25e-9, rtol=1e-6)
    np.testing.assert_allclose(solution.multipliers.lower, [0, 0, 7.5e-6], rtol=1e-6)


@pytest.mark.parametrize("kind", ["regular", "degenerate", "badly scaled"])
def test_random_problems_recover_their_kkt_point(kind, x64):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        problem, expected = around_kkt_point(rng, degenerate=kind == "degenerate")
        spread = 4 * (kind == "badly scaled")
        units = [10 ** rng.uniform(-spread, spread, size) for size in ((), 4, 4, 3)]
        solution = solve(in_units(problem, *units))
        assert solution.success, seed
        np.testing.assert_allclose(solution.x * units[-1], expected, atol=1e-5, err_msg=seed)


def test_instances_of_a_batch_do_not_affect_each_other(x64):
    rng = np.random.default_rng(0)
    problems = [around_kkt_point(rng)[0] for _ in range(290)]
    problems += [problem for problem, _ in (SOLVABLE | HOPELESS).values()]
    problems = [problems[i] for i in rng.permutation(len(problems))]
    together, alone = solve_batch(stack(problems)), stack([solve(p) for p in problems])
    np.testing.assert_array_equal(together.status, alone.status)
    good = np.asarray(alone.success)
    assert good.sum() == 290 + len(SOLVABLE)
    np.testing.assert_allclose(together.x[good], alone.x[good], atol=1e-7)
    assert "INFEASIBLE: 4" in str(together)


def test_warm_starts_are_short(x64):
    for seed in range(20):
        problem, _ = around_kkt_point(np.random.default_rng(seed))
        first = solve(problem)
        problem = problem._replace(x0=np.asarray(first.x))
        again = solve(problem, first.multipliers)
        nudged = solve(
            problem._replace(fun=problem.fun._replace(a=1.01 * problem.fun.a)), first.multipliers
        )
        assert again.success and again.iterations <= 1
        assert nudged.success and nudged.iterations <= 3


def test_functions_are_evaluated_only_within_the_bounds(x64):
    seen = []

    def fun(x):  # its gradient is infinite at the start
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sum(x - jnp.array([2.0, 8.0]) * jnp.sqrt(x))

    solution = jaxsqp.minimize(fun, jnp.array([-1.0, 0.0]), bounds=(0, 9))
    jax.effects_barrier()
    assert solution.success and np.min(seen) >= 0 and np.max(seen) <= 9
    np.testing.assert_allclose(solution.x, [1, 9], atol=1e-7)


def test_nan_at_a_trial_point_shortens_the_step(x64):
    # 2x / (1 - x²) = 40 / 9 at x = 0.8, and a full first step leaves the domain.
    solution = jaxsqp.minimize(lambda x: -9 * jnp.log(1 - x**2) - 40 * x, 0.0)
    assert solution.success and solution.evaluations > solution.iterations + 1
    np.testing.assert_allclose(solution.x, 0.8)


def test_a_kink_stalls_and_returns_the_best_point(x64):
    solution = jaxsqp.minimize(lambda x: jnp.abs(x**2 - 2), 3.0)
    assert solution.status == Status.STALLED
    np.testing.assert_allclose(np.abs(solution.x), 2**0.5)


def test_linear_rows_hold_at_every_iterate(x64):
    solution = jaxsqp.minimize(
        lambda x: -1e6 * x[0] ** 4 + (x[1] - 1) ** 2,
        jnp.array([1e-3, 0.0]),
        ineq=lambda x: jnp.array([x[0] + x[1] - 3, 0.5 - x[1] - 500 * x[0], -x[1]]),
        options=jaxsqp.Options(history=True),
    )
    assert solution.success and solution.history.violation.max() < 1e-8
    np.testing.assert_allclose(solution.x, [3, 0], atol=1e-8)


def test_float32_start_close_to_the_solution_does_not_stall():
    def fun(x, offset):  # the gradient's rounding error is far larger than x suggests
        return jnp.sum(jnp.cosh(x + offset) - jnp.sinh(offset + 1e-4) * x)

    for offset in np.linspace(0.5, 2, 10):
        solution = jaxsqp.minimize(fun, jnp.zeros(2), (jnp.array([offset, -offset / 3]),))
        assert solution.success
        np.testing.assert_allclose(solution.x, 1e-4, atol=3e-6)


def test_rounding_excuses_no_gradient_that_another_step_would_remove(x64):
    def fun(x):  # so steep that the allowance for rounding is far above the tolerance
        return 1e9 * jnp.sum(jnp.expm1(30 * (x - 1)) - 30 * (x - 1)) / 30**2

    found = jax.vmap(lambda x0: jaxsqp.minimize(fun, x0))(jnp.linspace(1.01, 1.2, 32)[:, None])
    assert found.success.all()
    np.testing.assert_array_equal(found.x, 1)


def test_a_fall_too_small_to_count_is_not_searched_for(x64):
    walls = [row(a=[sign, 0, 0], b=-0.01) for sign in (1.0, -1.0)]
    solution = solve(qcqp(row([-2e-6, 2.0, 2.0]), ineq=walls, x0=0.0))  # at most 1e-10 is to gain
    assert solution.success and solution.evaluations < 20


def test_float32_does_not_drift_along_a_flat_direction():
    # The least of max_i (50 x_i - sum x) is zero, wherever all the x_i are equal.
    solution = jaxsqp.minimize(
        lambda z: z[-1],
        jnp.append(jnp.linspace(-20, 20, 50), 0),
        ineq=lambda z: 50 * z[:-1] - jnp.sum(z[:-1]) - z[-1],
    )
    assert solution.success and solution.residuals.violation < 1e-3 and abs(solution.fun) < 1e-3


def test_warm_start_regains_a_row_that_has_come_loose(x64):
    # The objective is concave across the row, so H needs a heavy weight on it.
    def limited(limit, x0):
        fun = row([-50.0, 1.0, 1.0], [49.0, 0, 0])
        return qcqp(fun, ineq=[row(a=[1.0, 0, 0], b=-limit)], x0=x0)

    first = solve(limited(1.0, 1.0))
    again = solve(limited(1.01, np.asarray(first.x)), first.multipliers)
    assert again.success and again.iterations == 1
    np.testing.assert_allclose(again.x, [1.01, 0, 0], atol=1e-9)


def test_variables_at_zero_that_move_together_are_not_held_to_tiny_units(x64):
    # Each stiff row lets a variable move by 1e-5 alone, but all must move to one.
    solution = jaxsqp.minimize(
        lambda x: jnp.sum((x - 1) ** 2),
        jnp.zeros(3),
        eq=lambda x: 1e5 * jnp.sin(x[1:] - x[:-1]) - jnp.array([1.0, -1.0]),
    )
    assert solution.success and solution.iterations <= 3
    np.testing.assert_allclose(solution.x, 1 + 1e-5 / 3 * np.array([-1, 2, -1]), atol=1e-9)
