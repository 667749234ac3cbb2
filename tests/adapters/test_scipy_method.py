"""The drop-in beside SciPy's own solvers. Problems that trace alike share a compilation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import jaxsqp
from jaxsqp.adapters.scipy.forms import read_options
from jaxsqp.adapters.scipy.traced import Trace

inf = np.inf


# SciPy's remarks on the forms that its own SLSQP finds awkward.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Equality and inequality constraints are specified in the same",
    "ignore:At least one constraint is unbounded above and below",
)


def ours(fun, x0, **problem):
    return optimize.minimize(fun, x0, method=jaxsqp.scipy_method, **problem)


def slsqp(fun, x0, **problem):
    return optimize.minimize(fun, x0, method="SLSQP", tol=1e-13, **problem)


# These use only operators, so that SciPy runs them in NumPy and owes nothing to JAX.
def distance(x, target):
    return ((x - target) ** 2).sum()


def rosenbrock(x, steepness):
    return steepness * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def with_gradient(x, target):
    return distance(x, target), 2 * (x - target)


def room(x, radius):
    return radius**2 - x @ x


def shapes(x):
    return [x @ x, x[0] * x[1], x[2] - x[0] ** 2, x[1] + x[2]]


def nearest(target, x0=None, **rest):
    x0 = np.full(len(target), 0.5) if x0 is None else x0
    return {"fun": distance, "x0": x0, "args": (np.array(target, float),)} | rest


def in_disc(target, radius, **rest):
    return nearest(target, constraints={"type": "ineq", "fun": room, "args": (radius,)}, **rest)


def valley(steepness, x0, bounds):
    return {"fun": rosenbrock, "x0": x0, "args": steepness, "bounds": bounds}


def mixed(target, lower, upper, plane):
    """An equality, two sides, one side and no side in one constraint, and then two more."""
    constraints = [
        NonlinearConstraint(shapes, lower, upper),
        LinearConstraint([plane], ub=1.5),
        {"type": "ineq", "fun": lambda x, i, least: x[i] - least, "args": [1, 0.1]},
    ]
    return nearest(target, constraints=constraints, bounds=Bounds(-3, 3))


def on_curve(target, product):
    hyperbola = {"type": "EQ", "fun": lambda x, c: x[0] * x[1] - c, "args": (product,)}
    return nearest(target, [1, 2], constraints=(hyperbola,), fun=with_gradient, jac=True)


def smooth(wave, slope, kind):
    """A fit with limited slopes, large enough for a band."""
    differences = kind(np.diff(np.eye(30), axis=0))
    limited = LinearConstraint(differences, -slope, slope)
    return nearest(np.sin(wave * np.arange(30)), constraints=limited)


PROBLEMS = {
    "dict, active": in_disc([3, 4], 1.0),
    "dict, inactive": in_disc([0.3, -0.4], 2.0),
    "dict, infeasible start": in_disc([-1, 2], 0.5, x0=[4, 4]),
    "callable jac": in_disc([1, 5], 3.0, jac=lambda x, target: 2 * (x - target)),
    "float32 start": in_disc([-2, -2], 1.0, x0=np.ones(2, np.float32)),
    "equality dict, jac=True": on_curve([2, 3], 1.0),
    "equality dict, pulled out": on_curve([0.5, 1], 4.0),
    "pairs, upper active": valley(100.0, [-1.2, 1], [(None, 0.5), (-1, None)]),
    "pairs, lower active": valley(10.0, [1.5, 3], [(None, 2), (np.array([2.0]), None)]),
    "pairs, inactive": valley(1.0, [0, 0], [(-inf, 5), (-5, inf)]),
    "Bounds, start outside": valley(5.0, [3, -3], Bounds([-inf, 0], [0.8, inf])),
    "mixed, upper side": mixed([2, 1.2, 1], [2, 0.2, -1, -inf], [2, 0.5, inf, inf], [1, 0, 0]),
    "mixed, lower sides": mixed([2, 0, -1], [3, 0.6, -1, -inf], [3, 2, inf, inf], [0, 1, 1]),
    "mixed, linear row": mixed([2, 1, 2], [2, 0.1, -2, -inf], [2, 3, inf, inf], [1, 0, 1]),
    "mixed, last dict": mixed([1, -1, 2], [1, -1, -2, -inf], [1, 1, inf, inf], [1, 1, 0]),
    "sparse array": smooth(0.5, 0.2, sparse.csr_array),
    "sparse matrix": smooth(0.3, 0.1, sparse.coo_matrix),
}


def reference(problem, solver=slsqp):
    # SciPy would take finite differences at a float32 start's precision.
    return solver(**problem | {"x0": np.array(problem["x0"], float)})


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_slsqp(name):
    result, expected = ours(**PROBLEMS[name]), reference(PROBLEMS[name])
    assert result.success is True and result.status == 0 and result.maxcv < 1e-8
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert_allclose(result.fun, expected.fun, atol=1e-7)
    assert_allclose(result.jac, expected.jac, atol=1e-4)
    if "multipliers" in expected:  # since SciPy 1.16
        assert_allclose(result.multipliers, expected.multipliers, atol=1e-4)


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
@pytest.mark.parametrize("name", [n for n in PROBLEMS if "mixed" in n or "pairs" in n])
def test_multipliers_agree_with_trust_constr(name):
    def trust_constr(**problem):
        options = {"gtol": 1e-9, "initial_barrier_parameter": 1e-6}
        return optimize.minimize(**problem, method="trust-constr", options=options)

    # Some problems have several minima, so trust-constr starts at the one that SLSQP finds.
    problem = PROBLEMS[name]
    result = ours(**problem)
    expected = reference(problem | {"x0": reference(problem).x}, trust_constr)
    assert_allclose(result.x, expected.x, atol=1e-4)
    for found, wanted in zip(result.v, expected.v, strict=True):
        assert_allclose(found, wanted, atol=1e-3)


def test_float64_is_local():
    before = jnp.zeros(1).dtype
    result = ours(**in_disc([3, 4], 1.0))
    assert jnp.zeros(1).dtype == before
    assert type(result.x) is np.ndarray and result.x.flags.writeable
    assert_allclose(result.x, [0.6, 0.8], atol=1e-8, rtol=0)
    assert_allclose(result.multipliers, [4], atol=1e-7)
    assert_allclose(result.v, [[-4]], atol=1e-7)


def test_new_args_reuse_the_compilation(caplog):
    ours(**in_disc([3, 4], 1.0))
    with jax.log_compiles():
        assert_allclose(ours(**in_disc([0, 7], 2.5)).x, [0, 2.5], atol=1e-7)
    assert "Compiling" not in caplog.text


def test_args_whose_values_are_needed_a_scalar_start_and_a_jax_with_no_cpu(monkeypatch):
    def fun(x, a):
        return (x - math.sqrt(a)) ** 2 if a > 0 else x**2

    def no_backend(**_):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", no_backend)
    result = ours(fun, 0, args=(9.0,), constraints=None)
    assert_allclose(result.x, [3])
    assert result.multipliers.shape == (0,) and result.v == []


def test_both_kinds_of_callback_see_every_iterate():
    problem, points, results = PROBLEMS["pairs, upper active"], [], []
    result = ours(**problem, callback=lambda xk: points.append(xk))
    ours(**problem, callback=lambda intermediate_result: results.append(intermediate_result))
    assert [r.nit for r in results] == list(range(1, result.nit + 1))
    assert_allclose([r.x for r in results], points)
    assert_allclose([r.fun for r in results], [rosenbrock(x, 100) for x in points])
    assert_allclose(points[-1], [0.5, 0.25], atol=1e-7)


def test_stop_iteration_is_reported_as_scipy_does():
    points = []

    def stop(x):
        points.append(x)
        if len(points) >= 3:
            raise StopIteration

    problem = PROBLEMS["pairs, upper active"] | {"callback": stop}
    result = ours(**problem)
    assert result.nit == len(points) == 3
    assert_allclose(result.x, points[-1])
    expected = optimize.minimize(**problem, method="L-BFGS-B")
    assert all(result[key] == expected[key] for key in ("success", "status", "message"))


def test_trust_constrs_callback_gets_a_state_and_may_return_true():
    states, problem = [], in_disc([-1, 2], 0.5, x0=[4, 4])
    result = ours(**problem, callback=lambda x, state: states.append((x, state)) or state.nit == 2)
    assert (result.success, result.status, result.nit) == (False, 99, 2)
    for nit, (x, state) in enumerate(states, 1):
        assert state.nit == nit < state.njev <= result.njev
        assert_allclose([*state.x, state.fun], [*x, distance(x, [-1, 2])])
        assert_allclose(state.constr_violation, max(0, -room(x, 0.5)), atol=1e-12)
    assert ours(**problem, callback=lambda x, optional=None: True).success  # as in SLSQP


@pytest.mark.parametrize(
    ("disp", "given", "changes", "report"),
    [
        (0, {"verbose": 0, "correction": 0}, {"correction": False}, False),
        (0, {"verbose": 1, "watchdog": np.True_}, {"watchdog": True}, True),
        (0, {"verbose": 3}, {"verbose": True}, True),
        (0, {"verbose": True}, {"verbose": True}, False),
        (0, {"iprint": 2}, {}, False),
        (1, {"iprint": 2}, {"verbose": True}, True),
        (1, {"iprint": -1}, {}, False),
    ],
)
def test_scipys_flags(disp, given, changes, report):
    assert read_options(None, disp, given) == (jaxsqp.Options(**changes), report)


@pytest.mark.parametrize(
    "bounds", [[(np.nan, 0.5), (-1, np.nan)], Bounds([np.nan, -1], [0.5, np.nan])]
)
def test_nan_is_no_bound(bounds):
    result = ours(**valley(100.0, [-1.2, 1], bounds))
    assert result.success
    assert_allclose(result.x, [0.5, 0.25], atol=1e-7)


def test_traced_functions_are_called_at_each_iterate_on_the_cpu():
    calls, iterates, devices = ([], []), [], set()

    def logged(function, log):
        def call(x, arg):
            log.append(x)
            devices.add(jax.config.jax_default_device)
            return function(x, arg)

        return call

    disc = {"type": "ineq", "fun": logged(room, calls[1]), "args": (1.0,)}
    problem = nearest([3, 4], constraints=disc, fun=logged(distance, calls[0]))
    result = ours(**problem, callback=iterates.append)
    assert result.success and "host" not in result.message and result.njev == result.nit + 1
    assert devices == {jax.devices("cpu")[0]}
    for log in calls:
        points = [x for x in log if type(x) is np.ndarray]
        assert len(points) == len(log) - 1
        assert_allclose(points[:-2], [problem["x0"], *iterates])
        assert_allclose(points[-1], result.x)


def test_a_function_may_need_a_jax_array():
    def fun(x, target):
        assert x.at[0] is not None
        return distance(x, target)

    result = ours(**in_disc([3, 4], 1.0, fun=fun))
    assert result.success and "host" not in result.message
    assert_allclose(result.x, [0.6, 0.8], atol=1e-8)


def quartic(x0, **options):
    """Newton's method takes a third off x at each step, so x⁴ shows where it was stopped."""
    return ours(lambda x: x**4, x0, tol=1e-2, options={"maxiter": 15} | options)


