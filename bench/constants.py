"""The method's constants as data, so that one compilation serves every value of them."""

import dataclasses

import jax
import jax.numpy as jnp

import jaxsqp
from jaxsqp.jaxprs.context import TraceContext
from jaxsqp.runtime.batch import Batch, Target
from jaxsqp.runtime.solve import Solver
from jaxsqp.sqp.parameters import PARAMETERS, Parameters
from jaxsqp.xla.hints import scheduled
from jaxsqp.xla.packing import pack

NEVER = 1e30
#: For each constant, a value that switches its safeguard off, or else a much coarser one.
CHANGES = {
    "short_newton_step": NEVER,
    "most_refinements": 3,
    "zero_power": 9,
    "patience": 2,
    "least_scale": 1e-12,
    "elastic_weight": 300,
    "shift_credit": 0,
    "radius_decrease": 0,
    "regularisation_decrease": 2,
    "regularisation_increase": 10,
    "first_regularisation": 1,
    "short_step": 0,
    "flat_margin": 0,
    "refining_margin": 1e3,
    "stale_unit_power": 9,
    "cancelling_multipliers": NEVER,
    "most_relaxed": NEVER,
    "most_waiting": NEVER,
    "most_idle": NEVER,
    "violation_decrease": 1,
    "most_retries": 0,
    "large_multipliers": NEVER,
    "restored": 0.9,
    "phase_damping": 0,
    "newton_distance": NEVER,
    "most_probes": 0,
    "probe_decrease": 0,
    "symmetry_push": 0,
    "large_change": NEVER,
    "unit_range_above": 1,
    "unit_range_below": 1,
    "foreign_unit": NEVER,
    "joint_unit_power": 0.3,
    "implausible_unit": NEVER,
    "row_unit_decrease": NEVER,
    "least_row_unit": 0,
    "longest_step": NEVER,
    "shortest_cut": 0.5,
    "violation_growth": NEVER,
    "size_floor_power": 0,
    "reach": 1e-30,
    "bound_push": 0,
    "nudge": 0,
    "least_gradient": 0,
    "unseen_rounding": 0,
    "relaxed_multipliers": NEVER,
    "agreement": 1,
    "kink_regularisation": NEVER,
    "multiplier_growth": NEVER,
    "most_restarts": 0,
    "longest_restoration": NEVER,
    "longest_infeasible_step": 5,
    "most_corrections": 1,
    "kept_gap": 0,
    "short_watched_step": 0.3,
    "model_error": NEVER,
    "least_radius": 1e-3,
    "fallback_start": 1,
    "kink_gain": NEVER,
    "most_trusted": 0,
    "watchdog_rest": 2,
    "dual_step": 1,
    "proximal_factor": 10,
    "fallback_accuracy": 0.1,
    "fallback_accuracy_power": 9,
    "vertex_condition": 1,
    "first_faces": NEVER,
    "first_faces_after_cycling": 3,
    "forcing_term": 0,
    "entering_share": 0,
    "longest_dual_step": NEVER,
    "linearised_step": NEVER,
}


def changed(constant: str) -> Parameters:
    """The defaults, with this constant changed if it is one."""
    change = {constant: CHANGES[constant]} if constant in CHANGES else {}
    return Parameters(*map(float, PARAMETERS._replace(**change)))


def solve_with(parameters: Parameters, begun: jaxsqp.State) -> jaxsqp.Solution:
    """The solve that `jaxsqp.init` has begun, with these constants, which may be traced."""
    solver, inputs = Solver(begun._problem, parameters), begun._inputs
    batch = Batch(inputs, jax.tree.map(lambda _: False, inputs), 1, Target.default())
    with TraceContext.current().restored():
        last = scheduled(lambda: solver.run(batch, pack(solver.start(batch)), jnp.any).unpack(), 1)
    return dataclasses.replace(begun, _run=jax.tree.map(lambda leaf: leaf[..., 0], last)).solution
