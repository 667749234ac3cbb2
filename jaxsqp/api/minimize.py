"""The entry points: check the input, build the problem, solve it, and wrap the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsqp.api.explain import explain
from jaxsqp.api.mistakes import is_staged, points_to_options
from jaxsqp.api.posing import checked_smoothing, is_traced, pose
from jaxsqp.api.results import solution_of
from jaxsqp.api.solution import Multipliers, Solution
from jaxsqp.options import Options
from jaxsqp.problem.problem import Problem
from jaxsqp.problem.tracing.functions import Functions
from jaxsqp.problem.tracing.trees import PyTree
from jaxsqp.runtime import batch as batches
from jaxsqp.runtime.batch import Target
from jaxsqp.runtime.solve import Inputs, solve
from jaxsqp.status import SolveError
from jaxsqp.xla.hints import QUICK_COMPILATION

DEFAULT = Options()


@points_to_options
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
    smoothing: ArrayLike | None = None,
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
        smoothing: A number κ, which may be traced. The solution stays exact, but its derivatives
            become those of the nearby point where each slack times its multiplier is κ. They are
            then continuous where a constraint becomes active.

    Returns:
        A `Solution`. Check its `success`: by default a failed solve does not raise.

    Examples:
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
    posed = pose(functions, x0, args, bounds, (eq_penalty, ineq_penalty), multipliers, options)
    return run(*posed, smoothing)


def run(problem: Problem, inputs: Inputs, smoothing: ArrayLike | None) -> Solution:
    """Solve a posed problem."""
    kappa = checked_smoothing(smoothing, inputs.x)
    eager = not is_traced((inputs, kappa)) and not is_staged()
    quick = eager and problem.is_tiny and target_of(inputs).cpu
    compiled = _unoptimised if quick else _optimised
    if problem.options.throw and eager:  # then the error can be a plain exception
        options = dataclasses.replace(problem.options, throw=False)
        solution = compiled(dataclasses.replace(problem, options=options), inputs, kappa)
        if not solution.success:
            raise SolveError(f"The solve failed with {explain(solution)}")
        return solution
    if problem.is_complete or not is_traced(inputs if problem.options.real_time else inputs.data):
        return compiled(problem, inputs, kappa)
    return _minimize(problem, inputs, kappa)


def target_of(inputs: PyTree) -> Target:
    """Where `jit` will run: with any input that is committed to a device, or else by default."""
    arrays = (a for a in jax.tree.leaves(inputs) if not isinstance(a, jax.core.Tracer))
    devices = (device for a in arrays if getattr(a, "committed", False) for device in a.devices())
    device = next(devices, jax.config.jax_default_device)  # type: ignore[attr-defined]
    if device is None:
        return Target.default()
    return Target(getattr(device, "platform", device) in batches.CPUS)  # it may be a name


def _minimize(problem: Problem, inputs: Inputs, smoothing: Array | None) -> Solution:
    return solution_of(problem, inputs, solve(problem, inputs), smoothing)


_optimised = jax.jit(_minimize, static_argnums=0)
# Outside `jit`, tracing the functions takes far longer than a tiny solve does. So on a CPU nothing
# is lost by compiling it without optimisation, which halves the first call.
_unoptimised = jax.jit(_minimize, static_argnums=0, compiler_options=QUICK_COMPILATION)