def test_tol_and_disp(capsys):
    loose = quartic(1, disp=True)
    assert loose.success and 1e-7 < abs(loose.jac[0]) < 1e-2
    assert "SUCCESS" in capsys.readouterr().out


def test_maxiter_ends_the_solve(capsys):
    result = quartic(1e3)
    assert (result.success, result.status, result.nit) == (False, jaxsqp.Status.MAX_ITERATIONS, 15)
    assert_allclose(result.x, 1e3 * (2 / 3) ** 15, rtol=1e-2)
    assert not capsys.readouterr().out


def test_infeasible_constraints_are_reported():
    problem = mixed([2, 2, 1], [-1, 0.2, -1, -inf], [-1, 0.5, inf, inf], [1, 0, 0])
    result = ours(**problem)
    assert not result.success and result.maxcv >= 1 and result.message.startswith("INFEASIBLE")


def test_what_is_ignored_gets_a_warning():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: ftol$") as caught:
        ours(**in_disc([3, 4], 1.0), options={"ftol": 1e-9, "norm": "l1", "iprint": 0})
    assert caught[0].filename == __file__
    kept = NonlinearConstraint(shapes, 0, 1, keep_feasible=True)
    with pytest.raises(TypeError), pytest.warns(OptimizeWarning, match="keep_feasible"):
        ours(**nearest([1, 2, 3], constraints=[kept, "and then an error, to save compiling"]))


