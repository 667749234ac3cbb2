"""Safeguards of the method, each against the method without it on a kind of problem."""

import functools

import hard
import jax
import numpy as np
import pytest
from jax import lax
from qcqp import stack

import jaxsqp
from bench.constants import changed, solve_with

CASES, MAX_ITER = 24, 100

#: For each constant, problems on which the solver is clearly worse once it is changed.
EARNED_ON = {
    "shift_credit": (hard.touching, "far"),
    "regularisation_decrease": (hard.plateau, "plain"),
    "regularisation_increase": (hard.plateau, "plain"),
    "first_regularisation": (hard.sphere, "tiny"),
    "short_step": (hard.kink, "zero"),
    "flat_margin": (hard.linear_on_sphere, "zero"),
    "most_relaxed": (hard.no_root, "float32"),
    "violation_decrease": (hard.no_root, "plain"),
    "restored": (hard.apart, "plain"),
    "newton_distance": (hard.apart, "plain"),
    "most_probes": (hard.eigenvector, "plain"),
    "probe_decrease": (hard.corner, "plain"),
    "large_change": (hard.eigenvector, "float32"),
    "unit_range_above": (hard.apart, "zero"),
    "unit_range_below": (hard.flat, "tiny"),
    "implausible_unit": (hard.rounded, "plain"),
    "row_unit_decrease": (hard.sphere, "tiny"),
    "bound_push": (hard.product, "plain"),
    "nudge": (hard.cone, "plain"),
    "least_gradient": (hard.wall, "tiny"),
    "patience": (hard.eigenvector, "zero"),
    "agreement": (hard.valley, "float32"),
    "kink_regularisation": (hard.kink, "zero"),
    "multiplier_growth": (hard.touching, "far"),
    "watchdog_rest": (hard.kink, "float32"),
}


@jax.jit
def solve_all(problems, term, constants):
    def solve(problem):
        state = jaxsqp.init(
            lambda x: problem.fun(x) + lax.switch(term, [*hard.TERMS.values()], x),
            problem.x0,
            eq=lambda x: problem.eq(x),
            ineq=lambda x: problem.ineq(x),
            bounds=(problem.lower, problem.upper),
            options=jaxsqp.Options(max_iter=MAX_ITER),
        )
        found = solve_with(constants, state)
        return found.fun, found.status, found.iterations

    return lax.map(solve, problems)


@functools.cache
def cost(kind, setting, constant):
    """The mean number of iterations, where a wrong answer counts as the limit."""
    rng, factor = np.random.default_rng(0), {"far": 100, "tiny": 1e-9, "zero": 0}.get(setting, 1)
    cases = [kind(rng) for _ in range(CASES)]
    problems = stack([case.problem._replace(x0=factor * case.problem.x0) for case in cases])
    constants = changed(constant)._replace(most_restarts=0.0)  # which would repeat each verdict
    with jax.enable_x64(setting != "float32"):
        term = list(hard.TERMS).index(cases[0].term)
        fun, status, iterations = jax.device_get(solve_all(problems, term, constants))
    least = np.array([case.least for case in cases])
    right = status == cases[0].status
    right &= np.isnan(least) | np.isclose(fun, least, rtol=1e-3, atol=1e-3)
    return np.mean(np.where(right, np.maximum(iterations, 1), MAX_ITER))


@pytest.mark.parametrize("constant", EARNED_ON)
def test_the_method_is_worse_without_it(constant):
    assert cost(*EARNED_ON[constant], constant) > 1.1 * cost(*EARNED_ON[constant], "nothing")


@pytest.mark.parametrize("setting", ["plain", "float32"])
@pytest.mark.parametrize("kind", [hard.corner, hard.eigenvector, hard.no_root])
def test_saddles_are_left_and_a_vanishing_row_is_found_infeasible(kind, setting):
    assert cost(kind, setting, "nothing") < MAX_ITER / 4
