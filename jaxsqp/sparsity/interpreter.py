"""Run a jaxpr on labels in place of numbers."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxsqp.jaxprs.interpreter import interpret
from jaxsqp.jaxprs.queries import CALLS, closed, kind_of, live, shape_of
from jaxsqp.jaxprs.rules import HIGH_LEVEL, expanded, has_own_rule
from jaxsqp.notices import warn_once
from jaxsqp.sparsity import loops
from jaxsqp.sparsity.algebra import Algebra, Degrees, Value
from jaxsqp.sparsity.arithmetic import ARITHMETIC
from jaxsqp.sparsity.exactness import is_exact
from jaxsqp.sparsity.indexing import INDEXING
from jaxsqp.sparsity.numerics import FOLDS, MOVES, choose
from jaxsqp.sparsity.pattern import MAX_ENTRIES, check_budget


def run(algebra: Algebra, program: ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
    """The outputs of a program, given its inputs."""
    return interpret(program, inputs, functools.partial(_results, algebra), _constant)


def _results(algebra: Algebra, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    shapes = [shape_of(output) for output in equation.outvars]
    check_budget(sum(map(math.prod, shapes)), 5 * MAX_ENTRIES)
    try:
        results = _apply(algebra, equation, inputs)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # So fails a rule whose primitive has changed in JAX. That must not cost the solve.
        warn_once(
            f"jaxsqp cannot read the sparsity of `{equation.primitive.name}` in JAX "
            f"{jax.__version__} ({type(error).__name__}), and takes it for dense and "
            "nonlinear. The answer is the same, but may come slower. Please report this. "
            "Options(sparsity=...) gives the patterns by hand."
        )
        results = _dense(algebra, equation, *inputs)
    return [
        result if result.labels.shape == shape else Value(np.broadcast_to(result.labels, shape))
        for result, shape in zip(results, shapes, strict=True)
    ]


def _apply(algebra: Algebra, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
    name, outputs = equation.primitive.name, equation.outvars
    labels = [value.labels for value in inputs]
    if name in FOLDS and all(value.known is not None for value in inputs):
        with np.errstate(all="ignore"):
            numbers = _listed(FOLDS[name](*(value.known for value in inputs), **equation.params))
            results = list(map(_constant, numbers, outputs))
            known: list[Any] = [value.known for value in (*inputs, results[0])]
            if known[-1] is not None and is_exact(name, known[:-1], known[-1]):
                return results
    if name in MOVES:
        return list(map(Value, _listed(MOVES[name](*labels, **equation.params))))
    if name in ARITHMETIC:
        result = ARITHMETIC[name](algebra, equation, *labels)
        return list(map(Value, result if isinstance(result, list) else [result] * len(outputs)))
    if name in INDEXING:
        return [INDEXING[name](algebra, equation, *inputs)]
    return _CONTROL.get(name, _dense)(algebra, equation, *inputs)


def _dense(algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    labels = algebra.curve(algebra.total(value.labels for value in inputs))
    return [Value(labels)] * len(equation.outvars)


def _call(algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    if equation.primitive.name == HIGH_LEVEL:
        return run(algebra, live(expanded(equation)), inputs)
    keys = [key for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in equation.params]
    return run(algebra, closed(equation.params[keys[0]]), inputs)


def _custom_derivative(algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    if isinstance(algebra, Degrees) and has_own_rule(equation):
        return _dense(algebra, equation, *inputs)  # the rule may be curved where the body is not
    # A custom rule may pass a derivative through rounding, `stop_gradient` or any other jump.
    before, algebra.jumps_are_flat = algebra.jumps_are_flat, False
    try:
        return _call(algebra, equation, *inputs)
    finally:
        algebra.jumps_are_flat = before


def _select(algebra: Algebra, equation: JaxprEqn, which: Value, *cases: Value) -> list[Value]:
    labels = [case.labels for case in cases]
    if which.known is not None:
        return [Value(choose(which.known, *labels))]
    return [_either(algebra, which, labels)]


def _cond(algebra: Algebra, equation: JaxprEqn, which: Value, *inputs: Value) -> list[Value]:
    branches = equation.params["branches"]
    if which.known is not None:
        return run(algebra, branches[int(np.clip(which.known, 0, len(branches) - 1))], inputs)
    outcomes = zip(*(run(algebra, branch, inputs) for branch in branches), strict=True)
    return [_either(algebra, which, [case.labels for case in cases]) for cases in outcomes]


def _either(algebra: Algebra, which: Value, cases: Sequence[np.ndarray]) -> Value:
    labels = algebra.add_all(cases)
    # Where every case is zero, so is the choice.
    return Value(np.where(labels, algebra.add(labels, algebra.jump(which.labels)), labels))


def _linear_solve(algebra: Algebra, equation: JaxprEqn, *inputs: Value) -> list[Value]:
    programs, counts = equation.params["jaxprs"], equation.params["const_lengths"]
    matrix, rhs = inputs[: counts.matvec], inputs[sum(counts) :]
    factors = inputs[counts.matvec + counts.vecmat :][: counts.solve]
    if len(rhs) != len(equation.outvars):
        return _dense(algebra, equation, *inputs)
    solution = run(algebra, programs.solve, [*factors, *rhs])
    # The factors hide the matrix behind `stop_gradient`. Each round of iterative refinement
    # brings back one order of its derivatives.
    for _ in range(2):
        products = run(algebra, programs.matvec, [*matrix, *solution])
        residual = [
            Value(algebra.add(b.labels, p.labels)) for b, p in zip(rhs, products, strict=True)
        ]
        solution = run(algebra, programs.solve, [*factors, *residual])
    return solution


def _constant(numbers: Any, atom: Any) -> Value:
    if isinstance(numbers, jax.core.Tracer) or kind_of(atom) == "V":
        return Value.unknown(shape_of(atom))
    numbers = np.asarray(numbers).astype(atom.aval.dtype, copy=False)
    shape = shape_of(atom)
    return Value.of(numbers if numbers.shape == shape else np.broadcast_to(numbers, shape))


def _listed(result: Any) -> list[np.ndarray]:
    return result if isinstance(result, list) else [result]


_CONTROL: dict[str, Callable[..., list[Value]]] = {
    **dict.fromkeys(CALLS, _call),
    **dict.fromkeys(
        ["custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", HIGH_LEVEL],
        _custom_derivative,
    ),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": functools.partial(loops.scan, run),
    "select_n": _select,
    "while": functools.partial(loops.while_loop, run),
}