@pytest.mark.parametrize("constant", [0, [np.int32(3)]])
def test_a_constant_objective_may_be_an_integer(constant):
    result = ours(lambda x: constant, [1.0])
    assert result.success and result.fun == np.sum(constant) and result.jac == [0]
    assert "host" not in result.message


def fills_an_array(x):
    values = np.zeros(1)
    values[0] = rosenbrock(x, 10)
    return values


def assigns(x):
    x[0] = x[0] - 1
    return rosenbrock([x[0] + 1, x[1]], 10)


def numeric(x):
    return rosenbrock(np.asarray(x), 10)


def numeric_gradient(x):
    return [2 * (x[0] - 1) - 40 * x[0] * (x[1] - x[0] ** 2), 20 * (x[1] - x[0] ** 2)]


def catches_errors(x):
    try:
        return numeric(x)
    except Exception:
        return 1e10


def on_host(fun, x0=(-1.2, 1), bounds=((-5, 5), (-5, 5)), tol=1e-7, **rest):
    """One shape of problem, so that one compilation serves all."""
    return ours(fun, x0, bounds=bounds, tol=tol, **rest)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: math.log(1 + rosenbrock(x, 10)),
        lambda x: jnp.sum(rosenbrock(x, 10)) if x[0] < 9 else inf,
        optimize.rosen,
        fills_an_array,
        assigns,
        catches_errors,
    ],
)
def test_a_function_that_cannot_be_traced_runs_on_the_host(fun):
    result = on_host(fun)
    assert result.success and "fun (with finite differences)" in result.message
    assert_allclose(result.x, 1, atol=1e-6)


