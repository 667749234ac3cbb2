"""Each kind of function, on each back end that it can use, against closed forms."""

from functools import partial

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import pytest
from jax import lax
from kinds import FIRST_ORDER, SMOOTH

import jaxsqp
from jaxsqp import Options, Sparsity
from jaxsqp.api.posing import pose
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.sensitivity.in_data import differentiable
from jaxsqp.sparsity.detection import jacobian_pattern

pytestmark = pytest.mark.usefixtures("x64")
RATES = np.array([0.8, 1.25])
COSTLY = ("odeint", "diffrax", "diffrax, forward", "minimize")


def posed(fun, x0, args=(), eq=None, **options):
    problem, inputs = pose(
        Functions(fun, eq, None), x0, args, None, (None, None), None, Options(**options)
    )
    return problem, inputs.data.parameters


def chain(kind):
    return lambda x, rate: kind(x[1:], rate) * x[:-1]


@pytest.mark.parametrize("name", SMOOTH | FIRST_ORDER)
def test_the_matrices_that_the_method_gets(name):
    """On each back end, for the rows exp(rate x[i + 1]) x[i]."""
    x, weights, rate = np.linspace(0.1, 0.6, 4), np.arange(1.0, 4), 0.7
    grown, exact = np.exp(rate * x[1:]), name in SMOOTH
    jacobian = (np.diag(np.r_[grown, 0]) + np.diag(rate * grown * x[:-1], 1))[:-1]
    across = np.diag(weights * rate * grown, 1)
    hessian = np.diag(2 + np.r_[0, weights * rate**2 * grown * x[:-1]]) + across + across.T
    algebras = ["dense"] if not exact else ["banded"] if name in COSTLY else ["dense", "banded"]
    for algebra in algebras:
        rows = chain((SMOOTH | FIRST_ORDER)[name])
        problem, data = posed(lambda x, _: x @ x, x, (rate,), rows, linear_algebra=algebra)
        assert problem.options.hessian == ("exact" if exact else "bfgs")
        assert not any(problem.analysis.linear)
        found = jax.jit(partial(problem.entries, exact=exact, checked=False))(data, x, weights)
        expected = jacobian, hessian * exact
        if algebra == "banded":
            sparse = problem.analysis.sparse
            patterns = sparse.jacobian.pattern, sparse.hessian.pattern
            expected = [a[pattern[:2]] for a, pattern in zip(expected, patterns, strict=True)]
            sizes = [len(entries) for entries in expected]
            assert sizes == [6, 10] or (name in COSTLY and np.count_nonzero(expected[1]) == 10)
        np.testing.assert_allclose(found.jacobian, expected[0], atol=1e-6)
        np.testing.assert_allclose(found.hessian, expected[1], atol=1e-6)


@pytest.mark.parametrize("name", [n for n in SMOOTH if n not in (*COSTLY, *kinds.NESTED_CLOSURES)])
def test_the_gradient_has_both_modes_in_the_data(name):
    """That is what the derivative of a solution is made from."""
    x = np.array([0.3, -0.2])
    problem, data = posed(lambda x, rate: SMOOTH[name](x, rate).sum(), x, (RATES[0],))

    def slope(rate):
        calculus = problem.calculus.wrapped(differentiable)
        return calculus.lagrangian_gradient((rate, *data[1:]), jnp.asarray(x), jnp.zeros(0))

    expected = (1 + np.outer(RATES, x)) * np.exp(np.outer(RATES, x))
    both = jax.jit(jax.vmap(lambda rate: (jax.jacfwd(slope)(rate), jax.jacrev(slope)(rate))))
    np.testing.assert_allclose(both(RATES), [expected] * 2)


def nearest(rate, objective, row, **options):
    """exp(rate x) on average at most e, as near to 2 as it can be: x is 1 / rate throughout."""
    return jaxsqp.minimize(
        lambda x: jnp.sum(objective(2 - x, 1.0)),
        jnp.array([0.0, 0.5]),
        ineq=lambda x: row(x, rate).mean() - np.e,
        options=Options(**options),
    )


