"""What jaxsqp relies on in JAX and JAX does not promise. These fail when it moves."""

import contextlib

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import pytest
from jax import lax
from jax._src import config
from jax.extend.core import Primitive, primitives
from jax.scipy import special, stats

import jaxsqp
from jaxsqp.api.posing import pose
from jaxsqp.jaxprs import context
from jaxsqp.jaxprs.fingerprint import fingerprint
from jaxsqp.jaxprs.queries import equations
from jaxsqp.jaxprs.rules import has_own_rule, has_rule
from jaxsqp.notices import warn_once
from jaxsqp.problem.tracing.collectives import named_axes
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.sparsity.arithmetic import ARITHMETIC
from jaxsqp.sparsity.detection import jacobian_pattern
from jaxsqp.sparsity.indexing import INDEXING
from jaxsqp.sparsity.interpreter import _CONTROL
from jaxsqp.sparsity.numerics import FOLDS
from jaxsqp.xla import hints

X = jax.ShapeDtypeStruct((3,), np.float32)
#: The primitives that sparsity detection takes for dense on purpose.
DENSE = """after_all all_gather all_to_all approx_top_k axis_index call clz
    create_token custom_lin empty2 fft get hessenberg pmax pmin population_count ppermute psum
    ragged_all_to_all random_bits random_fold_in random_gamma random_seed random_split reduce
    reduce_window reduce_window_max reduce_window_min reduce_window_sum rng_bit_generator
    rng_uniform schur select_and_gather_add select_and_scatter select_and_scatter_add swap
    psum_invariant threefry2x32 top_k tridiagonal xla_pmap"""


def posed(fun, x0, **options):
    functions, options = Functions(fun, None, None), jaxsqp.Options(**options)
    problem, inputs = pose(functions, x0, (), None, (None, None), None, options)
    return problem, inputs.data.parameters


def test_this_jax_has_been_tried():
    assert hints._is_tried()


def test_every_primitive_has_been_thought_of():
    names = {p.name for p in vars(primitives).values() if isinstance(p, Primitive)}
    assert not names - {*ARITHMETIC, *INDEXING, *FOLDS, *_CONTROL, *DENSE.split()}


@pytest.mark.parametrize(
    "function",
    [
        jnp.log2,
        stats.norm.logcdf,
        special.logit,
        lambda x: jnp.hypot(x, 2),
        jax.grad(lambda x: jnp.tanh(x).sum()),
        jax.checkpoint(jnp.sin),
        lambda x: jnp.polyval(jnp.ones(3), x),
        lambda x: jnp.interp(x, jnp.arange(4.0), jnp.arange(4.0) ** 2),
        lambda x: jnp.einsum("i,i->i", x, x),
    ],
)
@context.canonical()
def test_an_entrywise_function_is_diagonal_however_jax_writes_it(function):
    assert jacobian_pattern(function, X).columns.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.relu,
        jax.nn.relu6,
        jax.nn.softplus,
        lambda x: jnp.logaddexp(jnp.hypot(x, 1), special.logsumexp(jax.nn.softmax(x))),
        special.logit,
        special.log_ndtr,
        stats.norm.logcdf,
    ],
)
@context.canonical()
def test_jaxs_own_rules_are_where_they_are_looked_for(function):
    rules = list(filter(has_rule, equations(jax.make_jaxpr(function)(X))))
    assert rules and not any(map(has_own_rule, rules))


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="needs mutable arrays")
def test_the_effect_of_a_mutable_array_stays_inside_a_solve():
    def fun(x):
        store = jax.new_ref(x)
        store[...] += 1
        return store[...] ** 2

    assert not jax.make_jaxpr(lambda x0: jaxsqp.minimize(fun, x0).x)(0.0).effects


def test_a_collective_is_known_by_its_effect_alone():
    program = jax.make_jaxpr(jax.jit(lambda: lax.axis_index("i")), axis_env=[("i", 2)])()
    opaque = program.jaxpr.replace(eqns=[program.eqns[0].replace(params={})])
    assert named_axes(opaque) == {"i"}


def test_a_parameter_that_cannot_be_compared_warns():
    warn_once.cache_clear()
    with pytest.warns(UserWarning, match="compiles this problem at every call"):
        assert fingerprint({"table": set()}) != fingerprint({"table": set()})


def test_a_problem_with_a_root_finder_equals_itself():
    def fun(x):
        exact = lambda _, guess: jnp.cbrt(x)
        return lax.custom_root(lambda y: y**3 - x, x, exact, lambda f, b: b / f(1.0))

    (problem, data), (again, _) = posed(fun, 8.0), posed(fun, 8.0)
    assert problem == again
    np.testing.assert_allclose(problem.calculus.gradient(data, jnp.array([8.0])), 1 / 12, 1e-5)


@pytest.fixture
def previews():
    if not hasattr(config, "custom_jvp3"):
        pytest.skip("this JAX lacks some of the previews")
    with contextlib.ExitStack() as stack:
        for name in context.PREVIEWS:
            stack.enter_context(context.preview(name, True))
        yield


@pytest.mark.parametrize(
    "name",
    [
        "library rule",
        "custom_jvp that repeats its body",
        "custom_vjp in cond in checkpoint",
        "closure in scan",
    ],
)
def test_previews_change_no_problem(previews, name):
    fun, x = lambda x: kinds.SMOOTH[name](x, 0.5).sum(), jnp.array([0.0, 1.0])
    problem, data = posed(fun, x, linear_algebra="banded")
    assert problem == posed(fun, x, linear_algebra="banded")[0]
    found = jax.jit(lambda x: problem.entries(data, x, x[:0], exact=True, checked=False))(x)
    np.testing.assert_allclose(found.hessian, np.exp(x / 2) / 4, rtol=1e-5)


def test_with_previews_a_rule_compiles_once_and_is_never_stale(previews, caplog):
    def least(centre, a):
        function = jax.custom_vjp(lambda x: jnp.sum(x * x - 2 * x * centre))
        function.defvjp(lambda x: (function(x), x), lambda x, g: (2 * (x - centre) * g,))
        return jaxsqp.minimize(lambda x: function(x) - a * x.sum(), jnp.zeros(1)).x[0]

    with jax.log_compiles():
        found = [least(np.float32([centre]), jnp.array(2.0)) for centre in (1, 5)]
    np.testing.assert_allclose(found, [2, 6], rtol=1e-4)
    assert sum("Compiling jit(_minimize" in record.message for record in caplog.records) == 1
    slope = jax.jit(jax.grad(lambda a: least(np.float32([3]), a**2)))(2.0)
    np.testing.assert_allclose(slope, 2, rtol=1e-4)


@pytest.mark.skipif(not hasattr(jax.custom_vjp, "defremat"), reason="needs defremat")
def test_a_rule_that_only_a_preview_allows_is_kept(previews):
    def problem(factor):
        function = jax.custom_vjp(jnp.sin)
        function.defremat(
            lambda x: (jnp.sin(x), ()), lambda _, x: (jnp.sin(x), x), lambda x, g: (factor * x * g,)
        )
        return posed(function, 2.0)

    (first, data), (same, _), (other, _) = map(problem, (3, 3, 4))
    assert first == same != other
    np.testing.assert_allclose(first.calculus.gradient(data, jnp.array([2.0])), 6)