def test_other_host_functions_reuse_the_compilation(caplog):
    on_host(numeric)
    with jax.log_compiles():
        assert_allclose(on_host(lambda x: numeric(x - 1)).x, 2, atol=1e-6)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("together", [False, True])
def test_the_users_jac_replaces_finite_differences(together):
    points = []

    def fun(x):
        points.append(value := numeric(x))
        return (value, numeric_gradient(x)) if together else value

    result = on_host(fun, jac=together or numeric_gradient)
    assert result.success and "fun (with its jac)" in result.message
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nit <= result.njev and result.nfev == len(points) < 2 * result.nit


@pytest.mark.parametrize("sides", [(1.5, 3), (-1, 0.5), (0.5, 0.5 + 1e-7), (0.5, 0.5)])
def test_finite_differences_stay_within_the_bounds(sides):
    def fun(x):
        assert sides[0] <= x[0] <= sides[1]
        return numeric(x)

    result, nearest = on_host(fun, bounds=[sides, (-5, 5)]), np.clip(1, *sides)
    assert result.success
    assert_allclose(result.x, [nearest, nearest**2], atol=1e-6)
    if sides[0] < sides[1]:
        assert_allclose(result.jac, numeric_gradient(result.x), atol=1e-3)


def noisy(level):
    return lambda x: numeric(x) + level * np.sin(1e9 * x[0] + 3e9 * x[1])


@pytest.mark.parametrize(
    ("fun", "unit"),
    [
        (lambda x: numeric(x) + 1e8, 1),
        (lambda x: 1e10 * (numeric(x) + 1), 1),
        (lambda x: np.float32(numeric(x) + 1), 1),
        (lambda x: numeric(x / 1e-6) + 1, 1e-6),
        (noisy(1e-11), 1),
    ],
)
def test_rounding_and_scale_do_not_spoil_finite_differences(fun, unit):
    result = on_host(fun, unit * np.array([-1.2, 1]), tol=1e-14)
    assert result.success
    assert_allclose(result.x, unit, rtol=2e-3)


@pytest.mark.parametrize("fun", [lambda x: numeric(x) + 1e15, noisy(0.1)])
def test_noise_that_hides_the_slope_is_no_success(fun):
    assert not on_host(fun).success


@pytest.mark.parametrize("error", [KeyError("oops"), StopIteration(), KeyboardInterrupt()])
@pytest.mark.parametrize("where", ["fun", "jac"])
def test_an_exception_on_the_host_arrives_as_itself(error, where):
    functions, raised = {"fun": numeric, "jac": numeric_gradient}, []

    def fails(x):
        if x[0] > 0:
            raised.append(x)
            raise error
        return functions[where](x)

    with pytest.raises(type(error)) as caught:
        on_host(**functions | {where: fails}, callback=lambda intermediate_result: None)
    assert caught.value is error and len(raised) == 1


