"""The entry points: check the input, build the problem, solve it, and wrap the answer."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsqp.api.mistakes import is_staged
from jaxsqp.api.posing import Posed, is_traced, pose
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.options import Options
from jaxsqp.problem.problem import Problem
from jaxsqp.problem.tracing.fingerprint import digest
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.runtime import batch as batches
from jaxsqp.runtime.batch import Batch, Target, as_instances
from jaxsqp.runtime.checking import refuse_automatic_checks
from jaxsqp.runtime.monitor import check_success
from jaxsqp.runtime.solve import Inputs, Outcome, Run, Solver, solve, verified
from jaxsqp.status import Status
from jaxsqp.xla.hints import QUICK_COMPILATION
from jaxsqp.xla.varying import axes_of, unmarked, varying

DEFAULT = Options()


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = DEFAULT,
    has_aux: bool = False,
    eq_penalty: PyTree = None,
    ineq_penalty: PyTree = None,
) -> Solution:
    """Find a local minimiser of `fun` subject to `eq = 0`, `ineq <= 0` and `lower <= x <= upper`.

    The method is SQP on a shifted exact penalty (Bonnans, INRIA report 273, 1984). The call works
    under `jit`, `vmap` and both modes of differentiation. The solution is differentiable in
    `args`, in `bounds`, in the penalties and in whatever the functions close over.

    Args:
        fun: The objective, called as `fun(x, *args)`. It returns a scalar.
        x0: The start, a pytree of arrays, lists or numbers. Its floating dtype is the solve's.
        args: More arguments for all three functions. Arrays and floats in it are data, which may
            change without a new compilation. Anything else is passed as it is.
        eq: The equalities, called like `fun`. It returns a scalar, an array or a pytree.
        ineq: The inequalities, likewise.
        bounds: `(lower, upper)`, each None, a scalar or shaped like `x0`. They may be infinite.
            The functions are never evaluated outside them.
        multipliers: Those of an earlier solution, for a warm start.
        options: The `Options`.
        has_aux: Whether `fun` returns `(value, aux)`, where `aux` is a pytree of arrays. It comes
            back as `solution.aux`, and is computed only there.
        eq_penalty: Makes equalities soft: a row c with the weight w adds `w * abs(c)` to the
            objective, and need not hold. It is a scalar or a prefix of the result of `eq`, and
            None or infinite for a hard row.
        ineq_penalty: The same for the inequalities, where a row adds `w * max(c, 0)`.

    Returns:
        A `Solution`. Check its `success`: by default a failed solve does not raise.

    Example:
        >>> import jax.numpy as jnp, jaxsqp
        >>> solution = jaxsqp.minimize(
        ...     lambda x, target: jnp.sum((x - target) ** 2),
        ...     jnp.ones(2),
        ...     args=(jnp.array([3.0, 4.0]),),
        ...     eq=lambda x, target: x @ x - 1,
        ... )
        >>> print(solution.success, solution.x.round(3))
        True [0.6 0.8]
    """
    functions = Functions(fun, eq, ineq, has_aux)
    return run(*pose(functions, x0, args, bounds, (eq_penalty, ineq_penalty), multipliers, options))


def run(posed: Posed, inputs: Inputs) -> Solution:
    """Solve a posed problem."""
    eager = not is_traced(inputs) and not is_staged()
    quick = eager and posed.problem.is_tiny and _target(inputs).cpu
    compiled = _unoptimised if quick else _optimised
    if posed.problem.options.throw and eager:  # then the error can be a plain exception
        solution = compiled(posed.without_throwing(), inputs)
        check_success(solution.status)
        return solution
    if posed.is_complete or not is_traced(inputs.data):
        return compiled(posed, inputs)
    return _minimize(posed, inputs)


def _target(inputs: PyTree) -> Target:
    """Where `jit` will run: with any input that is committed to a device, or else by default."""
    arrays = (a for a in jax.tree.leaves(inputs) if not isinstance(a, jax.core.Tracer))
    devices = (device for a in arrays if getattr(a, "committed", False) for device in a.devices())
    device = next(devices, jax.config.jax_default_device)  # type: ignore[attr-defined]
    if device is None:
        return Target.default()
    return Target(getattr(device, "platform", device) in batches.CPUS)  # it may be a name


def _minimize(posed: Posed, inputs: Inputs) -> Solution:
    return posed.solution(inputs.data, solve(posed.problem, inputs))


_optimised = jax.jit(_minimize, static_argnums=0)
# Outside `jit`, tracing the functions takes far longer than a tiny solve does. So on a CPU nothing
# is lost by compiling it without optimisation, which halves the first call.
_unoptimised = jax.jit(_minimize, static_argnums=0, compiler_options=QUICK_COMPILATION)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve in progress, made by `init` and advanced by `step`. It is a pytree."""

    _inputs: Inputs
    _run: Run
    _posed: Posed = dataclasses.field(metadata={"static": True})
    #: The constants of any custom rules that may be differentiated. `jit` must tell them apart.
    _origin: Hashable = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> PyTree:
        """The current iterate, shaped like `x0`. It has no derivative: `solution.x` does."""
        return self._posed.x.restore(self._run.state.x[..., 0])

    @property
    def running(self) -> Array:
        """Whether another `step` would do anything."""
        return self._run.state.status[..., 0] == Status.RUNNING

    @property
    def solution(self) -> Solution:
        """The best point so far. Once `running` is false, it is what `minimize` returns."""
        problem = self._posed.problem

        def wrap(inputs: Inputs, run: Run) -> Solution:
            return self._posed.solution(inputs.data, _outcome(problem, inputs, run))

        mapped: Callable[..., Solution] = wrap
        for _ in range(jnp.ndim(self.running)):  # a state that has come out of `vmap`
            mapped = jax.vmap(mapped)
        return mapped(self._inputs, self._run)