@pytest.mark.parametrize(
    ("objective", "row", "algebra", "mode"),
    [
        ("custom_vjp that repeats its body", "while_loop", "dense", jax.grad),
        ("while_loop", "closure in custom_vjp", "banded", jax.jacfwd),
    ],
)
def test_a_batch_with_one_mode_in_each_function_and_its_derivative(objective, row, algebra, mode):
    def first(rate):
        solution = nearest(rate, SMOOTH[objective], SMOOTH[row], linear_algebra=algebra)
        assert (solution.hessian, solution.linear_algebra) == ("exact", algebra)
        return solution.x[0], solution.x

    slopes, x = jax.jit(jax.vmap(mode(first, has_aux=True)))(RATES)
    np.testing.assert_allclose(x.T, [1 / RATES] * 2, rtol=1e-6)
    np.testing.assert_allclose(slopes, -1 / RATES**2, rtol=1e-6)


def test_without_second_derivatives_only_fun_has_a_derivative():
    def solved(rate, **options):
        return nearest(rate, SMOOTH["plain"], FIRST_ORDER["callback with custom_jvp"], **options)

    slopes, solution = jax.vmap(
        jax.grad(lambda r: (lambda s: (s.fun, s))(solved(r)), has_aux=True)
    )(RATES)
    assert solution.hessian == "bfgs" and solution.success.all()
    np.testing.assert_allclose(slopes, 2 * np.exp(2 - 1 / RATES) / RATES**2, rtol=1e-6)
    tangent = jax.jvp(solved, (1.0,), (1.0,))[1]
    np.testing.assert_allclose([tangent.fun, *tangent.x], [2 * np.e, np.nan, np.nan], rtol=1e-6)
    for mode in jax.grad, jax.jacfwd:
        with pytest.raises(TypeError, match="ineq has no second derivative"):
            jax.jit(mode(lambda rate: solved(rate).x[0])).lower(1.0)
    for option in {"hessian": "exact"}, {"linear_algebra": "banded"}:
        with pytest.raises(ValueError, match="cannot be met: ineq has no second derivative"):
            solved(1.0, **option)
    large = jaxsqp.init(lambda x: kinds.host_jvp(x).sum(), jnp.zeros(5000))
    assert large._problem.options.hessian == "lbfgs"


def test_what_cannot_be_differentiated_is_named():
    with pytest.raises(TypeError, match="differentiate eq in neither mode"):
        jaxsqp.minimize(jnp.sum, jnp.ones(2), eq=lambda x: kinds.series(kinds.by_vjp(x)))

    def solved(rate):
        return jaxsqp.minimize(lambda x, r: SMOOTH["closure in jit"](x, r), 1.0, (rate,)).x

    with pytest.raises(TypeError, match="closes over a traced value"):
        jax.jit(jax.grad(solved)).trace(1.0)


def test_a_rule_is_data():
    """Only the rule closes over the centre, so only it can tell two problems apart."""

    def pulled_to(centre, power=1):
        function = jax.custom_jvp(lambda x: 0 * x.sum())
        function.defjvp(lambda x, dx: (function(*x), (x[0] - centre) ** power @ dx[0]))
        return function

    def problem_and_slope(*rule):
        problem, data = posed(pulled_to(*rule), np.zeros(2), eq=pulled_to(*rule))
        assert problem.analysis.linear == (False,)
        return problem, problem.calculus.gradient(data, jnp.zeros(2))

    (first, _), (second, slope) = (problem_and_slope(centre) for centre in (RATES, 2 * RATES))
    assert first == second != problem_and_slope(RATES, 3)[0]
    np.testing.assert_allclose(slope, -2 * RATES)
    slopes = jax.jit(jax.vmap(lambda centre: problem_and_slope(centre)[1]))(jnp.eye(2))
    np.testing.assert_allclose(slopes, -np.eye(2))


def test_a_rule_for_the_data_alone_is_never_stale():
    for factor in 1.0, 3.0:
        scale = jax.custom_jvp(lambda a: a)
        scale.defjvps(lambda da, *_, factor=factor: factor * da)

        def least(a, scale=scale):
            return jaxsqp.minimize(lambda x: (x - scale(a)) ** 2, 0.0).x

        np.testing.assert_allclose(jax.grad(least)(2.0), factor)


def test_a_pattern_follows_the_rule_and_not_the_body():
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, x), lambda x, weight: (jnp.roll(weight * x, 1),))
    problem, _ = posed(jnp.sum, np.ones(3), eq=function, linear_algebra="banded")
    assert problem.analysis.sparse.jacobian.pattern.columns.tolist() == [1, 2, 0]


