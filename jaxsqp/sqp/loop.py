"""The method. The steps of an iteration have the numbers that they have in `docs/method.md`."""

from collections.abc import Callable
from functools import partial

from jax import Array, lax, named_scope

from jaxsqp.sqp import (
    boundary,
    diagnosis,
    hessian,
    penalty,
    rays,
    real_time,
    restoration,
    saddle,
    scaling,
    start,
    stopping,
    watchdog,
)
from jaxsqp.sqp.instances import Instances
from jaxsqp.sqp.merit import merit_along
from jaxsqp.sqp.qp.dual import Dual
from jaxsqp.sqp.qp.subproblem import solve_qp
from jaxsqp.sqp.search import line_search
from jaxsqp.sqp.state import SolverState
from jaxsqp.sqp.update import update
from jaxsqp.xla.packing import Packed, pack


def run(
    instances: Instances, state: Packed[SolverState], goes_on: Callable[[Array], Array]
) -> Packed[SolverState]:
    """Iterate while `goes_on(running)`: until no lane is running, or too few are."""
    return lax.while_loop(
        lambda state: goes_on(state.unpack().running),
        lambda state: pack(iterate(instances, state.unpack())),
        state,
    )


def iterate(instances: Instances, state: SolverState) -> SolverState:
    """Advance each running lane. A lane that has ended keeps its answer, status and counts."""
    x, safeguarded = state.x, not instances.options.real_time
    with named_scope("1 evaluate"):  # f, c, ∇f, J and W
        at_x, hessian_weight = hessian.evaluate(instances, state)

    with named_scope("2 scale"):  # so that the user's units do not matter
        state, restarted = start.update_scales(instances, state, at_x)
        state = state if safeguarded else real_time.with_rounded_units(state)
        model = scaling.scaled_model(instances, state, x, at_x, hessian_weight)
        model = restoration.model(model, state.phase)
        model = boundary.with_bound_multipliers(model)
        state = hessian.damped(model, state)

    with named_scope("3 stop"):  # at an accurate minimum, or on a sign of failure
        point = stopping.assess(model, state)
        if safeguarded:
            verdict = diagnosis.decide(model, state, point, restarted)
        else:
            state, verdict = real_time.decide(model, state, point)

    with named_scope("4 subproblem"):  # for d and λ, with as large a δ as the inertia needs
        gradient = model.gradient + (
            saddle.perturbation(model, state, verdict) if safeguarded else 0
        )
        region = penalty.subproblem_region(model, gradient, state.penalty)
        region = restoration.region(model, point, state.phase, region)
        regularisation = state.regularisation.at(model, point.at_rest, verdict.doubted)
        dual = Dual.of(model, gradient, region, regularisation).exact_if(state.counters.idle > 0)
        solve = partial(solve_qp, dual, state.qp, point.tolerance, state.running, verdict.moving)
        if not safeguarded:  # then the whole step is taken
            return real_time.update(model, state, point, verdict, regularisation, solve)
        step = solve()
        verdict = diagnosis.with_newton_step(model, point, verdict, step)

    with named_scope("5 merit"):  # the least radius r for which d descends
        region = penalty.merit_region(model, state.penalty, region, step)
        merit = merit_along(model, region, step, state.origin)
        verdict = rays.checked(merit, point, verdict, step, state)
        merit = saddle.merit_of_probe(merit, step, verdict.probing)

    with named_scope("6 search"):  # along x + ρ d + ρ² v
        trusted = watchdog.trusts(model, state) & ~verdict.probing
        trial = line_search(step, merit, trusted, verdict.moving)

    with named_scope("7 update"):  # x, λ, the shift p, δ, the units and the phase
        return update(state, point, verdict, regularisation, step, merit, trial)
