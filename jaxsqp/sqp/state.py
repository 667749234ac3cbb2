"""What one iteration hands to the next. A part that a problem has no use for is None."""

from typing import NamedTuple

from jax import Array

from jaxsqp.sqp.bfgs import Secant
from jaxsqp.sqp.model import Scales
from jaxsqp.sqp.qp.subproblem import WarmStart
from jaxsqp.sqp.regularisation import Regularisation
from jaxsqp.status import Status


class Residuals(NamedTuple):
    """The largest error in each KKT condition, in the user's units."""

    violation: Array
    stationarity: Array
    complementarity: Array


class Point(NamedTuple):
    """An iterate that has been assessed, in the user's units."""

    x: Array
    multipliers: Array
    objective: Array
    residuals: Residuals
    infeasibility: Array  #: the worst violation, in the scales of the rows
    active: Array  #: the rows that a change in the data would keep at zero, or that conflict
    constraints: Array
    gradient: Array  #: of the Lagrangian


class Origin(NamedTuple):
    """What the start showed, which sets the floors of the stopping test and what counts as far."""

    scales: Array  #: of the variables
    objective_scale: Array  #: zero until the start has been seen
    objective: Array


class LastStep(NamedTuple):
    """What is known from the last subproblem, in the units of the model."""

    direction: Array
    curvature: Array  #: dᵀW d
    length: Array  #: the longer of the last two directions, which bounds the error in x
    refinements: Array  #: how many steps have left a stationary point
    extent: Array  #: the largest magnitude that x has had, in the user's units, up to one


class Penalty(NamedTuple):
    """p and r, and what their rules remember. The paper's S is the best 1 / D so far."""

    shift: Array  #: in the user's units
    radius: Array  #: the least of the next merit function; in the paper's rules, r2
    relaxed: Array  #: how many subproblems in a row have relaxed a row
    record_at_shift: Array  #: S when it last moved p
    age: Array  #: the iterations since
    records: tuple[Array, Array] | None  #: for the paper's rules, S now and when r last fell


class Hessian(NamedTuple):
    """Whether W has the curvature of each kind of row, or else what approximates it."""

    has_residuals: Array | None
    has_constraints: Array | None
    secant: Secant | None


class Phase(NamedTuple):
    """Whether the violation is being minimised, and how it has been falling."""

    restoring: Array
    newton: Array  #: whether restoration uses second derivatives
    mark: Array  #: the infeasibility when it last fell enough, or when restoration began
    waiting: Array  #: the iterations since, or since a full step that relaxed no row
    retries: Array  #: how often it has begun because no step made progress
    restarts: Array  #: how often the solve has started again


class Restarts(NamedTuple):
    """What the restarts of a nonconvex problem remember."""

    x0: Array
    least: Array  #: the violation at its best local minimum so far, while that is the answer


class Checkpoint(NamedTuple):
    """The point from which the watchdog's first trusted step left, in the user's units."""

    x: Array
    multipliers: Array
    floor: Array  #: the least δ
    objective: Array
    values: Array


class Watchdog(NamedTuple):
    checkpoint: Checkpoint
    waiting: Array  #: how many more steps must be shortened before one is trusted
    trusted: Array  #: how many have been taken on trust


class Counters(NamedTuple):
    """For how many iterations in a row each sign of failure has been seen."""

    least_error: Array  #: since the merit function last fell
    idle: Array  #: neither the merit function nor the error fell
    growing: Array  #: huge multipliers grew at a feasible point
    rough: Array  #: the step was as short as at a kink; any other takes one off
    diverging: Array  #: x was far away
    undefined: Array  #: the derivatives were not finite
    probes: Array  #: x was stationary, but might have been a saddle


class Steps(NamedTuple):
    """What each real-time step gave, along the first axis."""

    x: Array
    multipliers: Array
    active: Array
    units: Array
    delta: Array
    relaxed: Array


class SolverState(NamedTuple):
    """The state of a solve in each lane. `x` and `multipliers` are in the user's units."""

    x: Array
    multipliers: Array
    previous_x: Array
    last_step: LastStep
    scales: Scales
    stale: Array  #: whether the scales of the rows and the objective are yet to be estimated
    constraint_units: Array
    origin: Origin
    penalty: Penalty
    regularisation: Regularisation
    untested: Array  #: whether x or λ has just moved so far that the last inertia says nothing
    qp: WarmStart
    hessian: Hessian
    phase: Phase | None
    restarts: Restarts | None
    watchdog: Watchdog | None
    counters: Counters
    best: Point  #: the answer, were the solve to end now
    steps: Steps | None
    status: Array
    culprit: Array  #: see `culprit.py`
    iterations: Array
    evaluations: Array
    history: Array | None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


class LogEntry(NamedTuple):
    """One line of the iteration table: an iterate, and the step from it."""

    objective: Array
    violation: Array
    kkt_error: Array
    step_length: Array
    radius: Array
    shift: Array
