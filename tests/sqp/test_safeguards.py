"""Safeguards of the method, each against the method without it on a kind of problem."""

import functools

import hard
import jax
import numpy as np
import pytest
from jax import lax
from qcqp import stack

import jaxsqp
from bench.constants import changed, replaced

CASES, MAX_ITER = 24, 100

#: For each constant, problems on which the solver is clearly worse once it is changed.
EARNED_ON = {
    "model.LEAST_SHARE": (hard.flat, "plain"),
    "penalty.GENEROUS": (hard.spheres, "float32"),
    "penalty.CREDIT": (hard.touching, "far"),
    "regularisation.DECREASE": (hard.plateau, "plain"),
    "regularisation.INCREASE": (hard.plateau, "plain"),
    "regularisation.FIRST_CORRECTION": (hard.sphere, "tiny"),
    "regularisation.SHORT_STEP": (hard.kink, "zero"),
    "regularisation.FLAT_MARGIN": (hard.linear_on_sphere, "zero"),
    "restoration.MOST_RELAXED": (hard.no_root, "float32"),
    "restoration.PROGRESS": (hard.no_root, "plain"),
    "restoration.RESTORED": (hard.apart, "plain"),
    "restoration.NEWTON_DISTANCE": (hard.apart, "plain"),
    "saddle.MOST_PROBES": (hard.eigenvector, "plain"),
    "saddle.NOISE_DECREASE": (hard.corner, "plain"),
    "saddle.LEAP": (hard.eigenvector, "float32"),
    "scaling.TRUST_ABOVE": (hard.apart, "zero"),
    "scaling.TRUST_BELOW": (hard.flat, "tiny"),
    "scaling.IMPLAUSIBLE": (hard.rounded, "plain"),
    "scaling.UNIT_DECREASE": (hard.sphere, "tiny"),
    "search.LONGEST_STEP": (hard.cliff, "tiny"),
    "search.SHORTEST_CUT": (hard.spheres, "plain"),
    "start.BOUND_PUSH": (hard.product, "plain"),
    "start.NUDGE": (hard.cone, "plain"),
    "stopping.LEAST_GRADIENT": (hard.wall, "tiny"),
    "diagnosis.PATIENCE": (hard.eigenvector, "zero"),
    "update.AGREEMENT": (hard.valley, "float32"),
    "update.KINK": (hard.kink, "zero"),
    "update.GROWTH": (hard.touching, "far"),
    "watchdog.AFTER_FAILURE": (hard.kink, "float32"),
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
        with replaced(constants):
            found = lax.while_loop(lambda state: state.running, jaxsqp.step, state).solution
        return found.fun, found.status, found.iterations

    return lax.map(solve, problems)


@functools.cache
def cost(kind, setting, constant):
    """The mean number of iterations, where a wrong answer counts as the limit."""
    rng, factor = np.random.default_rng(0), {"far": 100, "tiny": 1e-9, "zero": 0}.get(setting, 1)
    cases = [kind(rng) for _ in range(CASES)]
    problems = stack([case.problem._replace(x0=factor * case.problem.x0) for case in cases])
    with jax.enable_x64(setting != "float32"):
        term = list(hard.TERMS).index(cases[0].term)
        fun, status, iterations = jax.device_get(solve_all(problems, term, changed(constant)))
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
