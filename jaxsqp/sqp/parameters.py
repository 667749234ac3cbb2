"""The method's constants. `docs/method.md` says what each was measured to be worth."""

from typing import NamedTuple


class Parameters(NamedTuple):
    """By the file that reads them. Tests and benchmarks give `loop.run` traced ones, so that one
    compiled program serves every value."""

    # start.py
    #: How far a start is moved off its bounds, in its unit. Gradients often vanish there.
    bound_push: float = 0.1
    #: And how far, relative to its size, off a point where a value or a gradient is NaN.
    nudge: float = 0.01

    # scaling.py
    #: The start says little of what will matter later. So a variable keeps the user's unit unless
    #: its estimated one is larger, or smaller, by more than these factors.
    unit_range_above: float = 100
    unit_range_below: float = 10
    foreign_unit: float = 1e4  #: an estimate this many times below the user's unit stands as it is
    #: But a variable at zero may move far beyond it together with others, as the angles of a stiff
    #: power line do. That is allowed for down to ε to this power, from which a unit can be mended.
    joint_unit_power: float = 0.8
    #: An estimate this many times larger than one and than x may come from a derivative that is
    #: zero but for rounding. Too small a unit is the easier to mend, so one takes its place.
    implausible_unit: float = 1e10
    #: A row's gradient may vanish. So its unit falls by at most a factor in each iteration, and
    #: never below a share of its scale.
    row_unit_decrease: float = 10
    least_row_unit: float = 1e-6

    # rescaling.py
    #: A unit that is ε to minus this power times too large costs W half its digits, and is lowered.
    #: A first scale that is as much too small is raised.
    stale_unit_power: float = 0.25
    #: Multipliers whose terms are this many times the gradient then start again from zero.
    #: Redundant rows would else keep for good the huge ones that they got in the old units.
    cancelling_multipliers: float = 100

    # model.py
    #: A gradient may vanish, and so may a Hessian. As units, each is kept above this share of the
    #: one before it: the objective's scale, the gradient, the Hessian.
    least_scale: float = 1e-3

    # hessian.py
    #: Fletcher and Xu's test: Gauss-Newton gives way to Newton after a step that gains less.
    gauss_newton_gain: float = 0.2
    #: The first floor under δ, as a multiple of the gradient. Undamped, Gauss-Newton's first step
    #: follows the least singular value of R to a far local minimum.
    gauss_newton_damping: float = 3
    #: While a soft row is violated, the rows stay linearised until a step is this short, in units.
    #: With their curvature sooner, δ rises and falls for tens of iterations.
    linearised_step: float = 0.03
    powell_damping: float = 0.2  #: in BFGS, the curvature along a step may fall to this share

    # sizes.py
    #: No size is below ε to this power times the first scale, so that a minimum at zero is reached.
    size_floor_power: float = 1.5
    #: A variable's reach is this share of the change that alone changes some function by its size.
    #: That leaves it below the unit wherever the units are right.
    reach: float = 0.3

    # stopping.py
    #: Where the gradient vanishes, stationarity is relative to this share of the objective's scale.
    least_gradient: float = 1e-2
    #: Rounding inside the user's functions is unseen. Once progress has stopped, this many times
    #: more of it is allowed for, but never beyond the plain tolerance.
    unseen_rounding: float = 100
    nearly_feasible: float = 1e-4  #: points with less scaled violation are ranked by objective
    #: A ratio beyond ε to minus this power counts as infinite: that of the multipliers to the
    #: gradient, or that of a step to its unit.
    infinite_power: float = 0.35
    divergence: float = 1e12  #: an x this many times its scale has left for infinity

    # accuracy.py
    short_newton_step: float = 0.1  #: below this times √tol, relative to the variables' sizes
    #: Towards a degenerate minimum at zero, or an infimum, Newton's steps never get short beside
    #: x. So only this many are taken from stationary points, or fewer for a loose `tol`.
    most_refinements: float = 10
    refinements_per_digit: float = 2.5
    #: With no curvature the rows alone hold x, and magnify their gaps by their condition number.
    #: That of ten random rows is above this in a few cases of a hundred.
    vertex_condition: float = 1e3
    zero_power: float = 0.7  #: x is zero below ε to this power times the least size it has had

    # diagnosis.py
    patience: float = 5  #: the iterations without progress that end a solve
    long_patience: float = 20  #: and those far away, at a kink, or where derivatives are not finite
    #: A fall of θ within its rounding error is progress if it is this share of what was predicted.
    agreement: float = 0.25
    #: At a kink the steps go on gaining a little, under a floor that is this many times ‖W‖, or
    #: else with a length below this.
    kink_regularisation: float = 30
    kink_step: float = 1e-6
    kink_gain: float = (
        0.01  #: a step that gains more of θ is not counted: from afar, √(1 + x²) is |x|
    )
    multiplier_growth: float = 1.25  #: in each step, of multipliers that do not exist

    # saddle.py
    most_probes: float = 5
    #: Each probe adds this share of the last one's fixed vector, with the other sign, in case a
    #: row blocked that one. A smaller share is drowned by the last direction.
    probe_decrease: float = 0.5
    symmetry_push: float = 1e-6  #: relative to the error; see `saddle.perturbation`
    large_change: float = 0.1  #: in x or λ, after which the inertia must be tested again

    # regularisation.py
    regularisation_decrease: float = 10  #: of the inertia's δ, from one iteration to the next
    #: From one factorisation to the next, and of the floor after a short step.
    regularisation_increase: float = 3
    first_regularisation: float = 1e-2  #: relative to ‖W‖
    short_step: float = 0.3  #: a step that was cut to this share raises the floor
    #: Or to this one, if only the watchdog can follow a valley. It waits for short steps in a row.
    short_watched_step: float = 0.09
    #: After a full step the floor falls by as much as should keep the error of θ's model at this
    #: share of the predicted fall, within these factors. A fixed one makes every other step short.
    model_error: float = 0.5
    least_floor_decrease: float = 1.5
    most_floor_decrease: float = 100
    #: Rounding in the gradient moves x along a flat direction by at most a unit over this.
    flat_margin: float = 1e3
    #: The same in a step that is to make x accurate. Beside a huge gradient, δ would outweigh W.
    refining_margin: float = 10

    # qp/
    #: The dual's gradient step is short, so that a multiplier enters Λ and does not jump across.
    dual_step: float = 0.01
    #: The proximal weight starts at √ε, which leaves W half its digits. It falls by this factor
    #: when it keeps the rows from holding, as on a long chain, and rises if W is lost in rounding.
    proximal_factor: float = 100
    least_proximal_power: float = 0.8  #: under ε to this power, a multiplier is rounding error
    #: The projected-gradient passes give up after so many faces or, past the first few, if over
    #: two more rows change than did before. If the last subproblem cycled, the few are fewer.
    most_faces: float = 10
    first_faces: float = 3
    first_faces_after_cycling: float = 1
    #: Once the rows that change have not fallen to this share, a row enters a face only if it is
    #: violated by this share of the worst.
    face_decrease: float = 0.7
    entering_share: float = 0.35
    most_passes: float = 100
    #: A pass moves a multiplier by at most this share of its range. A face with too many rows has
    #: huge ones of both signs, and it is enough to free the negative ones.
    longest_dual_step: float = 0.3
    face_accuracy_power: float = 0.35  #: residuals are ignored below ε to this power times the step
    forcing_term: float = 0.05  #: or below this share of those at x, if they would change the face
    #: The relative accuracy at which a fallback stops, or its square if the problem is a QP.
    fallback_accuracy: float = 1e-3
    #: But not below ε to this power. A method that passes what it can reach does not come back.
    fallback_accuracy_power: float = 0.6
    #: The fallback starts from this share of the last multipliers. On dependent rows it ends with
    #: larger ones than it began with, which would else grow from one subproblem to the next.
    fallback_start: float = 0.03
    fraction_to_boundary: float = 0.99  #: Mehrotra's
    stage_decrease: float = 0.1  #: the first weight of the proximal point method, and its fall

    # penalty.py
    alpha1: float = 1  #: the paper's, as are the next three
    alpha2: float = 0.5
    alpha3: float = 0.1
    alpha4: float = 0.5
    radius_increase: float = 10  #: for a row that was relaxed
    #: The first radius of the subproblem, as a multiple of ‖∇f‖₁. With a larger one, the steps from
    #: a poor guess ignore the objective, and run into a corner.
    elastic_weight: float = 50
    least_radius: float = 1e-6  #: of θ, as a multiple of ‖W‖ for a step of one unit
    #: For how many iterations p may follow the multipliers while the error sets no record. That it
    #: then stands still is what makes the paper's method converge globally.
    shift_credit: float = 10
    #: While p stands still a radius falls by at most this factor, so that x cannot cycle.
    radius_decrease: float = 0.5

    # search.py
    sufficient_decrease: float = 1e-4  #: the paper's σ
    longest_step: float = 5  #: in the variables' units, unless the problem is a QP
    longest_infeasible_step: float = 2
    shortest_cut: float = 0.1  #: a rejected step is cut to between this share and a half
    #: θ may be unbounded below far from feasibility, so a step raises the violation only so much.
    violation_growth: float = 1e4
    most_corrections: float = 12  #: no trial after this many is corrected
    correction_gain: float = 0.5  #: a correction is repeated if it left only this share of the rise
    #: Where a function is not defined on a bound, a step keeps this share of the gap to it, as in
    #: an interior method, and at least ε to this power. Below that, x rests and λ can settle.
    kept_gap: float = 0.01
    least_gap_power: float = 1.25

    # watchdog.py
    most_trusted: float = 5  #: steps in a row
    watchdog_delay: float = 2  #: steps are trusted only after so many were shortened, as in IPOPT
    watchdog_rest: float = 10  #: or so many, once trust has not paid, as at a kink

    # update.py
    #: Multipliers on the edge of Λ tell only of its radius, and would inflate the next Hessian.
    #: They are cut to this multiple of the gradient, or of the multipliers before.
    relaxed_multipliers: float = 3

    # restoration.py
    #: While the violation does not fall to a share, restoration begins after so many iterations in
    #: a row that relaxed a row, or so many of any kind, or so many that made no progress at all.
    violation_decrease: float = 0.9
    most_relaxed: float = 6
    most_waiting: float = 15
    most_idle: float = 3
    #: It begins for want of progress at most so often, and at a feasible point only if the
    #: multipliers are this many times the gradient.
    most_retries: float = 3
    large_multipliers: float = 1e3
    restored: float = 0.01  #: it ends when the violation has fallen to this share
    phase_damping: float = 0.01  #: the first δ of either phase, as a share of what it minimises
    #: W gets the rows' curvature when no step shorter than this could satisfy the linearised rows.
    newton_distance: float = 100
    #: After this many iterations a unit step will do: Gauss-Newton crawls on a large residual.
    longest_gauss_newton: float = 10

    # restart.py
    most_restarts: float = 3
    restart_distance: float = 0.3  #: of the first from x0, in the variables' units
    restart_growth: float = 3  #: from one to the next
    longest_restoration: float = 60  #: the iterations after which it counts as trapped

    # real_time.py
    real_time_weight: float = 1e4  #: the radius, as a multiple of ‖∇f‖₁ + ‖W‖

    # rays.py
    flat_power: float = 0.8  #: and W's terms cancel to ε to this power
    ray_power: float = 0.7  #: along a ray, a row changes by under ε to this power times its terms


PARAMETERS = Parameters()