@pytest.mark.parametrize("calls", [1, 5])
def test_hidden_state_moves_a_function_to_the_host(calls):
    shift, seen = np.zeros(2), []

    def fun(x):
        seen.append(None)
        value = rosenbrock(x - shift, 10)
        shift[:] = len(seen) > calls
        return value

    result = on_host(fun)
    assert result.success and "The trace of fun gave other values" in result.message
    assert_allclose(result.x, 2, atol=1e-5)


def test_a_trace_with_the_right_value_and_the_wrong_slope_is_no_success():
    shift = np.zeros(2)

    def fun(x):
        try:
            pull = 1 - np.asarray(x)[0]
        except TypeError:
            pull = 0
        value = rosenbrock(x - shift, 10)
        return value + pull if pull else value

    result = on_host(fun, x0=(1, 1))
    assert result.success
    assert_allclose(result.x, [1.5, 2.25], atol=1e-5)


@pytest.mark.parametrize(
    ("fun", "x"),
    [
        (lambda x: (x + 1e6) ** 2 / 3 - 2e6 * x / 3 - 1e12 / 3, [1e6, 2e6]),
        (lambda x: 1e9 * x[0] * x[1] / 7 - 3e8, [0.7, 3]),
        (lambda x: 0.1 * x[0] ** 2 / 3 - 0.2 * x[0] + 0.3, [3.0]),
        (lambda x: (x.astype("float32") / 7 * 3).sum(), [0.1, 0.2, 0.7]),
    ],
)
def test_rounding_does_not_refute_a_trace(fun, x, x64):
    x = np.array(x)
    trace, values = Trace.of(fun, (), x), np.ravel(fun(x))
    assert trace.matches(values, x, 1.001 * x)
    assert not trace.matches(np.ravel(fun(1.001 * x)), x, 1.001 * x)


def test_host_and_traced_functions_mix():
    problem = PROBLEMS["mixed, upper side"]
    curved, plane, least = problem["constraints"]

    def jac(x):
        return sparse.csr_array([2 * x, [x[1], x[0], 0], [-2 * x[0], 0, 1], [0, 1, 1]])

    constraints = [
        NonlinearConstraint(lambda x: np.array(shapes(x)), curved.lb, curved.ub, jac),
        plane,
        least | {"fun": lambda x, i, least: float(x[i]) - least},
    ]
    result, expected = ours(**problem | {"constraints": constraints}), reference(problem)
    assert result.success
    assert result.message.endswith(
        ": constraint 0 (with its jac), constraint 2 (with finite differences)."
    )
    assert_allclose(result.x, expected.x, atol=1e-5)


def test_a_jac_of_the_wrong_shape_is_explained():
    with pytest.raises(ValueError, match=r"jac of fun must return the shape \(1, 2\)"):
        on_host(numeric, jac=lambda x: np.ones(3))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"fun": lambda x, target: {}["oops"]}, KeyError, "oops"),
        ({"fun": lambda x, target: x[-3]}, IndexError, "index -3"),
        ({"constraints": {"type": "eq", "fun": lambda x: jnp.sin(x[2])}}, IndexError, "index 2"),
        ({"fun": lambda x, target: x}, ValueError, "must return a scalar"),
        ({"fun": lambda x, target: None}, TypeError, "fun must return real numbers"),
        ({"bounds": (0, 1)}, ValueError, r"pair for each variable, not \(0, 1\)"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "need 2"),
        ({"bounds": [(1, 0)] * 2}, ValueError, "above its upper side: 1.0 > 0.0"),
        ({"constraints": {"type": "less", "fun": jnp.sum}}, ValueError, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq"}}, ValueError, "needs a 'fun'"),
        ({"constraints": [jnp.sum]}, TypeError, "must be a dict"),
        ({"constraints": LinearConstraint(sparse.eye(3), 0)}, ValueError, "3 columns"),
        ({"constraints": NonlinearConstraint(jnp.sum, [0, 0], 1)}, ValueError, "need 1"),
    ],
)
def test_bad_input_is_explained(change, error, message):
    with pytest.raises(error, match=message):
        ours(**nearest([1, 2]) | change)