@pytest.mark.parametrize("function", [jax.nn.relu, jax.nn.softplus, jnp.sinc, jnp.linalg.det])
def test_jaxs_own_rules_need_no_trial_and_are_not_mistaken_for_the_users(function):
    def problem(function):
        return posed(lambda x: function(x).sum(), np.eye(4))[0]

    surrogate = jax.custom_jvp(function)
    surrogate.defjvps(lambda dx, value, _: jnp.ones_like(value) * dx.sum())
    assert problem(function) == problem(function)
    assert problem(function).calculus.is_plain and not problem(surrogate).calculus.is_plain


@pytest.mark.parametrize(
    "index",
    [
        lambda: jnp.cumsum(jnp.full(30, 0.1)),
        lambda: jnp.arange(30.0) / 10,
        lambda: jnp.arange(30) * 0.1,
        lambda: jnp.zeros(30).at[np.arange(300) // 10].add(0.1),
        lambda: lax.scan(lambda t, _: (t + 0.1, t), 0.0, length=30)[1],
    ],
)
def test_an_index_from_rounded_numbers_may_be_anywhere(index):
    x = jax.ShapeDtypeStruct((4,), float)
    assert jacobian_pattern(lambda x: x[index().astype(int)], x).rows.size == 30 * 4
    whole = jacobian_pattern(lambda x: x[(jnp.cumsum(jnp.ones(6)) / 2).astype(int)], x)
    assert whole.columns.tolist() == [0, 1, 1, 2, 2, 3]


def test_a_wrong_pattern_gives_neither_success_nor_a_derivative():
    def solved(target, missed):
        """Both patterns leave out an entry, whose size is given."""
        return jaxsqp.minimize(
            lambda x: jnp.sum((x - target) ** 2) + missed[0] * x[0] * x[2],
            jnp.zeros(3),
            eq=lambda x: x[0] + x[1] + missed[1] * x[2] - 1,
            options=Options(
                linear_algebra="banded",
                sparsity=Sparsity(([0, 0], [0, 1]), ([0, 1, 2], [0, 1, 2])),
            ),
        )

    def slope_and_status(missed):
        return jax.grad(lambda t: (lambda s: (s.x[2], s.status))(solved(t, missed)), has_aux=True)(
            2.0
        )

    slopes, statuses = jax.jit(jax.vmap(slope_and_status))(np.array([[0, 0], [0.01, 0], [0, 1e-4]]))
    assert statuses.tolist() == [jaxsqp.Status.SUCCESS] * 2 + [jaxsqp.Status.STALLED]
    np.testing.assert_allclose(slopes, [1, np.nan, np.nan])


def test_aux_is_computed_at_the_solution_and_only_there():
    def fun(x, target):
        return (x - target) ** 2, {"product": jnp.tanh(x) * target, "above": x > 0}

    def product(target):
        aux = jaxsqp.minimize(fun, 0.0, (target,), has_aux=True).aux
        return aux["product"], aux["above"]

    slope, above = jax.jit(jax.grad(product, has_aux=True))(2.0)
    np.testing.assert_allclose([slope, above], [np.tanh(2) + 2 / np.cosh(2) ** 2, True])
    unused = jax.jit(lambda target: jaxsqp.minimize(fun, 0.0, (target,), has_aux=True).x)
    assert "tanh" not in unused.lower(2.0).as_text()
    shapes = jax.eval_shape(lambda: jaxsqp.init(fun, 0.0, (1.0,), has_aux=True).solution.aux)
    assert shapes["above"].dtype == bool
    with pytest.raises(TypeError, match=r"fun must return a scalar.*has_aux"):
        jaxsqp.minimize(lambda x: (x, {"stage": "warm-up"}), 0.0)
    with pytest.raises(TypeError, match="must return a pair"):
        jaxsqp.minimize(jnp.square, 0.0, has_aux=True)


@pytest.mark.skipif(
    jax.__version_info__ < (0, 10), reason="needs mutable arrays that JAX can lower"
)
def test_a_mutable_array_may_be_made_inside_but_not_come_from_outside():
    outside = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="mutable array"):
        jaxsqp.minimize(lambda x: x @ outside[...], jnp.ones(2))

    def fun(x):
        store = jax.new_ref(jnp.zeros(()))
        store[...] = x - 3
        return store[...] ** 2

    np.testing.assert_allclose(jaxsqp.minimize(fun, 0.0).x, 3)


def test_scipys_pairs_for_two_variables_get_a_warning():
    with pytest.warns(UserWarning, match=r"bounds is read as \(lower, upper\)") as caught:
        jax.eval_shape(lambda: jaxsqp.minimize(jnp.sum, jnp.ones(2), bounds=[(0, 1), (2, 3)]))
    assert caught[0].filename == __file__