def init(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    multipliers: Multipliers | None = None,
    options: Options = DEFAULT,
    has_aux: bool = False,
    eq_penalty: PyTree = None,
    ineq_penalty: PyTree = None,
) -> State:
    """Begin a solve whose loop you write yourself. The arguments are those of `minimize`.

    Example:
        >>> import jaxsqp
        >>> state = jaxsqp.init(lambda x: (x - 3) ** 2, 0.0, bounds=(None, 1.0))
        >>> while state.running:
        ...     state = jaxsqp.step(state)
        >>> print(state.solution.x)
        1.0
    """
    functions, origin = Functions(fun, eq, ineq, has_aux), None
    posed, inputs = pose(
        functions, x0, args, bounds, (eq_penalty, ineq_penalty), multipliers, options
    )
    if not posed.is_complete and is_traced(inputs.data):
        given = {id(leaf) for leaf in jax.tree.leaves(args)}
        closed = (a for a in inputs.data.parameters if id(a) not in given and not is_traced(a))
        origin = tuple(map(digest, closed))
    return State(_copied(inputs), _start(posed.problem, inputs), posed, origin)


def step(state: State) -> State:
    """Test the current iterate and, unless that ends the solve, move to the next."""
    run = _advance(state._posed.problem, state._inputs, state._run)
    return dataclasses.replace(state, _run=run)


def _alone(function: Callable[..., Any]) -> Callable[..., Any]:
    """A compiled function of a solver and a batch of one, called with a problem and its inputs."""

    def call(problem: Problem, target: Target, inputs: Inputs, *rest: Any) -> Any:
        refuse_automatic_checks()
        plain, *rest_plain = unmarked(jax.lax.stop_gradient((inputs, *rest)))
        batch = Batch(plain, jax.tree.map(lambda _: False, inputs), 1, target)
        return varying(function(Solver(problem), batch, *rest_plain), axes_of(inputs.x))

    compiled = jax.jit(call, static_argnums=(0, 1))
    return lambda problem, inputs, *rest: compiled(problem, _target(inputs), inputs, *rest)


_copied = jax.jit(lambda inputs: inputs)  # to the device, once
_start, _advance = _alone(Solver.start), _alone(Solver.advance)


@_alone
def _outcome(solver: Solver, batch: Batch, run: Run) -> Outcome:
    outcome = verified(solver.problem, batch, as_instances(solver.result(run)))
    return jax.tree.map(lambda leaf: leaf[0], outcome)
